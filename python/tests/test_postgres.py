"""Columns from a real PostgreSQL, through ADBC."""

from collections.abc import Callable, Iterator
from datetime import date
from decimal import Decimal
from typing import Any

import pytest

import nonesuch

Query = Callable[[str, str], list[tuple[Any, ...]]]


@pytest.fixture
def query(postgres_url: str) -> Iterator[Query]:
    """Give a function that runs its first query in PostgreSQL, and its second here, on the result `t`."""
    from adbc_driver_postgresql import StatementOptions, dbapi

    with dbapi.connect(postgres_url) as connection, connection.cursor() as cursor:
        # Each row comes as a batch of its own, and the batches must agree on a type.
        cursor.adbc_statement.set_options(**{StatementOptions.BATCH_SIZE_HINT_BYTES.value: "1"})

        def run(there: str, here: str) -> list[tuple[Any, ...]]:
            cursor.execute(there)
            return nonesuch.sql(here, t=cursor.fetch_record_batch()).fetchall()

        yield run


def test_numeric_is_an_exact_number(query: Query) -> None:
    prices = "SELECT unnest(ARRAY[9.5, 10, 100.00, -0.001, NULL]) AS n"
    assert query(prices, "SELECT max(n), sum(n) FROM t") == [(Decimal(100), Decimal("119.499"))]
    assert query(prices + " LIMIT 0", "SELECT max(n) FROM t") == [(None,)]
    assert query("SELECT 1e50 + 0.5, ARRAY[1.5, 20] AS l", "SELECT * FROM t") == [
        (Decimal(f"1{'0' * 50}.5"), [Decimal("1.5"), Decimal(20)])
    ]


def test_char_and_uuid_compare_with_text(query: Query) -> None:
    uuid = "00112233-4455-6677-8899-aabbccddeeff"
    source = f"SELECT 'a'::char(3) AS c, '{uuid}'::uuid AS u, DATE '2026-01-02' AS d"
    assert query(source, f"SELECT d FROM t WHERE c = 'a' AND u = '{uuid}'") == [(date(2026, 1, 2),)]


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("'NaN'::numeric", "nan"),
        ("1e80", "81 digits"),
        ("'infinity'::timestamp", "infinity"),
        ("'-infinity'::timestamptz", "infinity"),
        ("ARRAY['infinity'::date]", "infinity"),
        ("1.5::money", "money"),
        ("'127.0.0.1'::inet", "inet"),
        ("ARRAY['127.0.0.1'::inet]", "inet"),
    ],
)
def test_what_would_be_wrong_is_refused(query: Query, value: str, cause: str) -> None:
    with pytest.raises(nonesuch.ConversionError, match=f"column 'bad'.*{cause}"):
        query(f"SELECT 1 AS good, {value} AS bad", "SELECT * FROM t")
