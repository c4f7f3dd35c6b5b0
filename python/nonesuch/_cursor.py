"""The cursor of PEP 249."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from nonesuch._errors import InterfaceError

if TYPE_CHECKING:
    from typing_extensions import Self

    from nonesuch._database import Database
    from nonesuch._result import Result

Row = tuple[Any, ...]


class Cursor:
    """Runs statements and fetches their rows, which it reads a batch at a time. One thread at a time may use it."""

    def __init__(self, connection: Database) -> None:
        self.connection = connection
        #: The number of rows that `fetchmany` returns by default.
        self.arraysize = 1
        #: The name and SQL type of each column of the last query, each with the five `None`s that PEP 249 allows.
        self.description: list[tuple[str, str, None, None, None, None, None]] | None = None
        #: This is always -1, which means that the number of rows is not known.
        self.rowcount = -1
        self._result: Result | None = None
        self._rows: Iterator[Row] = iter(())
        self._is_closed = False

    def execute(self, operation: str, parameters: Iterable[object] | None = None) -> Self:
        """Run one statement, with `parameters` for each `?` in turn."""
        self._reset()
        result = self.connection.sql(operation, () if parameters is None else parameters)
        if result.columns:
            columns = zip(result.columns, result.types, strict=True)
            self.description = [(name, sql_type, None, None, None, None, None) for name, sql_type in columns]
            self._result = result
            self._rows = (row for batch in result.batches() for row in batch.fetchall())
        return self

    def executemany(self, operation: str, seq_of_parameters: Iterable[Iterable[object]]) -> Self:
        """Run one statement once for each sequence of parameters."""
        self._reset()
        for parameters in seq_of_parameters:
            self.execute(operation, parameters)
        return self

    def fetchone(self) -> Row | None:
        """Return the next row, or `None` after the last."""
        rows = self._fetch(1)
        return rows[0] if rows else None

    def fetchmany(self, size: int | None = None) -> list[Row]:
        """Return the next `size` rows, or as many as are left."""
        return self._fetch(self.arraysize if size is None else size)

    def fetchall(self) -> list[Row]:
        """Return the rows that are left."""
        return self._fetch(None)

    def setinputsizes(self, sizes: object) -> None:
        """Do nothing, as PEP 249 allows."""

    def setoutputsize(self, size: int, column: int | None = None) -> None:
        """Do nothing, as PEP 249 allows."""

    def close(self) -> None:
        """Stop the running query, if there is one. The cursor cannot be used again."""
        self._stop()
        self._is_closed = True

    def __iter__(self) -> Iterator[Row]:
        return iter(self.fetchone, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _fetch(self, size: int | None) -> list[Row]:
        self._check_open()
        if self._result is None:
            raise InterfaceError("there are no rows to fetch, because the last statement was not a query or has failed")
        try:
            return list(itertools.islice(self._rows, size))
        except BaseException:
            # A generator that has raised looks exhausted, and the next fetch would take the result to have ended.
            self._stop()
            raise

    def _reset(self) -> None:
        self._check_open()
        self._stop()
        self.description = None

    def _stop(self) -> None:
        if self._result is not None:
            self._result.close()
        self._result, self._rows = None, iter(())

    def _check_open(self) -> None:
        if self._is_closed:
            raise InterfaceError("the cursor is closed")
