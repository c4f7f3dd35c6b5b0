"""Statements, parameters, errors and warnings."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from pathlib import Path
from typing import Any

import pytest
from support import table

import nonesuch


def test_a_catalog_is_a_folder_of_files(tmp_path: Path) -> None:
    (tmp_path / "t.csv").write_text("a,b\n1,x\n2,y\n")
    db = nonesuch.connect(tmp_path, threads=1, memory_limit="100MB")
    assert db.tables() == ["t"]
    assert db.sql("SELECT b FROM t WHERE a = 2").fetchall() == [("y",)]


def test_register_replaces_and_unregister_removes(db: nonesuch.Database) -> None:
    name = 'An "odd" name'
    db.register(name, table("a", (1,)))
    db.register(name, table("a", (2,)))
    assert db.sql('SELECT a FROM "An ""odd"" name"').fetchall() == [(2,)]
    db.unregister(name)
    assert db.tables() == []


def test_a_keyword_table_hides_a_registered_one_for_one_statement(db: nonesuch.Database) -> None:
    db.register("t", table("a", (1,)))
    result = db.sql("SELECT a FROM t UNION ALL SELECT a FROM u ORDER BY a", t=table("a", (2,)), u=table("a", (3,)))
    assert db.tables() == ["t"]
    assert db.sql("SELECT a FROM t").fetchall() == [(1,)]
    assert result.fetchall() == [(2,), (3,)]


def test_a_script_can_keep_a_keyword_table(db: nonesuch.Database) -> None:
    db.execute("CREATE TABLE kept AS SELECT * FROM t; INSERT INTO kept SELECT a + 1 FROM t", t=table("a", (1,)))
    assert db.tables() == ["kept"]
    assert db.sql("SELECT sum(a) FROM kept").fetchall() == [(3,)]


def test_a_change_to_a_keyword_table_does_not_reach_the_table_that_it_hides(db: nonesuch.Database) -> None:
    db.register("t", table("a", (1,)))
    db.sql("INSERT INTO t VALUES (3)", t=table("a", (2,)))
    assert db.sql("SELECT a FROM t").fetchall() == [(1,)]


def test_threads_do_not_see_each_others_keyword_tables(db: nonesuch.Database) -> None:
    def query(number: int) -> list[tuple[Any, ...]]:
        return db.sql("SELECT a FROM t", t=table("a", (number,))).fetchall()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(query, range(16))) == [[(number,)] for number in range(16)]


def test_variables_are_not_tables() -> None:
    secret = table("a", (1,))
    with pytest.raises(nonesuch.InvalidError, match="no table secret"):
        nonesuch.sql("SELECT * FROM secret")
    assert nonesuch.sql("SELECT * FROM statement", statement=secret).fetchall() == [(1,)]


def test_explain_gives_the_verdict_and_runs_nothing(db: nonesuch.Database) -> None:
    db.execute("CREATE TABLE t (a BIGINT)")
    assert db.explain("INSERT INTO t SELECT a + ? FROM u", [1], u=table("a", (1,))).startswith("Verdict: linear")
    assert db.sql("SELECT * FROM t").fetchall() == []


def test_a_result_outlives_its_database() -> None:
    with nonesuch.connect() as db:
        result = db.sql("SELECT * FROM range(100000)")
    assert len(result.fetchall()) == 100_000
    with pytest.raises(nonesuch.InterfaceError, match="closed"):
        db.sql("SELECT 1")


@pytest.mark.parametrize(
    "value",
    [
        None,
        True,
        -(2**63),
        0.1,
        float("-inf"),
        "'; DROP TABLE t; -- \0 é",
        b"\x00\xff",
        Decimal("-12.50"),
        Decimal("0.001"),
        Decimal("1" * 50),
        date(1, 1, 1),
        time(23, 59, 59, 999_999),
        datetime(9999, 12, 31, 1, 2, 3, 4),
        datetime(2026, 6, 1, 12, tzinfo=timezone(timedelta(hours=2))),
        timedelta(days=400, microseconds=1),
        timedelta(days=-1, seconds=5),
        [1, None, 3],
        [["a"], []],
        [],
    ],
    ids=repr,
)
def test_a_parameter_comes_back_unchanged(db: nonesuch.Database, value: object) -> None:
    [(returned,)] = db.sql("SELECT $1", [value]).fetchall()
    assert (returned, type(returned)) == (value, type(value))


def test_parameters_of_other_forms(db: nonesuch.Database) -> None:
    assert db.sql("SELECT ?, ?, ?", (2**70, Decimal("1E+3"), (1, 2.5))).fetchall() == [(2**70, 1000, [1.0, 2.5])]
    assert db.sql("SELECT count(*) FROM range(9) WHERE value = ANY($1)", [[1, 2, 20]]).fetchall() == [(2,)]


def test_numpy_parameters(db: nonesuch.Database, np: Any) -> None:
    values = [np.int32(1), np.float32(0.5), np.bool_(True), np.arange(2), np.datetime64("2026-01-02", "ns")]
    assert db.sql("SELECT ?, ?, ?, ?, ?", values).fetchall() == [(1, 0.5, True, [0, 1], datetime(2026, 1, 2))]


def test_pandas_parameters(db: nonesuch.Database, pd: Any) -> None:
    moment = pd.Timestamp("2026-01-02 03:04:05.000000006")
    assert db.sql("SELECT ? IS NULL, ? IS NULL", [pd.NA, pd.NaT]).fetchall() == [(True, True)]
    assert db.sql("SELECT ? AS t", [moment]).to_pandas()["t"][0] == moment


@pytest.mark.parametrize("value", [object(), {"a": 1}, Decimal("NaN"), 10**80, [1, "1"]], ids=type)
def test_a_parameter_without_a_type_is_refused_by_number(db: nonesuch.Database, value: object) -> None:
    with pytest.raises(nonesuch.ConversionError, match="parameter 2"):
        db.sql("SELECT ?, ?", [1, value])


@pytest.mark.parametrize("parameters", ["a", {"a": 1}, 1])
def test_parameters_must_be_a_sequence(db: nonesuch.Database, parameters: Any) -> None:
    with pytest.raises(nonesuch.InvalidError, match="list or a tuple"):
        db.sql("SELECT ?", parameters)


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("SELEC 1", nonesuch.SqlSyntaxError),
        ("SELECT nothing", nonesuch.InvalidError),
        ("SELECT 1 / value FROM range(2)", nonesuch.ExecutionError),
        ("SELECT 9223372036854775807 + value FROM range(2)", nonesuch.SqlOverflowError),
        ("SELECT * FROM read_csv('no/such/file.csv')", nonesuch.FileError),
        ("SET nonesuch.memory_limit = '1MB'; CREATE TABLE t AS SELECT * FROM range(1000000)", nonesuch.LimitError),
        (
            """SET nonesuch.engine = 'linear'; CREATE TABLE e (a INT, b INT);
               SELECT count(*) FROM e x, e y, e z WHERE x.b = y.a AND y.b = z.a AND z.b = x.a""",
            nonesuch.OutsideClassError,
        ),
    ],
)
def test_each_kind_of_error_has_its_class(db: nonesuch.Database, script: str, expected: type[nonesuch.Error]) -> None:
    with pytest.raises(expected):
        db.execute(script)


@pytest.mark.parametrize(
    ("method", "text", "place"),
    [
        ("sql", "SELECT 1,\n  nothing", (2, 3)),
        ("explain", "SELECT nothing", (1, 8)),
        ("execute", "SELECT 'é'; SELECT nothing", (1, 20)),
        ("execute", "SELECT 1;\n\n SELECT\n  nothing", (4, 3)),
    ],
)
def test_an_error_has_its_place_in_the_text(db: nonesuch.Database, method: str, text: str, place: object) -> None:
    with pytest.raises(nonesuch.InvalidError) as raised:
        getattr(db, method)(text)
    # A pool of processes pickles its workers' exceptions.
    error = pickle.loads(pickle.dumps(raised.value))
    assert (error.line, error.column) == place
    assert str(error).startswith(f"line {error.line}, column {error.column}: ")


@pytest.mark.parametrize("options", [{"threads": 0}, {"threads": -1}, {"memory_limit": "lots"}, {"memory_limit": -1}])
def test_bad_options_are_refused(options: dict[str, Any]) -> None:
    with pytest.raises(nonesuch.InvalidError):
        nonesuch.connect(**options)


def test_a_doubt_about_a_file_is_a_warning_at_the_callers_line(tmp_path: Path) -> None:
    (tmp_path / "sales.csv").write_text("name,amount\na,1\nb,2\nc,4\nTotal,7\n")
    with pytest.warns(nonesuch.FileWarning, match="sales.csv.*5") as caught:
        nonesuch.connect(tmp_path).sql("SELECT * FROM sales")
    assert caught[0].filename == __file__
