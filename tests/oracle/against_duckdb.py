#!/usr/bin/env python3
"""Checks against DuckDB the random queries that SQLite cannot answer.

    NONESUCH_EXPORT=target/cases NONESUCH_QUERIES=2000 cargo test --test oracle
    tests/oracle/against_duckdb.py target/cases

Needs benches/requirements.txt. Prints each query on which the two differ, and fails if there is one.
"""

import argparse
import json
import math
import sys
from collections import Counter
from decimal import Decimal
from pathlib import Path

import duckdb

Cell = float | str | None
Row = list[Cell]

# Our semirings and functions, as DuckDB says them.
MACROS = {
    "sum_product": "sum(x * y)",
    "min_plus": "min(x + y)",
    "cheapest": "min(x + y)",
    "max_plus": "max(x + y)",
    "max_times": "max(x * y)",
    "max_min": "max(CASE WHEN x < y THEN x WHEN x >= y THEN y END)",
    "min_max": "min(CASE WHEN x < y THEN y WHEN x >= y THEN x END)",
    "or_and": "max(x::INT * y::INT)",
}


def cell(value: object) -> Cell:
    """A value as the tests export it: numbers are floats, but those that JSON lacks are text."""
    if isinstance(value, int | float | Decimal):
        return float(value) if math.isfinite(value) else str(value).replace("nan", "NaN")
    return None if value is None else str(value)


def order(row: Row) -> list[str]:
    """A key that leaves out the last digits."""
    return [f"{round(value, 9) + 0.0:.7e}" if isinstance(value, float) else repr(value) for value in row]


def same(ours: list[Row], theirs: list[Row], tolerance: float) -> bool:
    def near(a: Cell, b: Cell) -> bool:
        if isinstance(a, float) and isinstance(b, float):
            return math.isclose(a, b, rel_tol=tolerance, abs_tol=tolerance)
        return a == b

    pairs = zip(sorted(ours, key=order), sorted(theirs, key=order))
    return len(ours) == len(theirs) and all(len(a) == len(b) and all(map(near, a, b)) for a, b in pairs)


def check(file: Path) -> Counter[str]:
    """Each line of the file has new tables, or a query on the last ones with our rows."""
    outcomes: Counter[str] = Counter()
    tables, database = "", duckdb.connect()
    for line in file.read_text().splitlines():
        case = json.loads(line)
        if "tables" in case:
            tables = case["tables"]
            continue
        database.execute("BEGIN")
        database.execute(tables + "".join(f"CREATE MACRO {name}(x, y) AS {body};" for name, body in MACROS.items()))
        try:
            theirs = [[cell(value) for value in row] for row in database.execute(case["query"]).fetchall()]
        except duckdb.Error:
            outcomes["refused by DuckDB"] += 1
            database = duckdb.connect()
            continue
        database.execute("ROLLBACK")
        if same(case["rows"], theirs, case["tolerance"]):
            outcomes["agree"] += 1
        else:
            outcomes["differ"] += 1
            print(f"-- got {case['rows']!s:.300}, not {theirs!s:.300}\n{tables}{case['query']};\n")
    return outcomes


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    cli.add_argument("folder", type=Path, help="what NONESUCH_EXPORT named")
    outcomes = sum(map(check, sorted(cli.parse_args().folder.glob("*.jsonl"))), Counter[str]())
    print(", ".join(f"{count} {outcome}" for outcome, count in outcomes.items()) or "no queries were found")
    sys.exit(1 if outcomes["differ"] or not outcomes["agree"] else 0)


if __name__ == "__main__":
    main()
