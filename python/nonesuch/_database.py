"""A database: its tables, and the ways to run SQL on it."""

from __future__ import annotations

import operator
import os
import sys
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

from nonesuch import _errors, _native
from nonesuch._cursor import Cursor
from nonesuch._errors import FileWarning, InvalidError
from nonesuch._parameters import encode_all
from nonesuch._result import Result
from nonesuch._tables import TableLike, read_table

if TYPE_CHECKING:
    from typing_extensions import Self


class Database:
    """Tables, views and settings, and the threads that query them. `connect` describes the arguments.

    Any number of threads may use a database at once. A forked child must open its own. A database is also a connection
    in the sense of PEP 249.
    """

    def __init__(
        self,
        catalog: str | os.PathLike[str] | None = None,
        *,
        threads: int | None = None,
        memory_limit: int | str | None = None,
    ) -> None:
        if threads is not None and operator.index(threads) < 1:
            raise InvalidError(f"threads must be at least 1, and not {threads}")
        limit = None if memory_limit is None else str(memory_limit)
        self._engine: _native.Database | None = _native.Database(catalog, threads, limit)

    def register(self, name: str, table: TableLike) -> None:
        """Make `table` a table of the database, in place of any that has this name.

        A stream is read to its end now. The columns are not copied where their types allow that.
        """
        self._open().register(name, read_table(name, table))

    def unregister(self, name: str) -> None:
        """Remove a table that `register` or CREATE TABLE made."""
        self.execute(f"DROP TABLE {quote(name)}")

    def tables(self) -> list[str]:
        """Return the names of all tables and views, in order."""
        return self._open().tables()

    def sql(self, statement: str, parameters: Iterable[object] = (), /, **tables: TableLike) -> Result:
        """Run one statement, with `parameters` for `$1`, `$2`, … or for each `?` in turn.

        The keyword arguments are tables that only this statement sees. A query is planned now, and runs as its result
        is read. Any other statement has taken effect when this returns.
        """
        return Result(_start(self._with_tables(tables), statement, parameters))

    def explain(self, statement: str, parameters: Iterable[object] = (), /, **tables: TableLike) -> str:
        """Return the text of EXPLAIN, whose first line says whether the statement is linear. Nothing is run."""
        stream = _start(self._with_tables(tables), f"EXPLAIN\n{statement}", parameters, first_line=0)
        return "\n".join(row[-1] for row in Result(stream).fetchall())

    def execute(self, script: str, /, **tables: TableLike) -> None:
        """Run each statement of `script` to its end, discard any rows, and stop at the first error."""
        engine = self._with_tables(tables)
        for line, column, statement in _native.split_script(script):
            for _ in Result(_start(engine, statement, (), first_line=line, first_column=column)).batches():
                pass

    def cursor(self) -> Cursor:
        """Return a PEP 249 cursor, as `pandas.read_sql` and `polars.read_database` need."""
        self._open()
        return Cursor(self)

    def commit(self) -> None:
        """Do nothing. There are no transactions, so each statement has already taken effect."""
        self._open()

    def close(self) -> None:
        """Free the tables and the threads. Results that have been started can still be read."""
        self._engine = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _open(self) -> _native.Database:
        engine = self._engine
        if engine is None:
            raise _errors.InterfaceError("the database is closed")
        return engine

    def _with_tables(self, tables: dict[str, TableLike]) -> _native.Database:
        engine = self._open()
        if not tables:
            return engine
        return engine.with_tables([(name, read_table(name, table)) for name, table in tables.items()])

    # PEP 249 lets a caller find the exceptions on a connection.
    Warning = _errors.Warning
    Error = _errors.Error
    InterfaceError = _errors.InterfaceError
    DatabaseError = _errors.DatabaseError
    DataError = _errors.DataError
    OperationalError = _errors.OperationalError
    IntegrityError = _errors.IntegrityError
    InternalError = _errors.InternalError
    ProgrammingError = _errors.ProgrammingError
    NotSupportedError = _errors.NotSupportedError


def connect(
    catalog: str | os.PathLike[str] | None = None,
    *,
    threads: int | None = None,
    memory_limit: int | str | None = None,
) -> Database:
    """Open a database.

    Args:
        catalog: A folder whose files are tables, or one such file. By default there are no tables.
        threads: The threads that queries run on. By default there is one for each core.
        memory_limit: The memory that running queries may reserve together, in bytes or as text such as `"4GB"`. By
            default it is two thirds of the machine's.
    """
    return Database(catalog, threads=threads, memory_limit=memory_limit)


def sql(statement: str, parameters: Iterable[object] = (), /, **tables: TableLike) -> Result:
    """Run one statement in a new database whose tables are the keyword arguments. See `Database.sql`."""
    database = Database()
    for name, table in tables.items():
        database.register(name, table)
    return database.sql(statement, parameters)


def quote(name: str) -> str:
    """Write `name` as a quoted SQL identifier."""
    return '"' + name.replace('"', '""') + '"'


def _start(
    engine: _native.Database, statement: str, parameters: Iterable[object], first_line: int = 1, first_column: int = 1
) -> _native.Stream:
    """Start `statement`, which begins at the given place in the caller's text, and report its warnings."""
    try:
        stream = engine.start(statement, encode_all(parameters))
    except _errors.Error as error:
        if error.line is not None and error.column is not None:
            if error.line == 1:
                error.column += first_column - 1
            error.line += first_line - 1
        raise
    for message in stream.warnings:
        warnings.warn(message, FileWarning, stacklevel=_frames_to_caller())
    return stream


def _frames_to_caller() -> int:
    """Return the `stacklevel` at which a warning points to the nearest code outside this package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    return level
