#!/usr/bin/env python3
"""Time `nonesuch.top_unseen` on an Arrow table, beside the command on Parquet and NumPy code written for the job.

Needs `pip install . numpy pyarrow` and a release build of the command. The job is each user's ten most popular unseen
items, for a million interactions of 50,000 users with 20,000 items. A time is the best of five runs, by the clock.
The command is a whole process, which reads Parquet and writes an Arrow file. The three answers must be the same.
Prints a Markdown table.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

import nonesuch

USERS, ITEMS, K = 50_000, 20_000, 10
QUERY = f"""
    SELECT a.u, b.i FROM (SELECT DISTINCT u FROM seen) a, (SELECT i, count(*) AS n FROM seen GROUP BY i) b
    WHERE NOT EXISTS (SELECT 1 FROM seen s WHERE s.u = a.u AND s.i = b.i)
    QUALIFY row_number() OVER (PARTITION BY a.u ORDER BY b.n DESC, b.i) <= {K}"""

T = TypeVar("T")


def interactions(rows: int) -> pa.Table:
    """Users' activity is log-normal, and items' popularity follows Zipf's law."""
    random = np.random.default_rng(1)
    activity = random.lognormal(0, 1, USERS)
    popularity = random.permutation(1 / np.arange(1, ITEMS + 1) ** 0.9)
    users = random.choice(USERS, rows, p=activity / activity.sum())
    return pa.table({"u": users, "i": random.choice(ITEMS, rows, p=popularity / popularity.sum())})


def with_numpy(seen: pa.Table) -> pa.Table:
    """A user who has seen n items finds their best K among the n + K most popular. Ids must be small integers."""
    users, items = seen["u"].to_numpy(), seen["i"].to_numpy()
    popularity, activity = np.bincount(items), np.bincount(users)
    item_of_rank = np.argsort(-popularity, kind="stable")
    seen_keys = np.sort(users * ITEMS + np.argsort(item_of_rank)[items])

    tried = np.where(activity > 0, np.minimum(activity + K, np.count_nonzero(popularity)), 0)
    keys = np.repeat(np.arange(len(tried)) * ITEMS, tried) + positions(tried)
    is_seen = seen_keys[np.minimum(np.searchsorted(seen_keys, keys), len(seen_keys) - 1)] == keys
    users, ranks = np.divmod(keys[~is_seen], ITEMS)

    is_top = positions(np.bincount(users)) < K
    return pa.table({"u": users[is_top], "i": item_of_rank[ranks[is_top]]})


def positions(lengths: NDArray[np.int64]) -> NDArray[np.int64]:
    """Number the members of consecutive groups from zero: the lengths [2, 3] give [0, 1, 0, 1, 2]."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def best_of(runs: int, run: Callable[[], T]) -> tuple[float, T]:
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        answer = run()
        times.append(time.perf_counter() - start)
    return min(times), answer


def sorted_pairs(answer: pa.Table) -> NDArray[np.int64]:
    return np.sort(answer["u"].to_numpy() * ITEMS + answer["i"].to_numpy())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--binary", default=Path(__file__).resolve().parent.parent / "target/release/nonesuch")
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--runs", type=int, default=5)
    options = parser.parse_args()
    seen = interactions(options.rows)

    def with_package() -> pa.Table:
        return nonesuch.top_unseen(seen, user="u", item="i", k=K, threads=options.threads).to_arrow()

    results = {"`top_unseen`, from Arrow": best_of(options.runs, with_package)}
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "seen.parquet"), Path(folder, "answer.arrow")
        pq.write_table(seen, source)
        command = [options.binary, source, "--threads", str(options.threads), "-c", f"COPY ({QUERY}) TO '{target}'"]
        seconds, _ = best_of(options.runs, lambda: subprocess.run(command, check=True))
        results["the command, from Parquet"] = seconds, pa.ipc.open_file(target.read_bytes()).read_all()
    results["NumPy, from Arrow, on one thread"] = best_of(options.runs, lambda: with_numpy(seen))

    print("| Program | Seconds |\n|---|--:|")
    for name, (seconds, _) in results.items():
        print(f"| {name} | {seconds:.3f} |")
    first, *others = (sorted_pairs(answer) for _, answer in results.values())
    if not all(np.array_equal(first, other) for other in others):
        sys.exit("the answers differ")


if __name__ == "__main__":
    main()
