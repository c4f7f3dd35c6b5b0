#!/usr/bin/env python3
"""How time and memory grow from one shop to a larger one, and what a second thread gains on the larger.

Needs what peers.py needs, and GNU time. Every run is a new process, and the three kinds of run take turns, so that
a slow spell of the machine falls on all alike. A time is the best of its runs. Prints a Markdown table.
"""

import argparse
import re
import subprocess
from pathlib import Path

from peers import HERE, Setup, command, workload


def measure(setup: Setup, sql: str) -> tuple[float, float]:
    """Seconds, and the peak of resident memory in MB."""
    timed = ["/usr/bin/time", "-f", "peak: %M", *command(setup, sql)]
    log = subprocess.run(timed, capture_output=True, text=True, check=True).stderr
    milliseconds, kibibytes = (float(re.findall(rf"{label}: ([\d.]+)", log)[-1]) for label in ("time", "peak"))
    return milliseconds / 1000, kibibytes * 1024 / 1e6


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("small", type=Path, help="such as target/tmp/shop-1")
    cli.add_argument("large", type=Path, help="such as target/tmp/shop-10")
    cli.add_argument("--binary", type=Path, default=HERE.parent / "target/release/nonesuch")
    cli.add_argument("--only", default="", help="a regular expression on a query's name")
    cli.add_argument("--runs", type=int, default=5)
    args = cli.parse_args()
    kinds = ((args.small, 2), (args.large, 2), (args.large, 1))
    setups = [Setup(args.binary, folder, threads, limit=0) for folder, threads in kinds]

    print("| Query | Small | Large | Factor | MB, small | MB, large | Factor | Large, one thread | Speed-up |")
    print("|---|" + "--:|" * 8)
    for name, sql, _ in workload(HERE / "queries.sql"):
        if not re.search(args.only, name):
            continue
        runs = list(zip(*([measure(setup, sql) for setup in setups] for _ in range(args.runs)), strict=True))
        small, large, alone = (min(seconds for seconds, _ in kind) for kind in runs)
        least, most, _ = (max(peak for _, peak in kind) for kind in runs)
        times = f"{small:.3f} | {large:.3f} | {large / small:.1f}"
        memory = f"{least:.0f} | {most:.0f} | {most / least:.1f}"
        print(f"| {name} | {times} | {memory} | {alone:.3f} | {alone / large:.2f} |", flush=True)


if __name__ == "__main__":
    main()
