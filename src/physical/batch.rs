//! Small tools for Arrow's batches and columns.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, NullBufferBuilder, RecordBatch, RecordBatchOptions, make_array, new_null_array,
};
use arrow::compute::concat;
use arrow::datatypes::{ArrowNativeType, DataType, SchemaRef};
use datafusion_common::Result;
use datafusion_common::hash_utils::{RandomState, create_hashes};
use nonesuch_engine::parallel;
use nonesuch_engine::{self as engine, ExecContext, Lease, MAX_ROWS, MORSEL};

use super::footprint::Footprint;
use crate::functions::cast;

const MAX_VIEW_BUFFERS: usize = 128;
const ROWS_PER_VIEW_BUFFER: usize = 1024;

/// Maps each column of `batch` to one of `len` rows. The result has that many rows even if it has no columns.
pub fn with_columns(
    batch: &RecordBatch,
    len: usize,
    column: impl Fn(&ArrayRef) -> Result<ArrayRef>,
) -> Result<RecordBatch> {
    batch_of(batch.schema(), batch.columns().iter().map(column).collect::<Result<_>>()?, len)
}

/// Builds a batch of `len` rows, which may have no columns.
pub fn batch_of(schema: SchemaRef, columns: Vec<ArrayRef>, len: usize) -> Result<RecordBatch> {
    Ok(RecordBatch::try_new_with_options(schema, columns, &RecordBatchOptions::new().with_row_count(Some(len)))?)
}

/// Counts the rows in `batches`, and fails if they are too many for one table.
pub fn row_count<'a>(batches: impl IntoIterator<Item = &'a RecordBatch>) -> Result<usize> {
    match batches.into_iter().map(RecordBatch::num_rows).sum() {
        len @ ..=MAX_ROWS => Ok(len),
        _ => Err(engine::Error::TooManyRows.into()),
    }
}

/// Concatenates `parts` into one batch, and reserves its memory.
pub fn concatenated<'a>(
    schema: &SchemaRef,
    parts: impl Iterator<Item = &'a RecordBatch>,
    exec: &ExecContext,
) -> Result<(RecordBatch, Lease)> {
    let parts: Vec<_> = parts.collect();
    let len = row_count(parts.iter().copied())?;
    let column = |i: usize| match parts.as_slice() {
        [] => Ok(new_null_array(schema.field(i).data_type(), 0)),
        _ => joined_column(&parts.iter().map(|part| Arc::clone(part.column(i))).collect::<Vec<_>>(), exec),
    };
    let batch = batch_of(Arc::clone(schema), parallel::try_map(0..schema.fields().len(), column)?, len)?;
    hold(&batch, exec).map(|lease| (batch, lease))
}

/// Concatenates `parts`, of which there must be at least one.
pub fn joined_column(parts: &[ArrayRef], exec: &ExecContext) -> Result<ArrayRef> {
    if let [only] = parts {
        return Ok(with_few_buffers(Arc::clone(only)));
    }
    let is_large = parts.iter().map(|part| part.len()).sum::<usize>() > MORSEL;
    if is_large && parallel::threads() > 1 && parts.iter().all(|part| part.data_type() == parts[0].data_type()) {
        match parts[0].data_type().primitive_width() {
            Some(4) => return concat_in_parallel(parts, u32::from_ne_bytes, exec),
            Some(8) => return concat_in_parallel(parts, u64::from_ne_bytes, exec),
            Some(16) => return concat_in_parallel(parts, i128::from_ne_bytes, exec),
            _ => {}
        }
    }
    Ok(with_few_buffers(concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<_>>())?))
}

/// Copies the text of a view column into new buffers, if it has many buffers in all or for its number of rows.
///
/// Concatenating view columns concatenates their lists of buffers, and every `take` copies the whole list. So without
/// this, the list would grow by a factor at each of several stacked operators.
fn with_few_buffers(column: ArrayRef) -> ArrayRef {
    let most = MAX_VIEW_BUFFERS.min(1 + column.len() / ROWS_PER_VIEW_BUFFER);
    match (column.as_string_view_opt(), column.as_binary_view_opt()) {
        (Some(text), _) if text.data_buffers().len() > most => Arc::new(text.gc()),
        (_, Some(bytes)) if bytes.data_buffers().len() > most => Arc::new(bytes.gc()),
        _ => column,
    }
}

/// Like Arrow's `concat`, which uses one core, for any type whose values are `WIDTH` bytes.
fn concat_in_parallel<const WIDTH: usize, T: ArrowNativeType>(
    parts: &[ArrayRef],
    word: impl Fn([u8; WIDTH]) -> T + Sync,
    exec: &ExecContext,
) -> Result<ArrayRef> {
    let parts: Vec<ArrayData> = parts.iter().map(|part| part.to_data()).collect();
    let len = parts.iter().map(ArrayData::len).sum();
    let (mut nulls, mut slices) = (NullBufferBuilder::new(len), Vec::new());
    for part in &parts {
        match part.nulls() {
            Some(own) => nulls.append_buffer(own),
            None => nulls.append_n_non_nulls(part.len()),
        }
        slices.push(&part.buffers()[0].as_chunks().0[part.offset()..][..part.len()]);
    }
    let values = exec.concat_with(&slices, |&bytes| word(bytes))?.into_vec();
    let column = ArrayData::builder(parts[0].data_type().clone()).len(len).nulls(nulls.finish());
    Ok(make_array(column.add_buffer(values.into()).build()?))
}

/// Hashes each value, in the same way in every process. Values of one type that SQL calls equal have one hash, and so
/// have all NULLs.
pub fn hashes(values: &ArrayRef) -> Result<Vec<u64>> {
    let mut hashes = vec![0; values.len()];
    create_hashes([values], &RandomState::default(), &mut hashes)?;
    Ok(hashes)
}

/// Returns `batch` under `schema`, which must have the same types.
pub fn conformed(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    batch_of(Arc::clone(schema), batch.columns().to_vec(), batch.num_rows())
}

/// Casts the columns of `batch` to those of `schema`, and drops any further columns.
pub fn cast_batch(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let columns = batch.columns().iter().zip(schema.fields()).map(|(column, field)| cast(column, field.data_type()));
    batch_of(Arc::clone(schema), columns.collect::<Result<_>>()?, batch.num_rows())
}

/// Returns the memory of `column`, counting only its own part of any buffer that it shares.
pub fn column_bytes(column: &ArrayRef) -> Result<usize> {
    Footprint::default().array(column)
}

/// Whether rows taken from `column` keep all of its bytes alive.
pub fn is_pinned_by_take(column: &ArrayRef) -> bool {
    fn shares(data: &ArrayData) -> bool {
        use DataType::{BinaryView, Dictionary, LargeListView, ListView, Utf8View};
        matches!(data.data_type(), Utf8View | BinaryView | Dictionary(..) | ListView(_) | LargeListView(_))
            || data.child_data().iter().any(shares)
    }
    shares(&column.to_data())
}

/// Reserves the memory of `batch` until the lease is dropped.
pub fn hold(batch: &RecordBatch, exec: &ExecContext) -> Result<Lease> {
    Ok(exec.hold(Footprint::default().add(batch)?)?)
}

#[cfg(test)]
mod tests {
    use arrow::array::{Int32Array, StringViewArray};

    use super::*;

    #[test]
    fn a_short_column_of_text_has_one_buffer_however_it_came() {
        let part = |i| Arc::new(StringViewArray::from(vec![format!("too long to be inline {i}")])) as ArrayRef;
        let parts: Vec<_> = (0..50).map(part).collect();
        let scattered = concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<_>>()).unwrap();
        assert_eq!(scattered.as_string_view().data_buffers().len(), 50);
        for parts in [&parts[..], std::slice::from_ref(&scattered)] {
            let joined = joined_column(parts, &ExecContext::unlimited(1)).unwrap();
            assert_eq!((&joined, joined.as_string_view().data_buffers().len()), (&scattered, 1));
        }
    }

    #[test]
    fn columns_joined_on_all_cores_equal_arrows() {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
        let with_nulls: Int32Array = (0..70_000).map(|i| (i % 7 != 0).then_some(i - 99)).collect();
        let without = Int32Array::from_iter_values(0..1000);
        for data_type in [DataType::Date32, DataType::Float64, DataType::Decimal128(20, 3)] {
            let [with_nulls, without] = [&with_nulls, &without].map(|column| cast(column, &data_type).unwrap());
            let parts = [without.slice(5, 901), with_nulls.slice(3, 69_000), without.slice(9, 0), without.slice(0, 2)];
            let wanted = concat(&parts.each_ref().map(AsRef::as_ref)).unwrap();
            assert_eq!(&pool.install(|| joined_column(&parts, &ExecContext::unlimited(1))).unwrap(), &wanted);
        }
    }
}
