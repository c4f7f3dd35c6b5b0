"""The DB-API, by its compliance suite and through pandas and Polars."""

from typing import Any

import pytest
from support import HUGE

import nonesuch
from nonesuch import dbapi

dbapi20 = pytest.importorskip("dbapi20")


class TestCompliance(dbapi20.DatabaseAPI20Test):  # type: ignore[name-defined,misc]
    driver = dbapi

    @pytest.mark.xfail(reason="closing twice is allowed, as it is for files")
    def test_non_idempotent_close(self) -> None:
        super().test_non_idempotent_close()

    # The suite leaves these two tests to each driver.

    def test_nextset(self) -> None:
        assert not hasattr(dbapi.connect().cursor(), "nextset")

    def test_setoutputsize(self) -> None:
        cursor = dbapi.connect().cursor()
        cursor.setoutputsize(1)
        assert cursor.execute("SELECT 'whole'").fetchall() == [("whole",)]


def test_type_objects(db: nonesuch.Database) -> None:
    cursor = db.cursor().execute("SELECT 'a', CAST(1 AS DECIMAL(3, 1)), now(), ?, [1]", [b""])
    groups = [dbapi.STRING, dbapi.NUMBER, dbapi.DATETIME, dbapi.BINARY]
    assert cursor.description is not None
    matches = [[index for index, group in enumerate(groups) if group == column[1]] for column in cursor.description]
    assert matches == [[0], [1], [2], [3], []]


def test_a_cursor_streams(db: nonesuch.Database) -> None:
    with db.cursor() as cursor:
        assert len(cursor.execute(HUGE).fetchmany(3)) == 3
        assert list(cursor.execute("SELECT * FROM range(2)")) == [(0,), (1,)]
    with pytest.raises(dbapi.InterfaceError, match="closed"):
        cursor.fetchone()


def test_a_failed_query_does_not_look_finished(db: nonesuch.Database) -> None:
    cursor = db.cursor().execute("SELECT 1 / value FROM range(2)")
    with pytest.raises(dbapi.DataError):
        cursor.fetchall()
    with pytest.raises(dbapi.InterfaceError):
        cursor.fetchall()


def test_pandas_read_sql(db: nonesuch.Database, pd: Any) -> None:
    with pytest.warns(UserWarning, match="SQLAlchemy"):
        frame = pd.read_sql("SELECT value AS n FROM range(9) WHERE value < ?", db, params=[2])
    assert frame.to_dict("list") == {"n": [0, 1]}
    with pytest.warns(UserWarning, match="SQLAlchemy"), pytest.raises(Exception, match="no column nothing"):
        pd.read_sql("SELECT nothing", db)


def test_polars_read_database(db: nonesuch.Database, pl: Any) -> None:
    query = (
        "SELECT 'a' AS s, CAST(1.5 AS DECIMAL(3, 1)) AS d, DATE '2026-01-02' AS t, [value] AS l, value FROM range(3)"
    )
    assert pl.read_database(query, db).rows() == db.sql(query).fetchall()
    assert [len(frame) for frame in pl.read_database(query, db, iter_batches=True, batch_size=2)] == [2, 1]
