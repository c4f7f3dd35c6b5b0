"""Compares random, typed expressions on Nonesuch with PostgreSQL and DuckDB.

Where the two references agree, Nonesuch must give their rows. Where only PostgreSQL has the function, it must give
that one's. Every statement must also give the same rows with the optional rewrites turned off, and none may end in an
internal error. The table is in memory or in a Parquet file, and the session is in one of three zones.
"""

import argparse
import itertools
import re
import sys
import tempfile
from collections import Counter
from pathlib import Path

from engines import Failure, Outcome, Reference, Rows, duck, nonesuch, postgres
from grammar import Writer

ROWS = 12
ZONES = ["UTC", "America/New_York", "Asia/Kolkata"]
NEVER_ACCEPTABLE = re.compile(r"internal error|panick|exit status|Exec\b", re.IGNORECASE)


def expected(script: str, postgres: Reference, duck: Reference) -> Rows | None:
    """Returns the right rows, if the references settle them."""
    rows = postgres(script)
    if isinstance(rows, Failure):
        return None
    # DuckDB has no `to_char`, and its SIMILAR TO is a regular expression.
    only_postgres = re.fullmatch(
        r"SELECT id, to_char\([^(]*\) FROM t|SELECT id FROM t WHERE [^(]*SIMILAR TO[^(]*", script
    )
    return rows if only_postgres or rows == duck(script) else None


def judge(wanted: Rows | None, got: Outcome, unoptimized: Outcome) -> tuple[str, str]:
    """Returns the verdict on one statement, and what went wrong."""
    for outcome in (got, unoptimized):
        if isinstance(outcome, Failure) and (wanted is not None or NEVER_ACCEPTABLE.search(outcome.message)):
            return "refused", outcome.message[:300]
    if isinstance(got, Failure) or isinstance(unoptimized, Failure):
        return "open", ""
    if wanted is not None and got != wanted:
        return "wrong", difference(got, wanted)
    if got != unoptimized:
        return "wrong", f"against the plan without optional rewrites: {difference(got, unoptimized)}"
    return "open" if wanted is None else "right", ""


def difference(got: Rows, wanted: Rows) -> str:
    extra, missing = [row for row in got if row not in wanted], [row for row in wanted if row not in got]
    return f"{len(got)} rows for {len(wanted)}; extra {extra[:3]}, missing {missing[:3]}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=1200, help="how many statements to try")
    arguments = parser.parse_args()

    writer, verdicts = Writer(arguments.seed), Counter[str]()
    table = writer.table(ROWS)
    with tempfile.TemporaryDirectory() as folder, postgres(Path(folder)) as first:
        second, file = duck(), Path(folder) / "t.parquet"
        for zone, in_file in itertools.product(ZONES, [False, True]):
            set_zone = f"SET TimeZone = '{zone}'"
            for reference in (first, second):
                assert reference(f"{set_zone}; DROP TABLE IF EXISTS t; {table}") in ([], [[str(ROWS)]])

            # UTC is tried as the default, without the setting.
            setup = table if zone == "UTC" else f"{set_zone}; {table}"
            scripts = [writer.statement() for _ in range(arguments.count // (2 * len(ZONES)))]
            if in_file:
                # DuckDB writes other Arrow types, such as microseconds. Parquet has no type for our intervals.
                second(f"COPY (SELECT * EXCLUDE (interval1, interval2) FROM t) TO '{file}'")
                setup = setup.replace(table, f"CREATE VIEW t AS SELECT * FROM '{file}'")
                scripts = [re.sub(r"(\w\.)?interval\d", "INTERVAL '36 hours'", script) for script in scripts]

            results = nonesuch(arguments.binary, setup, scripts)
            unoptimized = nonesuch(arguments.binary, f"{setup}; SET nonesuch.optional_rewrites = false", scripts)
            for script, got, plain in zip(scripts, results, unoptimized, strict=True):
                verdict, cause = judge(expected(script, first, second), got, plain)
                verdicts[verdict] += 1
                if cause:
                    print(f"{verdict} [{zone}, {'Parquet' if in_file else 'memory'}] {script}\n    {cause}")

    has_failed = verdicts["wrong"] or verdicts["refused"] or verdicts["right"] < arguments.count / 2
    if has_failed:
        print(table)
    print(", ".join(f"{verdicts[verdict]} {verdict}" for verdict in ("right", "wrong", "refused", "open")))
    sys.exit(1 if has_failed else 0)


if __name__ == "__main__":
    main()
