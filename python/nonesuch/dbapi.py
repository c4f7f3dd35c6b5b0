"""The module interface of PEP 249, for programs that expect a DB-API driver. Its connection is `nonesuch.Database`."""

import datetime

from nonesuch._cursor import Cursor
from nonesuch._database import connect
from nonesuch._errors import (
    DatabaseError,
    DataError,
    Error,
    IntegrityError,
    InterfaceError,
    InternalError,
    NotSupportedError,
    OperationalError,
    ProgrammingError,
    Warning,
)

__all__ = [
    "BINARY",
    "DATETIME",
    "NUMBER",
    "ROWID",
    "STRING",
    "Binary",
    "Cursor",
    "DataError",
    "DatabaseError",
    "Date",
    "DateFromTicks",
    "Error",
    "IntegrityError",
    "InterfaceError",
    "InternalError",
    "NotSupportedError",
    "OperationalError",
    "ProgrammingError",
    "Time",
    "TimeFromTicks",
    "Timestamp",
    "TimestampFromTicks",
    "Warning",
    "apilevel",
    "connect",
    "paramstyle",
    "threadsafety",
]

apilevel = "2.0"
threadsafety = 2  # Threads may share a connection, but not a cursor.
paramstyle = "qmark"


class _TypeGroup:
    """Compares equal to the SQL types, as `Cursor.description` gives them, that start with one of some words."""

    def __init__(self, *words: str) -> None:
        self._words = words

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, str):
            return self is other
        return not other.endswith("[]") and other.replace("(", " ").partition(" ")[0] in self._words

    def __hash__(self) -> int:
        return hash(self._words)


STRING = _TypeGroup("VARCHAR")
BINARY = _TypeGroup("BYTEA")
NUMBER = _TypeGroup("TINYINT", "SMALLINT", "INTEGER", "BIGINT", "REAL", "DOUBLE", "DECIMAL")
DATETIME = _TypeGroup("DATE", "TIME", "TIMESTAMP", "INTERVAL")
ROWID = _TypeGroup()

Binary = bytes
Date = datetime.date
Time = datetime.time
Timestamp = datetime.datetime


def TimestampFromTicks(ticks: float) -> datetime.datetime:
    """Return the local date and time that is `ticks` seconds after the epoch."""
    return datetime.datetime.fromtimestamp(ticks)


def DateFromTicks(ticks: float) -> datetime.date:
    """Return the local date that is `ticks` seconds after the epoch."""
    return TimestampFromTicks(ticks).date()


def TimeFromTicks(ticks: float) -> datetime.time:
    """Return the local time of day that is `ticks` seconds after the epoch."""
    return TimestampFromTicks(ticks).time()
