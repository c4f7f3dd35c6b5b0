"""Chooses the SQL type of each parameter. The engine gets typed values, which never become part of the SQL text."""

import datetime
import decimal
import numbers
import sys
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from nonesuch._errors import ConversionError, InvalidError

# A value is bytes, a list of values, or the name of an Arrow type with text that Arrow parses as that type.
Parameter: TypeAlias = "bytes | tuple[str, str] | list[Parameter]"

_NULL = ("Null", "")
_MAX_DIGITS = 76


def encode_all(parameters: Iterable[object]) -> list[Parameter]:
    """Encode the parameters of one statement for the native module."""
    if isinstance(parameters, str | bytes | Mapping | set | frozenset) or not isinstance(parameters, Iterable):
        raise InvalidError(f"parameters must be a list or a tuple, and not {type(parameters).__name__}")
    encoded = []
    for number, value in enumerate(parameters, start=1):
        try:
            encoded.append(_encode(value))
        except (TypeError, ValueError) as error:
            raise ConversionError(f"parameter {number}: {error}") from None
    return encoded


def _encode(value: object) -> Parameter:
    numpy, pandas = sys.modules.get("numpy"), sys.modules.get("pandas")
    if value is None or (pandas and (value is pandas.NA or value is pandas.NaT)):
        return _NULL
    if numpy and isinstance(value, numpy.generic | numpy.ndarray):
        return _encode_numpy(value)

    match value:
        case bool():
            return "Boolean", str(value)
        case int() if -(2**63) <= value < 2**63:
            return "Int64", str(int(value))
        case int() | decimal.Decimal():
            return _encode_decimal(decimal.Decimal(value))
        case float():
            return "Float64", repr(float(value))
        case str():
            return "Utf8", value
        case bytes() | bytearray() | memoryview():
            return bytes(value)
        case datetime.datetime():
            return _encode_datetime(value)
        case datetime.date():
            return "Date32", value.isoformat()
        case datetime.time() if value.tzinfo is None:
            return "Time64(ns)", value.isoformat()
        case datetime.timedelta():
            return _encode_timedelta(
                value // datetime.timedelta(microseconds=1) * 1000 + getattr(value, "nanoseconds", 0)
            )
        case list() | tuple():
            return _encode_list(value)
    raise TypeError(f"SQL has no type for {value!r}")


def _encode_numpy(value: Any) -> Parameter:
    if value.ndim > 0:
        return _encode_list(list(value))
    # For times in nanoseconds, `item` would return a plain integer.
    if value.dtype.kind in "Mm" and isinstance(value.item(), int):
        if value.dtype.name == "datetime64[ns]":
            return "Timestamp(ns)", str(value)
        if value.dtype.name == "timedelta64[ns]":
            return _encode_timedelta(value.item())
    elif type(value.item()) is not type(value):
        return _encode(value.item())
    raise TypeError(f"SQL has no type for {value!r}")


def _encode_decimal(value: decimal.Decimal) -> Parameter:
    _, digits, exponent = value.as_tuple()
    if not value.is_finite():
        raise ValueError(f"a decimal cannot be {value}")
    scale = max(-int(exponent), 0)
    precision = max(len(digits) + int(exponent) + scale, scale)
    if precision > _MAX_DIGITS:
        raise ValueError(f"it has {precision} digits, and a decimal has at most {_MAX_DIGITS}")
    return f"Decimal{128 if precision <= 38 else 256}({precision}, {scale})", f"{value:f}"


def _encode_datetime(value: datetime.datetime) -> Parameter:
    # Only pandas' subclass has nanoseconds. That unit is not the default, because it ends at the year 2262.
    unit = "ns" if getattr(value, "nanosecond", 0) else "us"
    if value.utcoffset() is None:
        return f"Timestamp({unit})", value.isoformat()
    return f'Timestamp({unit}, "+00:00")', value.astimezone(datetime.timezone.utc).isoformat()


def _encode_timedelta(nanoseconds: int) -> Parameter:
    sign = "-" if nanoseconds < 0 else ""
    days, rest = divmod(abs(nanoseconds), 86_400 * 10**9)
    return "Interval(MonthDayNano)", f"{sign}{days} days {sign}{rest} nanoseconds"


def _encode_list(items: list[object] | tuple[object, ...]) -> Parameter:
    encoded = [_encode(item) for item in items]
    kinds = {_kind(item) for item, parameter in zip(items, encoded, strict=True) if parameter != _NULL}
    if len(kinds) > 1:
        raise ValueError(f"the list mixes {' and '.join(sorted(kinds))}")
    return encoded


def _kind(value: object) -> str:
    """Name the group of types that `value` can share a list with."""
    if isinstance(value, numbers.Number) and not isinstance(value, bool):
        return "number"
    return "str" if isinstance(value, str) else type(value).__name__
