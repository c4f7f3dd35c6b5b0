//! Copies a column into memory that `numpy.frombuffer` can adopt, so that neither pyarrow nor NumPy's C API is needed.

use std::sync::Arc;

use nonesuch::arrow::array::{Array, ArrayRef, AsArray};
use nonesuch::arrow::datatypes::{DataType, TimeUnit};
use nonesuch::arrow::error::ArrowError;
use pyo3::prelude::*;
use pyo3::types::PyByteArray;

use crate::export::{cast_exactly, with_durations};

/// NumPy's name for the type, the values, and one byte for each row that is 1 for NULL, if any row is NULL.
pub type Column<'py> = (String, Bound<'py, PyByteArray>, Option<Bound<'py, PyByteArray>>);

/// Decodes a dictionary, and makes durations of intervals.
pub fn with_native_type(array: &ArrayRef) -> Result<ArrayRef, ArrowError> {
    match array.data_type() {
        DataType::Dictionary(_, values) if dtype(values).is_some() => cast_exactly(array, values),
        DataType::Interval(_) => with_durations(array),
        _ => Ok(Arc::clone(array)),
    }
}

/// Returns NumPy's name for the type, and the bytes that a value takes there.
fn dtype(data_type: &DataType) -> Option<(String, usize)> {
    let unit = |unit: &TimeUnit| match unit {
        TimeUnit::Second => "s",
        TimeUnit::Millisecond => "ms",
        TimeUnit::Microsecond => "us",
        TimeUnit::Nanosecond => "ns",
    };
    let width = data_type.primitive_width();
    match data_type {
        DataType::Boolean => Some(("bool".into(), 1)),
        DataType::Date32 => Some(("datetime64[D]".into(), 8)),
        DataType::Date64 => Some(("datetime64[ms]".into(), 8)),
        DataType::Timestamp(time_unit, _) => Some((format!("datetime64[{}]", unit(time_unit)), 8)),
        DataType::Duration(time_unit) => Some((format!("timedelta64[{}]", unit(time_unit)), 8)),
        _ if data_type.is_signed_integer() => width.map(|width| (format!("i{width}"), width)),
        _ if data_type.is_unsigned_integer() => width.map(|width| (format!("u{width}"), width)),
        _ if data_type.is_floating() => width.map(|width| (format!("f{width}"), width)),
        _ => None,
    }
}

/// Copies `chunks`, of which there must be at least one. Returns `None` if NumPy has no such type.
pub fn copy<'py>(py: Python<'py>, chunks: &[ArrayRef]) -> PyResult<Option<Column<'py>>> {
    let Some((name, width)) = dtype(chunks[0].data_type()) else { return Ok(None) };
    let values = fill(py, chunks, width, write_values)?;
    let has_nulls = chunks.iter().any(|chunk| chunk.null_count() > 0);
    let mask = if has_nulls { Some(fill(py, chunks, 1, write_mask)?) } else { None };
    Ok(Some((name, values, mask)))
}

/// Makes an array of `width` bytes for each row, and lets `write` fill each chunk's part of it.
fn fill<'py>(
    py: Python<'py>,
    chunks: &[ArrayRef],
    width: usize,
    write: fn(&ArrayRef, &mut [u8]),
) -> PyResult<Bound<'py, PyByteArray>> {
    let rows: usize = chunks.iter().map(Array::len).sum();
    PyByteArray::new_with(py, rows * width, |mut unwritten| {
        for chunk in chunks {
            let (part, rest) = unwritten.split_at_mut(chunk.len() * width);
            write(chunk, part);
            unwritten = rest;
        }
        Ok(())
    })
}

fn write_values(chunk: &ArrayRef, target: &mut [u8]) {
    let data = chunk.to_data();
    match chunk.data_type() {
        DataType::Boolean => {
            for (byte, value) in target.iter_mut().zip(chunk.as_boolean().values()) {
                *byte = value.into();
            }
        }
        DataType::Date32 => {
            for (bytes, &day) in target.chunks_exact_mut(8).zip(data.buffer::<i32>(0)) {
                bytes.copy_from_slice(&i64::from(day).to_ne_bytes());
            }
        }
        // A primitive array has no offset of its own, since slicing it slices its buffer.
        _ => target.copy_from_slice(&data.buffers()[0][..target.len()]),
    }
}

fn write_mask(chunk: &ArrayRef, target: &mut [u8]) {
    for (row, byte) in target.iter_mut().enumerate() {
        *byte = chunk.is_null(row).into();
    }
}
