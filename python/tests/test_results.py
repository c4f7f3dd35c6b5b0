"""Results on their way out: conversions, batches and previews."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any

import pytest
from support import ENDLESS, HUGE, table

import nonesuch

BIG = 2**53 + 1
VIEWS = "SELECT s, array_agg(s) AS l FROM (SELECT arrow_cast('a', 'Utf8View') AS s) GROUP BY s"


def test_tuples_of_nested_and_narrow_types() -> None:
    result = nonesuch.sql(
        """SELECT named_struct('a', [1, NULL]), MAP {'k': 1}, arrow_cast(255, 'UInt8'), CAST(0.5 AS REAL),
                  arrow_cast('x', 'Dictionary(Int32, Utf8)'), CAST(-0.05 AS DECIMAL(4, 2))"""
    )
    assert result.fetchall() == [({"a": [1, None]}, {"k": 1}, 255, 0.5, "x", Decimal("-0.05"))]


@pytest.mark.parametrize(("zone", "hour"), [("UTC", 0), ("+02:00", 2), ("Asia/Tokyo", 9)])
def test_a_time_keeps_its_zone(zone: str, hour: int) -> None:
    [(moment,)] = nonesuch.sql(f"""SELECT arrow_cast(0, 'Timestamp(s, "{zone}")')""").fetchall()
    assert (moment.timestamp(), moment.hour) == (0, hour)


@pytest.mark.parametrize("value", ["arrow_cast(3000000, 'Date32')", "INTERVAL '1 month'"])
def test_a_value_that_python_lacks_names_its_column(value: str) -> None:
    with pytest.raises(nonesuch.ConversionError, match="column 'bad'"):
        nonesuch.sql(f"SELECT 1, {value} AS bad").fetchall()


def test_repeated_names_get_a_suffix(pl: Any) -> None:
    result = nonesuch.sql("SELECT a.id, b.id, 3 AS id_1 FROM (SELECT 1 AS id) a, (SELECT 2 AS id) b")
    assert result.to_polars().to_dicts() == [{"id": 1, "id_2": 2, "id_1": 3}]


def test_pyarrow_gets_no_views(pa: Any) -> None:
    for result in [nonesuch.sql(VIEWS).to_arrow(), pa.table(nonesuch.sql(VIEWS))]:
        assert result.sort_by("s").filter([True]).to_pylist() == [{"s": "a", "l": ["a"]}]
        assert result.schema.types == [pa.large_string(), pa.list_(pa.large_string())]


def test_pandas_loses_no_digits(pd: Any) -> None:
    frame = table("n, b, l, whole", (BIG, True, [BIG, None], 1), (None, None, None, 2)).to_pandas()
    assert [str(frame[name].dtype) for name in ["n", "b", "whole"]] == ["Int64", "boolean", "int64"]
    assert (frame["n"][0], frame["l"][0]) == (BIG, [BIG, None])
    frame.loc[0, "whole"] = 5
    assert list(frame["whole"]) == [5, 2]


def test_pandas_gets_text_dates_and_durations(pd: Any) -> None:
    assert nonesuch.sql(VIEWS).to_pandas().to_dict("records") == [{"s": "a", "l": ["a"]}]
    frame = nonesuch.sql("SELECT DATE '2026-01-02' AS d, INTERVAL '1 day' AS i").to_pandas()
    assert (frame["d"] + frame["i"])[0] == datetime(2026, 1, 3)


def test_polars_gets_durations_or_an_error(pl: Any) -> None:
    assert nonesuch.sql("SELECT INTERVAL '1 day 2 hours'").to_polars().rows() == [(timedelta(days=1, hours=2),)]
    for value in ["INTERVAL '1 month'", "[INTERVAL '1 day']", f"CAST('{'9' * 50}' AS DECIMAL(50, 0))"]:
        with pytest.raises(nonesuch.ConversionError, match="column 'bad'"):
            nonesuch.sql(f"SELECT {value} AS bad").to_polars()


def test_numpy(np: Any) -> None:
    first = (1, BIG, True, date(1960, 1, 2), datetime(2026, 1, 2, 3), timedelta(hours=1), "a", [1, 2])
    second = (2, None, False, None, None, None, None, [3, 4])
    arrays = table("whole, n, b, d, t, i, s, l", first, second).to_numpy()
    assert list(zip(*(array.tolist() for array in arrays.values()), strict=True)) == [first, second]
    assert "".join(array.dtype.kind for array in arrays.values()) == "iibMMmOO"
    assert type(arrays["whole"]) is np.ndarray
    assert arrays["whole"].flags.writeable


def test_numpy_from_sliced_batches(np: Any) -> None:
    query = "SELECT CAST(nullif(value % 5, 0) AS SMALLINT) AS n, value % 3 = 0 AS b FROM range(20000) ORDER BY value"
    parts = [batch.to_numpy() for batch in nonesuch.sql(query).batches(7001)]
    assert [n for part in parts for n in part["n"].tolist()] == [n % 5 or None for n in range(20000)]
    assert [b for part in parts for b in part["b"].tolist()] == [n % 3 == 0 for n in range(20000)]


def test_an_empty_result_keeps_its_types(pd: Any, pl: Any) -> None:
    result = nonesuch.sql("SELECT value AS n FROM range(0)")
    assert result.fetchall() == []
    assert result.to_numpy()["n"].dtype == result.to_pandas()["n"].dtype == "int64"
    assert result.to_polars().schema == {"n": pl.Int64}
    assert result.to_arrow().shape == (0, 1)


def test_every_reading_of_a_sample_is_the_same() -> None:
    sample = nonesuch.sql("SELECT random() FROM range(20000)")
    assert "first 10 rows" in repr(sample)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: sample.fetchall(), range(2))
    assert len(first) == 20_000
    assert first == second
    for _ in range(2):
        assert sorted(nonesuch.sql("SELECT * FROM t", t=sample).fetchall()) == sorted(first)


@pytest.mark.parametrize("read_first", [repr, nonesuch.Result.fetchall, id])
def test_batches_have_the_size_asked_for(read_first: Callable[[nonesuch.Result], object]) -> None:
    result = nonesuch.sql("SELECT * FROM range(20000) ORDER BY value")
    read_first(result)
    batches = list(result.batches(6000))
    assert [len(batch) for batch in batches] == [6000, 6000, 6000, 2000]
    assert [row for batch in batches for row in batch.fetchall()] == [(n,) for n in range(20_000)]


def test_batches_are_lazy_and_are_not_kept() -> None:
    result = nonesuch.sql(HUGE)
    assert len(next(result.batches())) > 0
    with pytest.raises(nonesuch.InterfaceError, match="batches"):
        result.fetchall()


def test_a_failed_result_never_gives_part_of_its_rows() -> None:
    result = nonesuch.sql("SELECT 1 / (value - 50000) FROM range(60000)")
    for _ in range(2):
        with pytest.raises(nonesuch.ExecutionError, match="zero"):
            result.fetchall()


def test_closing_a_result_wakes_its_reader() -> None:
    result = nonesuch.sql(ENDLESS)
    with ThreadPoolExecutor(1) as pool:
        reader = pool.submit(result.fetchall)
        # This thread can only run the query while the reader has released the GIL.
        assert nonesuch.sql("SELECT 1").fetchall() == [(1,)]
        result.close()
        with pytest.raises(nonesuch.InterfaceError, match="closed"):
            reader.result()
    assert "closed" in repr(result)


def test_a_preview_reads_only_the_first_rows() -> None:
    with nonesuch.sql(HUGE) as result:
        assert repr(result).endswith("first 10 rows")
        assert str(result._repr_html_()).count("<tr>") == 12


def test_a_preview_is_escaped_and_short() -> None:
    result = table('"<b>", n', ("<script>\x1b[2J\n", None), ("日本" + "x" * 50, 1))
    assert repr(result).splitlines() == [
        "<b>                                         n",
        "VARCHAR                                     BIGINT",
        "------------------------------------------  ------",
        "<script>\\x1b[2J\\n                           NULL",
        "日本xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx…  1",
        "2 rows",
    ]
    page = str(result._repr_html_())
    assert "<th>&lt;b&gt;</th>" in page
    assert "<td>&lt;script&gt;\\x1b[2J\\n</td>" in page


def test_a_statement_has_an_empty_result(db: nonesuch.Database) -> None:
    result = db.sql("CREATE TABLE t (a INT)")
    assert (result.columns, result.fetchall(), repr(result)) == ([], [], "0 rows")
