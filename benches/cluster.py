#!/usr/bin/env python3
"""The memory, CPU time and disk that a cluster needs for a query, against one machine.

Needs Linux and a build with --features cluster. Each query gets a new cluster on loopback, and
runs once. All its processes share this machine, so the figures show no speed-up. Prints a Markdown table.
"""

import argparse
import contextlib
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

# A child's peak of memory starts at its parent's size, so this script does not import peers.py and its engines.
HERE = Path(__file__).parent
QUERY = re.compile(r"^-- query: (\S+)\n(.*?);$", re.MULTILINE | re.DOTALL)

Arguments = Sequence[str | Path]


@dataclass
class Usage:
    """A process's peak of resident memory, and its CPU time."""

    megabytes: float
    seconds: float


def start(arguments: Arguments, temporary: Path) -> subprocess.Popen[str]:
    environment = {**os.environ, "TMPDIR": str(temporary), "RUST_LOG": "nonesuch=warn"}
    return subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)


def finish(process: subprocess.Popen[str]) -> Usage:
    """Closes the input of a process, which stops a server, and waits for it."""
    assert process.stdin
    process.stdin.close()
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return Usage(usage.ru_maxrss * 1024 / 1e6, usage.ru_utime + usage.ru_stime)


def serve(binary: Path, arguments: Arguments, temporary: Path) -> tuple[subprocess.Popen[str], str]:
    """A server that is ready, and its address."""
    server = start([binary, "--until-eof", "--listen", "127.0.0.1:0", "--serve", *arguments], temporary)
    assert server.stdout
    return server, server.stdout.readline().removeprefix("listening on ").strip()


def bytes_in(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                total += Path(parent, name).stat().st_size
    return total


def peak_bytes(client: subprocess.Popen[str], folder: Path) -> int:
    """The most that a folder holds until the client exits."""
    peak = 0
    while not os.waitid(os.P_PID, client.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
        peak = max(peak, bytes_in(folder))
        time.sleep(0.1)
    return peak


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("folder", type=Path, help="such as target/tmp/shop-100")
    cli.add_argument("--binary", type=Path, default=HERE.parent / "target/release/nonesuch")
    cli.add_argument("--only", default="^(unseen-count|top-unseen)$", help="a regular expression on a query's name")
    cli.add_argument("--executors", type=int, default=3)
    cli.add_argument("--threads", default="16", help="of each executor")
    cli.add_argument("--memory-limit", help="of each executor")
    args = cli.parse_args()
    resources = ["--threads", args.threads, *(["--memory-limit", args.memory_limit] if args.memory_limit else [])]

    print("| Query | One machine | Each executor | The client | CPU time, against one machine | Temporary files |")
    print("|---|" + "--:|" * 5)
    for name, sql in QUERY.findall((HERE / "queries.sql").read_text()):
        if not re.search(args.only, name):
            continue
        with tempfile.TemporaryDirectory() as folder:
            temporary = Path(folder)
            query = [args.binary, args.folder, "--format", "none", "-c", sql]
            alone = finish(start(query, temporary))

            scheduler, address = serve(args.binary, ["scheduler"], temporary)
            joining = ["executor", "--cluster", address, *resources]
            servers = [serve(args.binary, joining, temporary)[0] for _ in range(args.executors)]
            running = start([*query, "--cluster", address], temporary)
            disk = peak_bytes(running, temporary)
            client, executors = finish(running), [finish(server) for server in servers]
            seconds = sum(usage.seconds for usage in [client, *executors, finish(scheduler)])

        peaks = sorted(usage.megabytes for usage in executors)
        memory = f"{alone.megabytes:,.0f} MB | {peaks[0]:,.0f} to {peaks[-1]:,.0f} MB | {client.megabytes:,.0f} MB"
        print(f"| {name} | {memory} | {seconds / alone.seconds:.1f} times | {disk / 1e9:.1f} GB |", flush=True)


if __name__ == "__main__":
    main()
