"""Runs statements on PostgreSQL, DuckDB and Nonesuch, and puts their rows in one form."""

import contextlib
import csv
import datetime
import os
import re
import shutil
import subprocess
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb
import psycopg

Rows = list[list[str]]


@dataclass(frozen=True)
class Failure:
    message: str


Outcome = Rows | Failure
Reference = Callable[[str], Outcome]

SECONDS = {"year": 360 * 86400, "mon": 30 * 86400, "day": 86400, "hour": 3600, "min": 60, "sec": 1}


def canonical(value: object) -> str:
    """Returns a text that is the same for equal values of any engine. A number keeps 12 digits."""
    if isinstance(value, datetime.timedelta):
        return canonical(value.total_seconds())
    text = "" if value is None else str(value)
    if re.fullmatch(r"-?\d+(\.\d+)?(e[-+]?\d+)?", text, re.IGNORECASE):
        return f"{float(text) + 0.0:.12g}"
    if re.fullmatch(r"(-?[\d.]+ (year|mon|day|hour|min|sec)\w* ?)+(-?\d+:\d+:[\d.]+)?|[-+]?\d+:\d+:[\d.]+", text):
        return canonical(length_of_interval(text))
    if duration := re.fullmatch(r"(-?)P(?:0D|T([\d.]+)S)", text):
        return canonical(duration[1] + (duration[2] or "0"))
    if re.fullmatch(r"\d{4}-\d\d-\d\d([ T].*)?", text):
        with contextlib.suppress(ValueError):
            moment = datetime.datetime.fromisoformat(text)
            return str(moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment)
    return text.lower() if isinstance(value, bool) else text


def length_of_interval(text: str) -> float:
    words = re.findall(r"(-?[\d.]+) (year|mon|day|hour|min|sec)", text)
    seconds = sum(float(amount) * SECONDS[unit] for amount, unit in words)
    if clock := re.search(r"(-?)(\d+):(\d+):([\d.]+)", text):
        seconds += (-1 if clock[1] else 1) * (int(clock[2]) * 3600 + int(clock[3]) * 60 + float(clock[4]))
    return seconds


def bag(rows: Iterable[Iterable[object]]) -> Rows:
    return sorted([canonical(value) for value in row] for row in rows)


def reference(execute: Callable[[str], Any], error: type[Exception]) -> Reference:
    """Returns a function that runs a script, and gives the rows of its last statement."""

    def run(script: str) -> Outcome:
        try:
            results = [execute(statement) for statement in script.split("; ")]
            return bag(results[-1].fetchall() if results[-1].description else [])
        except (error, OverflowError) as cause:
            return Failure(str(cause))

    return run


@contextlib.contextmanager
def postgres(folder: Path) -> Iterator[Reference]:
    """Starts Debian's PostgreSQL in `folder`. It listens only on a socket there."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"), key=lambda path: int(path.parent.name))
    # PostgreSQL refuses to run as root.
    user = "postgres" if os.geteuid() == 0 else None
    if user:
        shutil.chown(folder, user)

    def run(program: str, *arguments: str) -> None:
        command = [str(programs / program), "-D", str(folder / "data"), *arguments]
        subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

    run("initdb", "--no-sync", "--locale=C", "--encoding=UTF8", "--auth=trust", "--username=postgres")
    run("pg_ctl", "-w", "-l", str(folder / "log"), "-o", f"-c listen_addresses= -c fsync=off -k {folder}", "start")
    try:
        with psycopg.connect(host=str(folder), user="postgres", autocommit=True, prepare_threshold=None) as connection:
            # As a timedelta, a year would have 365 days here and 360 in DuckDB.
            connection.adapters.register_loader("interval", psycopg.types.string.TextLoader)
            yield reference(lambda statement: connection.execute(statement.encode()), psycopg.Error)
    finally:
        run("pg_ctl", "-m", "immediate", "stop")


def duck() -> Reference:
    return reference(duckdb.connect(config={"threads": 1}).execute, duckdb.Error)


def nonesuch(binary: str, setup: str, scripts: list[str]) -> list[Outcome]:
    """Runs `scripts` in as few processes as their errors allow, each after `setup`."""
    outcomes: list[Outcome] = []
    while len(outcomes) < len(scripts):
        text = "".join(f"{script}; SELECT 'end' AS marker;\n" for script in scripts[len(outcomes) :])
        command = [binary, "--threads", "1", "--format", "csv"]
        run = subprocess.run(command, input=f"{setup};\n{text}", capture_output=True, text=True, check=False)
        for output in run.stdout.split("marker\nend\n")[:-1]:
            records = [record or [""] for record in csv.reader(output.splitlines())]
            outcomes.append(bag(records[1:]))
        if len(outcomes) < len(scripts):
            outcomes.append(Failure(run.stderr.strip() or f"exit status {run.returncode}"))
    return outcomes
