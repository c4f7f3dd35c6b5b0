"""Queries and tables that several test files use."""

import nonesuch

# Ten billion rows, which can be streamed but not held.
HUGE = """SELECT a.value AS a, b.value AS b FROM range(100000) a, range(100000) b
          WHERE NOT EXISTS (SELECT 1 FROM range(10) s WHERE s.value = a.value AND s.value = b.value)"""

# This computes for days, and returns nothing until then.
ENDLESS = "SELECT max(value % 7) FROM range(1000000000000000)"


def table(columns: str, *rows: tuple[object, ...]) -> nonesuch.Result:
    """Make a table without any other library. `columns` is a list of names, as SQL writes it."""
    values = ", ".join(f"({', '.join('?' * len(row))})" for row in rows)
    return nonesuch.sql(f"SELECT * FROM (VALUES {values}) t({columns})", [value for row in rows for value in row])
