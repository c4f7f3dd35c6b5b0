"""Reads the caller's tables. No library is imported here unless the caller has passed one of its objects."""

import datetime
import sys
import weakref
from collections.abc import Iterator
from typing import Any, Protocol, TypeAlias

from nonesuch import _native
from nonesuch._errors import ConversionError


class ArrowStream(Protocol):
    """An object that exports the Arrow PyCapsule interface for streams."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


class DataFrame(Protocol):
    """A frame of pandas or Polars. This is named apart because their type stubs may leave out the Arrow interface."""

    @property
    def dtypes(self) -> Any: ...


TableLike: TypeAlias = ArrowStream | DataFrame

# A reader yields its rows once. Read again, it would look like an empty table, and everything would look missing.
_used_readers: weakref.WeakValueDictionary[int, object] = weakref.WeakValueDictionary()


def read_table(name: str, source: TableLike) -> _native.Table:
    """Read all of `source`. Errors call it `name`."""
    try:
        table = _read(source)
        for column in table.names:
            if table.names.count(column) > 1:
                raise ConversionError(f"two columns are named '{column}'")
    except ConversionError as error:
        raise ConversionError(f"table '{name}': {error}") from error.__cause__
    return table


def _read(source: Any) -> _native.Table:
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if pandas and isinstance(source, pandas.DataFrame):
        return _read_pandas(source)
    if polars and isinstance(source, polars.DataFrame | polars.LazyFrame):
        return _read_polars(source)
    if not hasattr(source, "__arrow_c_stream__"):
        raise ConversionError(f"expected a pandas, Polars or Arrow table, but got {type(source).__name__}")
    if isinstance(source, Iterator) or hasattr(source, "read_next_batch"):
        _claim_reader(source)
    return _native.import_stream(source.__arrow_c_stream__(), None)


def _claim_reader(reader: object) -> None:
    if id(reader) in _used_readers:
        raise ConversionError("this reader has already been read; register it once, and use that table's name")
    try:
        _used_readers[id(reader)] = reader
    except TypeError:
        pass  # The reader's class does not allow weak references.


def _read_polars(frame: Any) -> _native.Table:
    import polars

    if isinstance(frame, polars.LazyFrame):
        frame = frame.collect()
    for name, dtype in frame.schema.items():
        if dtype == polars.Object:
            # Polars would export the objects' addresses.
            raise ConversionError(f"column '{name}': it holds Python objects")
        if str(dtype) in ("Int128", "UInt128"):
            try:
                frame = frame.with_columns(frame[name].cast(polars.Decimal(38, 0)))
            except polars.exceptions.PolarsError as error:
                raise ConversionError(f"column '{name}': an integer has more than 38 digits") from error
    return _native.import_stream(frame.__arrow_c_stream__(), None)


def _read_pandas(frame: Any) -> _native.Table:
    import pandas

    try:
        import pyarrow
    except ImportError as error:
        raise ImportError("reading a pandas frame needs pyarrow: pip install pyarrow") from error

    # Arrow shares the frame's memory. Under copy-on-write, a shallow copy that is kept alive makes pandas copy a
    # column before the caller changes it. Before pandas 3, only a deep copy is safe.
    snapshot = frame.copy(deep=int(pandas.__version__.split(".")[0]) < 3)

    # A named index is data, as after `set_index("user")`. An unnamed one is left over from sorting or filtering.
    levels = [(level, name) for level, name in enumerate(snapshot.index.names) if name is not None]
    columns = [(name, snapshot.index.get_level_values(level)) for level, name in levels if name not in snapshot.columns]
    columns += snapshot.items()

    if len(snapshot) == 0 and all(values.dtype == "float64" for _, values in columns):
        # This is what `DataFrame({"user": [], "item": []})` makes. Its columns must compare with text too.
        arrays = [pyarrow.nulls(0) for _ in columns]
    else:
        arrays = [_pandas_column(str(name), values) for name, values in columns]
    table = pyarrow.Table.from_arrays(arrays, names=[str(name) for name, _ in columns])
    return _native.import_stream(table.__arrow_c_stream__(), snapshot)


def _pandas_column(name: str, values: Any) -> Any:
    import pandas
    import pyarrow

    if values.dtype == object:
        # pyarrow converts some mixtures silently. After a date, for example, it drops the time from a datetime.
        objects = values[pandas.notna(values)].to_numpy()
        kinds = {_kind(cls) for cls in set(map(type, objects))}
        if kinds == {"datetime"}:
            kinds = {"times with a zone" if value.tzinfo else "times without a zone" for value in objects}
        if len(kinds) > 1:
            raise ConversionError(f"column '{name}': it mixes {' and '.join(sorted(kinds))}")
    try:
        return pyarrow.array(values, from_pandas=True)
    except (pyarrow.ArrowException, OverflowError, TypeError, ValueError) as error:
        raise ConversionError(f"column '{name}': {error}") from error


def _kind(cls: type) -> str:
    """Name the group of types that `cls` can share a column with."""
    import numpy

    groups: dict[str, tuple[type, ...]] = {
        "bool": (bool, numpy.bool_),
        "number": (int, float, numpy.number),
        "str": (str,),
        "datetime": (datetime.datetime,),
        "timedelta": (datetime.timedelta,),
        "list": (list, tuple, numpy.ndarray),
    }
    return next((name for name, members in groups.items() if issubclass(cls, members)), cls.__name__)
