//! Small tools for Arrow's batches and columns.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, new_null_array};
use datafusion::arrow::compute::concat;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;

use crate::engine::{self, Lease, MAX_ROWS, Meter};
use crate::parallel;

const MOST_VIEW_BUFFERS: usize = 128;

/// A batch of `len` rows like `batch`, even if it has no columns.
pub fn with_columns(
    batch: &RecordBatch,
    len: usize,
    column: impl Fn(&ArrayRef) -> Result<ArrayRef>,
) -> Result<RecordBatch> {
    batch_of(batch.schema(), batch.columns().iter().map(column).collect::<Result<_>>()?, len)
}

pub fn batch_of(schema: SchemaRef, columns: Vec<ArrayRef>, len: usize) -> Result<RecordBatch> {
    Ok(RecordBatch::try_new_with_options(schema, columns, &RecordBatchOptions::new().with_row_count(Some(len)))?)
}

/// `parts` as one batch, with its memory reserved.
pub fn concatenated<'a>(
    schema: &SchemaRef,
    parts: impl Iterator<Item = &'a RecordBatch>,
    meter: &Meter,
) -> Result<(RecordBatch, Lease)> {
    let parts: Vec<_> = parts.collect();
    let len = parts.iter().map(|part| part.num_rows()).sum();
    if len > MAX_ROWS {
        return Err(engine::Error::TooManyRows.into());
    }
    let column = |i: usize| match parts.as_slice() {
        [] => Ok(new_null_array(schema.field(i).data_type(), 0)),
        _ => joined_column(&parts.iter().map(|part| Arc::clone(part.column(i))).collect::<Vec<_>>()),
    };
    let batch = batch_of(Arc::clone(schema), parallel::try_map(0..schema.fields().len(), column)?, len)?;
    hold(&batch, meter).map(|lease| (batch, lease))
}

/// `parts`, at least one, end to end.
pub fn joined_column(parts: &[ArrayRef]) -> Result<ArrayRef> {
    if let [only] = parts {
        return Ok(Arc::clone(only));
    }
    let column = concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
    // Concatenating views adds up their lists of buffers, and every `take` copies the whole list.
    // Through stacked operators that multiplies, so a long list is replaced by a copy of the bytes.
    Ok(match (column.as_string_view_opt(), column.as_binary_view_opt()) {
        (Some(text), _) if text.data_buffers().len() > MOST_VIEW_BUFFERS => Arc::new(text.gc()),
        (_, Some(bytes)) if bytes.data_buffers().len() > MOST_VIEW_BUFFERS => Arc::new(bytes.gc()),
        _ => column,
    })
}

/// The memory of `batch`, counting only its own part of any buffer that it shares.
pub fn batch_bytes(batch: &RecordBatch) -> Result<usize> {
    let bytes = |column: &ArrayRef| match column.as_string_view_opt() {
        Some(text) => {
            Ok(size_of::<u128>() * text.len() + text.total_buffer_bytes_used().min(text.get_buffer_memory_size()))
        }
        None => column.to_data().get_slice_memory_size(),
    };
    Ok(batch.columns().iter().map(bytes).sum::<Result<_, _>>()?)
}

pub fn hold(batch: &RecordBatch, meter: &Meter) -> Result<Lease> {
    Ok(meter.hold(batch_bytes(batch)?)?)
}
