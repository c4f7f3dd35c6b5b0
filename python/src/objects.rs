//! Converts an Arrow array to Python objects, so that tuples need no pyarrow.

use std::fmt::Display;

use chrono::{Datelike, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta};
use nonesuch::arrow::array::{Array, ArrayRef, AsArray, MapArray, StructArray};
use nonesuch::arrow::compute::{cast, take};
use nonesuch::arrow::datatypes::{DataType, Date32Type, Field, Float64Type, Int64Type, TimeUnit, UInt64Type};
use nonesuch::arrow::error::ArrowError;
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList};

use crate::export::{cast_exactly, with_durations};

type Objects<'py> = Vec<Bound<'py, PyAny>>;

fn failure(cause: impl Display) -> PyErr {
    PyValueError::new_err(cause.to_string())
}

fn arrow_failure(error: ArrowError) -> PyErr {
    match error {
        ArrowError::CastError(cause) => failure(cause),
        other => failure(other),
    }
}

/// Returns one object for each row, with `None` for NULL.
pub fn convert<'py>(py: Python<'py>, array: &ArrayRef) -> PyResult<Objects<'py>> {
    use DataType::*;
    let widen = |data_type: DataType| cast_exactly(array, &data_type).map_err(arrow_failure);
    match array.data_type() {
        Null => Ok(vec![py.None().into_bound(py); array.len()]),
        Boolean => collect(py, array.as_boolean().iter(), Ok),
        UInt64 => collect(py, array.as_primitive::<UInt64Type>().iter(), Ok),
        integer if integer.is_integer() => collect(py, widen(Int64)?.as_primitive::<Int64Type>().iter(), Ok),
        Float16 | Float32 | Float64 => collect(py, widen(Float64)?.as_primitive::<Float64Type>().iter(), Ok),
        Decimal32(..) | Decimal64(..) | Decimal128(..) | Decimal256(..) => {
            let decimal = py.import("decimal")?.getattr("Decimal")?;
            collect(py, widen(LargeUtf8)?.as_string::<i64>().iter(), |text| decimal.call1((text,)))
        }
        Utf8View => collect(py, array.as_string_view().iter(), Ok),
        Utf8 | LargeUtf8 => collect(py, widen(LargeUtf8)?.as_string::<i64>().iter(), Ok),
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => {
            collect(py, widen(LargeBinary)?.as_binary::<i64>().iter(), Ok)
        }
        Date32 | Date64 => collect(py, widen(Date32)?.as_primitive::<Date32Type>().iter(), |days| {
            Ok(since_epoch(TimeDelta::days(days.into()))?.date())
        }),
        Time32(unit) | Time64(unit) => durations(py, array, *unit, |elapsed| Ok(NaiveTime::MIN + elapsed)),
        Timestamp(unit, None) => durations(py, array, *unit, since_epoch),
        Timestamp(unit, Some(zone)) => {
            let zone = time_zone(py, zone)?;
            durations(py, array, *unit, |elapsed| {
                since_epoch(elapsed)?.and_utc().into_pyobject(py)?.call_method1("astimezone", (&zone,))
            })
        }
        Duration(unit) => durations(py, array, *unit, Ok),
        Interval(_) => convert(py, &with_durations(array).map_err(arrow_failure)?),
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) | FixedSizeList(item, _) => {
            let lists = widen(LargeList(Field::new_list_field(item.data_type().clone(), true).into()))?;
            collect(py, lists.as_list::<i64>().iter(), |items| PyList::new(py, convert(py, &items)?))
        }
        Struct(_) => structs(py, array.as_struct()),
        Map(..) => maps(py, array.as_map()),
        Dictionary(..) => {
            let dictionary = array.as_any_dictionary();
            convert(py, &take(dictionary.values(), dictionary.keys(), None).map_err(arrow_failure)?)
        }
        other => Err(failure(format_args!("the type {} has no Python value", nonesuch::sql_type(other)))),
    }
}

/// Converts each value that is not NULL with `convert`, and then to a Python object.
fn collect<'py, T, U: IntoPyObject<'py>>(
    py: Python<'py>,
    values: impl Iterator<Item = Option<T>>,
    convert: impl Fn(T) -> PyResult<U>,
) -> PyResult<Objects<'py>> {
    values.map(|value| value.map(&convert).transpose()?.into_bound_py_any(py)).collect()
}

/// Converts an array whose values are counts of `unit`. Python's types end at microseconds, so the rest is dropped.
fn durations<'py, U: IntoPyObject<'py>>(
    py: Python<'py>,
    array: &ArrayRef,
    unit: TimeUnit,
    convert: impl Fn(TimeDelta) -> PyResult<U>,
) -> PyResult<Objects<'py>> {
    let storage = if matches!(array.data_type(), DataType::Time32(_)) { DataType::Int32 } else { DataType::Int64 };
    let counts = cast(array, &storage).and_then(|counts| cast(&counts, &DataType::Int64)).map_err(arrow_failure)?;
    collect(py, counts.as_primitive::<Int64Type>().iter(), |count| {
        let elapsed = match unit {
            TimeUnit::Second => TimeDelta::try_seconds(count),
            TimeUnit::Millisecond => TimeDelta::try_milliseconds(count),
            TimeUnit::Microsecond => Some(TimeDelta::microseconds(count)),
            TimeUnit::Nanosecond => Some(TimeDelta::nanoseconds(count)),
        };
        convert(elapsed.ok_or_else(|| failure("a value is beyond the range of Python's times"))?)
    })
}

fn since_epoch(elapsed: TimeDelta) -> PyResult<NaiveDateTime> {
    let epoch = NaiveDate::default().and_time(NaiveTime::MIN);
    match epoch.checked_add_signed(elapsed) {
        Some(time) if (1..=9999).contains(&time.year()) => Ok(time),
        _ => Err(failure("a date is outside Python's years 1 to 9999; cast it to text")),
    }
}

/// Returns the `tzinfo` for one of Arrow's zones, which is an offset such as `+02:00` or a name.
fn time_zone<'py>(py: Python<'py>, zone: &str) -> PyResult<Bound<'py, PyAny>> {
    if zone == "UTC" {
        return chrono::Utc.into_bound_py_any(py);
    }
    // Arrow allows an offset without minutes, and chrono does not.
    match zone.parse::<chrono::FixedOffset>().or_else(|_| format!("{zone}:00").parse()) {
        Ok(offset) => offset.into_bound_py_any(py),
        Err(_) => py.import("zoneinfo")?.call_method1("ZoneInfo", (zone,)),
    }
}

fn structs<'py>(py: Python<'py>, array: &StructArray) -> PyResult<Objects<'py>> {
    let members = array.columns().iter().map(|member| convert(py, member)).collect::<PyResult<Vec<_>>>()?;
    let rows = (0..array.len()).map(|row| if array.is_null(row) { None } else { Some(row) });
    collect(py, rows, |row| {
        let dictionary = PyDict::new(py);
        for (field, values) in array.fields().iter().zip(&members) {
            dictionary.set_item(field.name(), &values[row])?;
        }
        Ok(dictionary)
    })
}

fn maps<'py>(py: Python<'py>, array: &MapArray) -> PyResult<Objects<'py>> {
    collect(py, array.iter(), |entries| {
        let dictionary = PyDict::new(py);
        for (key, value) in convert(py, entries.column(0))?.into_iter().zip(convert(py, entries.column(1))?) {
            dictionary.set_item(key, value)?;
        }
        Ok(dictionary)
    })
}
