"""Tables on their way in, from Arrow, pandas and Polars."""

import gc
import weakref
from collections.abc import Iterator
from datetime import date, datetime
from decimal import Decimal
from typing import Any

import pytest
from support import table

import nonesuch

UNSEEN = "SELECT k FROM every WHERE NOT EXISTS (SELECT 1 FROM seen WHERE seen.k = every.k) ORDER BY k"


def rows_of(source: Any) -> list[tuple[Any, ...]]:
    return nonesuch.sql("SELECT * FROM t", t=source).fetchall()


def test_what_is_not_a_table_is_refused() -> None:
    with pytest.raises(nonesuch.ConversionError, match="table 't'.*got list"):
        rows_of([1, 2])


def test_a_column_is_not_a_table(pl: Any) -> None:
    with pytest.raises(nonesuch.ConversionError, match="single column"):
        rows_of(pl.Series([1]))


def test_a_column_of_structs_with_a_null_is_not_a_table(pa: Any) -> None:
    with pytest.raises(nonesuch.ConversionError, match="whole row is NULL"):
        rows_of(pa.chunked_array([[{"a": 1}, None]]))


def test_arrow_is_not_copied(pa: Any) -> None:
    source = pa.table({"n": [1, 2], "s": ["a", "b"]})
    result = nonesuch.sql("SELECT * FROM t", t=source).to_arrow()
    for name in source.column_names:
        assert result[name].chunk(0).buffers()[-1].address == source[name].chunk(0).buffers()[-1].address


def test_slices_of_nested_columns(pa: Any) -> None:
    rows = [{"b": n % 2 == 0, "l": [n, None], "s": {"x": str(n)} if n % 3 else None, "z": None} for n in range(20)]
    assert rows_of(pa.Table.from_pylist(rows).slice(9, 5)) == [tuple(row.values()) for row in rows[9:14]]


def test_a_long_batch_loses_no_rows(pa: Any) -> None:
    source = pa.table({"n": pa.array(range(150_000))})
    assert nonesuch.sql("SELECT count(*), sum(n) FROM t", t=source).fetchall() == [(150_000, sum(range(150_000)))]


def test_a_reader_can_be_scanned_twice_but_not_passed_twice(db: nonesuch.Database, pa: Any) -> None:
    reader = pa.table({"k": [1]}).to_reader()
    db.register("seen", reader)
    db.register("every", table("k", (1,), (2,)))
    assert db.sql(UNSEEN).fetchall() == db.sql(UNSEEN).fetchall() == [(2,)]
    with pytest.raises(nonesuch.ConversionError, match="already been read"):
        db.register("seen", reader)


def test_a_reader_that_fails_makes_no_table(db: nonesuch.Database, pa: Any) -> None:
    batch = pa.record_batch({"k": [1]})

    def batches() -> Iterator[Any]:
        yield batch
        raise OSError("the connection was lost")

    with pytest.raises(nonesuch.ConversionError, match="the connection was lost"):
        db.register("t", pa.RecordBatchReader.from_batches(batch.schema, batches()))
    assert db.tables() == []


def test_memory_is_kept_while_it_is_used_and_then_freed(db: nonesuch.Database, pa: Any, np: Any) -> None:
    values = np.arange(1000)
    alive = weakref.ref(values)
    db.register("t", pa.table({"n": values}))
    del values
    gc.collect()
    assert alive() is not None
    db.register("t", table("n", (1,)))
    assert alive() is None


def test_repeated_names_are_refused(pa: Any) -> None:
    with pytest.raises(nonesuch.ConversionError, match="two columns are named 'a'"):
        rows_of(pa.table([[1], [2]], names=["a", "a"]))


def test_pandas_is_not_copied_and_later_changes_are_not_seen(db: nonesuch.Database, pd: Any) -> None:
    frame = pd.DataFrame({"n": [1, 2], "c": pd.Categorical(["x", "y"])})
    db.register("t", frame)
    result = db.sql("SELECT * FROM t").to_arrow()
    assert result["n"].chunk(0).buffers()[1].address == frame["n"].to_numpy().ctypes.data

    frame.loc[0, ["n", "c"]] = [99, "y"]
    assert db.sql("SELECT * FROM t").fetchall() == [(1, "x"), (2, "y")]
    db.close()
    frame.loc[1, "n"] = 99
    assert result["n"].to_pylist() == [1, 2]


def test_later_changes_to_polars_are_not_seen(db: nonesuch.Database, pl: Any) -> None:
    frame = pl.DataFrame({"n": [1, 2]})
    db.register("t", frame)
    frame[0, "n"] = 99
    assert db.sql("SELECT * FROM t").fetchall() == [(1,), (2,)]


@pytest.mark.parametrize("users", [[1, 2, 3], [1, 3, 2]])
def test_a_named_index_is_a_column(pd: Any, users: list[int]) -> None:
    frame = pd.DataFrame({"user": users, "item": [7, 8, 9]})
    expected = list(zip(users, [7, 8, 9], strict=True))
    for indexed in [frame.set_index("user"), frame.set_index("user", drop=False), frame.set_index(["user", "item"])]:
        assert rows_of(indexed) == expected


def test_an_unnamed_index_is_dropped_and_labels_become_text(pd: Any) -> None:
    result = nonesuch.sql("SELECT * FROM t", t=pd.DataFrame([[3], [1], [2]]).sort_values(0))
    assert (result.columns, result.fetchall()) == (["0"], [(1,), (2,), (3,)])


def test_nan_is_null_only_from_pandas(pd: Any, pl: Any) -> None:
    for library, count in [(pd, 1), (pl, 2)]:
        frame = library.DataFrame({"x": [1.0, float("nan")]})
        assert nonesuch.sql("SELECT count(x) FROM t", t=frame).fetchall() == [(count,)]


@pytest.mark.parametrize("key", ["a", 1])
def test_an_empty_frame_compares_with_anything(pd: Any, pl: Any, key: object) -> None:
    for seen in [pd.DataFrame({"k": []}), pd.DataFrame(columns=["k"]), pl.DataFrame({"k": []})]:
        assert nonesuch.sql(UNSEEN, every=table("k", (key,)), seen=seen).fetchall() == [(key,)]


def test_categories_join_by_value(pd: Any, pl: Any) -> None:
    every = pd.DataFrame({"k": pd.Categorical(["a", "b", "c"], categories=["c", "b", "a"])})
    for dtype in [pl.Categorical, pl.Enum(["b", "z", "a"])]:
        seen = pl.DataFrame({"k": ["a", "b"]}, schema={"k": dtype})
        assert nonesuch.sql(UNSEEN, every=every, seen=seen).fetchall() == [("c",)]


@pytest.mark.parametrize(
    "values", [[1, "a"], ["a", b"a"], [date(2026, 1, 1), datetime(2026, 1, 1, 12)], [object()], [1j], [2**70]], ids=str
)
def test_a_mixed_or_unsupported_pandas_column_is_named(pd: Any, values: list[object]) -> None:
    with pytest.raises(nonesuch.ConversionError, match="table 't': column 'bad'"):
        rows_of(pd.DataFrame({"good": 1, "bad": pd.Series(values, dtype=object)}))


def test_times_with_and_without_a_zone_do_not_mix(pd: Any) -> None:
    times = pd.Series([datetime(2026, 1, 1), datetime(2026, 1, 1).astimezone()], dtype=object)
    with pytest.raises(nonesuch.ConversionError, match="column 'bad': it mixes times with a zone"):
        rows_of(pd.DataFrame({"bad": times}))


def test_pandas_objects_of_one_kind_are_read(pd: Any) -> None:
    frame = pd.DataFrame({"n": [1, 2.5, None], "d": [Decimal("1.5"), None, None], "l": [[1], (), None]}, dtype=object)
    assert rows_of(frame) == [(1.0, Decimal("1.5"), [1]), (2.5, None, []), (None, None, None)]


def test_a_period_is_not_taken_for_its_number(pd: Any) -> None:
    with pytest.raises(nonesuch.ConversionError, match="column 'month'.*period"):
        rows_of(pd.DataFrame({"month": pd.period_range("2026-01", periods=2, freq="M")}))


def test_polars_types(pl: Any) -> None:
    row = {
        "s": "a long string, kept out of line",
        "l": [1],
        "d": date(2026, 1, 2),
        "x": {"a": None},
        "e": [],
        "z": None,
    }
    assert rows_of(pl.DataFrame([row]).lazy()) == [tuple(row.values())]
    assert rows_of(pl.DataFrame({"n": pl.Series([2**100], dtype=pl.Int128)})) == [(2**100,)]


def test_an_unsupported_polars_column_is_named(pl: Any) -> None:
    for values, dtype in [([object()], pl.Object), ([2**127 - 1], pl.Int128), ([[1]], pl.List(pl.Int128))]:
        with pytest.raises(nonesuch.ConversionError, match="column 'bad'"):
            rows_of(pl.DataFrame({"good": [1], "bad": pl.Series(values, dtype=dtype)}))
