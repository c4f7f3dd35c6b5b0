"""A query's result, and its conversions to other libraries' tables."""

from __future__ import annotations

import operator
import threading
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from nonesuch import _native, _preview
from nonesuch._errors import Error, InterfaceError, InvalidError

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow
    from numpy.typing import NDArray
    from typing_extensions import Self


class _Rows(ABC):
    """The conversions that a whole result and one batch of it share."""

    def __init__(self, table: _native.Table) -> None:
        self._names, self._types = table.names, table.sql_types

    @abstractmethod
    def _all_rows(self) -> _native.Table: ...

    @property
    def columns(self) -> list[str]:
        """The names of the columns. A repeated name gets a suffix, as in `id`, `id_1`."""
        return list(self._names)

    @property
    def types(self) -> list[str]:
        """The SQL types of the columns, such as `BIGINT`."""
        return list(self._types)

    def fetchall(self) -> list[tuple[Any, ...]]:
        """Return the rows as tuples of Python objects, with `None` for NULL."""
        return as_tuples(self._all_rows())

    def to_arrow(self) -> pyarrow.Table:
        """Return the rows as a pyarrow table."""
        import pyarrow

        return pyarrow.table(self._all_rows().without_views())

    def to_pandas(self) -> pandas.DataFrame:
        """Return the rows as a pandas frame. Integers and Booleans that have a NULL get pandas' nullable types."""
        import pandas
        import pyarrow

        table = pyarrow.table(self._all_rows().with_durations().without_views())
        return pandas.DataFrame({name: _pandas_column(table[name]) for name in self._names})

    def to_polars(self) -> polars.DataFrame:
        """Return the rows as a Polars frame."""
        import polars

        return polars.DataFrame(self._all_rows().for_polars())

    def to_numpy(self) -> dict[str, NDArray[Any]]:
        """Return a writable NumPy array for each column.

        A column that has a NULL is a masked array. Text, decimals and nested values are arrays of objects, with `None`
        for NULL. Times that have a zone are given in UTC.
        """
        table = self._all_rows()
        return {name: _numpy_column(table, column) for column, name in enumerate(self._names)}

    def __arrow_c_stream__(self, requested_schema: object | None = None) -> object:
        """Export the rows by the Arrow PyCapsule interface. Every call gives the same rows."""
        return self._all_rows().without_views().__arrow_c_stream__(requested_schema)


class Batch(_Rows):
    """Some consecutive rows of a result, as `Result.batches` yields them."""

    def __init__(self, table: _native.Table) -> None:
        super().__init__(table)
        self._table = table

    def _all_rows(self) -> _native.Table:
        return self._table

    def __len__(self) -> int:
        return len(self._table)

    def __repr__(self) -> str:
        return _preview.preview(self._table, is_whole=True).as_text()

    def _repr_html_(self) -> str:
        return _preview.preview(self._table, is_whole=True).as_html()


class Result(_Rows):
    """The rows of a query, which are computed as they are asked for.

    A result keeps the rows that it has read, so every conversion gives the same ones, even of a random sample. Only
    `batches` forgets them. Closing or dropping a result stops its query.
    """

    def __init__(self, stream: _native.Stream) -> None:
        self._stream = stream
        self._rows = stream.empty()
        super().__init__(self._rows)
        self._is_whole = False
        # The reason why the result cannot be read, once there is one.
        self._failure: Error | None = None
        self._lock = threading.RLock()

    def batches(self, rows: int | None = None) -> Generator[Batch, None, None]:
        """Yield the result in batches without keeping them, so that it need not fit in memory.

        Each batch but the last has exactly `rows` rows, if that is given. The result cannot be read again. Closing or
        dropping the generator stops the query.
        """
        if rows is not None and operator.index(rows) < 1:
            raise InvalidError(f"a batch must have at least one row, and not {rows}")
        with self._reading():
            pending, self._rows = self._rows, self._stream.empty()
            self._failure = InterfaceError("the result has been read by batches(), which does not keep its rows")
        generator = _batches(self._stream, pending, self._is_whole, rows)
        next(generator)
        return generator

    def close(self) -> None:
        """Stop the query and free the rows. Another thread that is waiting for them gets an `InterfaceError`."""
        self._failure = InterfaceError("the result is closed")
        self._stream.close()
        self._rows = self._stream.empty()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        if isinstance(self._failure, InterfaceError):
            return f"<nonesuch.Result: {self._failure}>"
        return self._preview().as_text()

    def _repr_html_(self) -> str | None:
        if isinstance(self._failure, InterfaceError):
            return None
        return self._preview().as_html()

    def _preview(self) -> _preview.Preview:
        rows, is_whole = self._read(_preview.ROWS + 1)
        return _preview.preview(rows, is_whole=is_whole)

    def _all_rows(self) -> _native.Table:
        return self._read(None)[0]

    def _read(self, at_least: int | None) -> tuple[_native.Table, bool]:
        """Return at least this many rows, or all if that is `None`, and whether they are the whole result."""
        with self._reading():
            rows = self._rows
            if not self._is_whole and (at_least is None or len(rows) < at_least):
                try:
                    more = self._stream.read(None if at_least is None else at_least - len(rows))
                    self._rows = rows = rows.followed_by(more)
                    self._is_whole = at_least is None or len(rows) < at_least
                except BaseException as error:
                    # Some rows may be lost, so a later read must fail too, and not return the rest.
                    self._failure = error if isinstance(error, Error) else InterfaceError("the query was interrupted")
                    self._stream.close()
                    raise
                if self._is_whole:
                    self._stream.close()
            # `close` does not take the lock, so it may have emptied the rows meanwhile.
            self._raise_failure()
            return rows, self._is_whole

    @contextmanager
    def _reading(self) -> Iterator[None]:
        self._raise_failure()
        if not self._is_whole:
            # In a forked child, the lock may belong to a thread that no longer exists.
            self._stream.check_process()
        with self._lock:
            self._raise_failure()
            yield

    def _raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure.with_traceback(None)


def _batches(
    stream: _native.Stream, pending: _native.Table, is_whole: bool, size: int | None
) -> Generator[Batch, None, None]:
    """Yield the rows of `pending`, and then those of `stream` unless `pending` is the whole result.

    An empty batch comes first, for the caller to skip. Closing a generator that has not started would not stop the query.
    """
    at_least = size or 1
    try:
        yield Batch(stream.empty())
        while True:
            if not is_whole and len(pending) < at_least:
                pending = pending.followed_by(stream.read(at_least - len(pending)))
                is_whole = len(pending) < at_least
            if len(pending) == 0:
                return
            batch, pending = pending.split(size or len(pending))
            yield Batch(batch)
    finally:
        stream.close()


def as_tuples(table: _native.Table) -> list[tuple[Any, ...]]:
    if not table.names:
        return [()] * len(table)
    return list(zip(*(table.objects(column) for column in range(len(table.names))), strict=True))


def _pandas_column(column: pyarrow.ChunkedArray) -> Any:
    import pandas
    import pyarrow

    # By default, pyarrow turns integers beside a NULL into floats, at any depth, and large ones lose digits.
    if pyarrow.types.is_nested(column.type):
        return column.to_pandas(types_mapper=pandas.ArrowDtype)
    if pyarrow.types.is_dictionary(column.type) and any(chunk.dictionary.null_count for chunk in column.chunks):
        column = column.cast(column.type.value_type)  # A category cannot be NULL.
    if column.null_count and pyarrow.types.is_boolean(column.type):
        return column.to_pandas(types_mapper=lambda _: pandas.BooleanDtype())
    if column.null_count and pyarrow.types.is_integer(column.type):
        name = f"{'UInt' if pyarrow.types.is_unsigned_integer(column.type) else 'Int'}{column.type.bit_width}"
        return column.to_pandas(types_mapper=lambda _: pandas.api.types.pandas_dtype(name))
    return column.to_pandas(date_as_object=False)


def _numpy_column(table: _native.Table, column: int) -> NDArray[Any]:
    import numpy

    copied = table.numpy(column)
    if copied is None:
        return numpy.fromiter(table.objects(column), dtype=object, count=len(table))
    dtype, values, nulls = copied
    array = numpy.frombuffer(values, dtype=dtype)
    return array if nulls is None else numpy.ma.MaskedArray(array, mask=numpy.frombuffer(nulls, dtype=bool))
