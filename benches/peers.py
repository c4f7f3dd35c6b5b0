#!/usr/bin/env python3
"""Time Nonesuch beside DuckDB and DataFusion on one folder of files, and check its answers against DuckDB's.

Needs `pip install -r benches/requirements.txt`, a release build, and the data that `cargo bench` leaves in target/tmp.
Every engine reads the same files and produces every row. A time is the best of up to five runs, planning and scans
included; each of ours is a new process. The peers get 12 GB and no spilling. Prints a Markdown table.
"""

import argparse
import math
import multiprocessing
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

import datafusion
import duckdb

HERE = Path(__file__).resolve().parent
RUNS, ENOUGH_SECONDS = 5, 2.0


@dataclass(frozen=True)
class Setup:
    binary: Path
    folder: Path
    threads: int
    limit: float


def workload(path: Path) -> Iterator[tuple[str, str, str | None]]:
    """Each query's name, its text, and its rewrite if it has one."""
    for block in re.split(r"^-- query: ", path.read_text(), flags=re.MULTILINE)[1:]:
        name, text = block.split("\n", 1)
        sql, _, rewrite = (part.strip().rstrip(";") for part in text.partition("-- rewrite:"))
        yield name, sql, rewrite or None


def best_of(run: Callable[[], float]) -> float:
    times: list[float] = []
    while len(times) < RUNS and sum(times) < ENOUGH_SECONDS:
        times.append(run())
    return min(times)


def as_csv(folder: Path) -> Path:
    """A folder beside this one with its Parquet files as CSV, each written unless it is there already."""
    copy = folder.with_name(f"{folder.name}-csv")
    copy.mkdir(exist_ok=True)
    draft = copy.with_name(f"{copy.name}.draft")
    for file in folder.glob("*.parquet"):
        table = copy / f"{file.stem}.csv"
        if not table.exists():
            duckdb.read_parquet(str(file)).write_csv(str(draft))
            draft.rename(table)
    return copy


def duck(setup: Setup) -> duckdb.DuckDBPyConnection:
    db = duckdb.connect(config={"threads": setup.threads, "memory_limit": "12GB", "temp_directory": ""})
    db.execute("SET enable_progress_bar = false")
    for file in setup.folder.glob("*.parquet"):
        db.read_parquet(str(file)).create_view(file.stem)
    for file in setup.folder.glob("*.csv"):
        db.read_csv(str(file)).create_view(file.stem)
    return db


def batches(engine: str, setup: Setup) -> Callable[[str], Iterable[object]]:
    if engine == "duckdb":
        db = duck(setup)
        return lambda sql: db.sql(sql).to_arrow_reader(122880)
    runtime = datafusion.RuntimeEnvBuilder().with_greedy_memory_pool(12 << 30).with_disk_manager_disabled()
    session = datafusion.SessionContext(datafusion.SessionConfig().with_target_partitions(setup.threads), runtime)
    for file in setup.folder.glob("*.parquet"):
        session.register_parquet(file.stem, str(file))
    for file in setup.folder.glob("*.csv"):
        session.register_csv(file.stem, str(file))
    return lambda sql: session.sql(sql).execute_stream()


def run_peer(engine: str, setup: Setup, sql: str, out: Connection) -> None:
    query = batches(engine, setup)

    def once() -> float:
        start = time.perf_counter()
        for _ in query(sql):
            pass
        return time.perf_counter() - start

    try:
        out.send(best_of(once))
    except Exception as error:  # noqa: BLE001 - DataFusion raises plain Exceptions
        out.send("memory" if re.search("memory|exhausted", str(error), re.IGNORECASE) else "refuses")


def peer(engine: str, setup: Setup, sql: str) -> float | str:
    """Seconds, or a word for the failure. A process of its own can be stopped at the limit."""
    spawn = multiprocessing.get_context("spawn")
    ours, theirs = spawn.Pipe()
    child = spawn.Process(target=run_peer, args=(engine, setup, sql, theirs))
    child.start()
    result: float | str = ours.recv() if ours.poll(setup.limit + ENOUGH_SECONDS) else f">{setup.limit:g}"
    child.kill()
    child.join()
    return result


def command(setup: Setup, sql: str) -> list[str | Path]:
    return [setup.binary, setup.folder, "--threads", str(setup.threads), "--format", "none", "--timing", "-c", sql]


def nonesuch(setup: Setup, sql: str) -> float:
    """The seconds that one new process takes."""
    done = subprocess.run(command(setup, sql), capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(done.stderr)
    return float(re.findall(r"time: ([\d.]+) ms", done.stderr)[-1]) / 1000


def is_right(setup: Setup, sql: str, reference: str) -> bool:
    """Equal as bags. Floats may differ by one part in 10^9, and a quotient by its last decimal place."""
    db = duck(setup)
    with tempfile.TemporaryDirectory() as scratch:
        nonesuch(setup, f"COPY ({sql}) TO '{scratch}/answer.parquet'")
        for table, rows in (("got", f"FROM '{scratch}/answer.parquet'"), ("want", reference)):
            names = ", ".join(f"c{i}" for i in range(len(db.sql(rows).columns)))
            db.execute(f"CREATE TEMP TABLE {table} AS FROM ({rows}) t({names}) ORDER BY ALL")
    got, want = db.table("got"), db.table("want")
    tests = []
    for column, ours, theirs in zip(want.columns, map(str, got.types), map(str, want.types), strict=True):
        digits = re.fullmatch(r"DECIMAL\(\d+,(\d+)\)", ours)
        margin = f"1e-9 * abs(w.{column})" + (f" + 1e-{digits[1]}" if digits else "")
        near = f" AND (abs(g.{column} - w.{column}) <= {margin}) IS NOT TRUE" if theirs == "DOUBLE" else ""
        tests.append(f"g.{column} IS DISTINCT FROM w.{column}{near}")
    wrong = db.sql(f"FROM got g POSITIONAL JOIN want w WHERE {' OR '.join(tests)} LIMIT 1").fetchall()
    return got.shape == want.shape and not wrong


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("folder", type=Path, help="such as target/tmp/shop-1 or target/tmp/tpch-1")
    cli.add_argument("--binary", type=Path, default=HERE.parent / "target/release/nonesuch")
    cli.add_argument("--only", default="", help="a regular expression on a query's name")
    cli.add_argument("--as-written", action="store_true", help="run the peers on the SQL as written too (slow)")
    cli.add_argument("--csv", action="store_true", help="read CSV copies of the files")
    cli.add_argument("--limit", type=float, default=20, help="seconds allowed to a peer")
    cli.add_argument("--threads", type=int, default=2)
    args = cli.parse_args()
    setup = Setup(args.binary, as_csv(args.folder) if args.csv else args.folder, args.threads, args.limit)
    queries = args.folder / "queries.sql"

    print("| Query | Nonesuch | DuckDB, rewritten | Ratio | DuckDB, as written | DataFusion, as written |")
    print("|---|--:|--:|--:|--:|--:|")
    ratios, wrong = [], []
    for name, sql, rewrite in workload(queries if queries.exists() else HERE / "queries.sql"):
        if not re.search(args.only, name):
            continue
        ours = best_of(partial(nonesuch, setup, sql))
        expert = peer("duckdb", setup, rewrite) if rewrite else ""
        plain = [peer(e, setup, sql) if args.as_written or not rewrite else "" for e in ("duckdb", "datafusion")]
        ratios.append(ours / min((t for t in [expert, *plain] if isinstance(t, float)), default=math.nan))
        cells = [name, ours, expert, f"{ratios[-1]:.2f}", *plain]
        print("|", " | ".join(cell if isinstance(cell, str) else f"{cell:.3f}" for cell in cells), "|", flush=True)
        if not is_right(setup, sql, rewrite or sql):
            wrong.append(name)
    print(f"\nGeometric mean ratio: {math.prod(ratios) ** (1 / len(ratios)):.2f}. Wrong answers: {wrong or 'none'}.")
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
