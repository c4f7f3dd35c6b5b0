//! Undoes, as data comes in, the encodings that Arrow's kernels get wrong.
//!
//! - A run-end array is decoded, since `take` loses its NULLs.
//! - A dictionary's keys get at least 32 bits, since concatenating batches also concatenates their dictionaries.
//! - A key that points at a NULL becomes NULL itself, since casts and counts look only at the keys.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt64Array, make_array};
use arrow::compute::{cast, take};
use arrow::datatypes::{DataType, FieldRef, Int16Type, Int32Type, Int64Type, RunEndIndexType, Schema, SchemaRef};
use arrow::error::ArrowError;
use itertools::Itertools;

use crate::error::Result;

/// Returns `schema` with the types that its columns have once their encodings are undone.
pub fn plain_schema(schema: &Schema) -> SchemaRef {
    let fields = schema.fields().iter().map(|field| {
        // A column of either encoding can say that it has no NULLs, and have them among its values.
        let hides_nulls = matches!(field.data_type(), DataType::Dictionary(..) | DataType::RunEndEncoded(..));
        Arc::unwrap_or_clone(plain_field(field)).with_nullable(field.is_nullable() || hides_nulls)
    });
    Arc::new(Schema::new_with_metadata(fields.collect_vec(), schema.metadata().clone()))
}

/// Undoes the encodings in `batch`. `schema` must be what [`plain_schema`] returns for the batch's own.
pub fn plain_batch(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let columns = batch.columns().iter().map(plain).try_collect()?;
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows())).with_match_field_names(false);
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?)
}

fn plain_field(field: &FieldRef) -> FieldRef {
    Arc::new(field.as_ref().clone().with_data_type(plain_type(field.data_type())))
}

fn plain_type(data_type: &DataType) -> DataType {
    match data_type {
        DataType::RunEndEncoded(_, values) => plain_type(values.data_type()),
        DataType::Dictionary(keys, values) => {
            let keys = if keys.primitive_width() < Some(4) { Box::new(DataType::Int32) } else { keys.clone() };
            DataType::Dictionary(keys, Box::new(plain_type(values)))
        }
        DataType::List(item) => DataType::List(plain_field(item)),
        DataType::LargeList(item) => DataType::LargeList(plain_field(item)),
        DataType::ListView(item) => DataType::ListView(plain_field(item)),
        DataType::LargeListView(item) => DataType::LargeListView(plain_field(item)),
        DataType::FixedSizeList(item, len) => DataType::FixedSizeList(plain_field(item), *len),
        DataType::Map(entry, is_sorted) => DataType::Map(plain_field(entry), *is_sorted),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(plain_field).collect()),
        DataType::Union(fields, mode) => {
            DataType::Union(fields.iter().map(|(id, field)| (id, plain_field(field))).collect(), *mode)
        }
        other => other.clone(),
    }
}

/// Undoes the encodings in `array` and in the arrays nested in it. An array that has none is not copied.
fn plain(array: &ArrayRef) -> std::result::Result<ArrayRef, ArrowError> {
    let target = plain_type(array.data_type());
    let data = match (array.data_type(), &target) {
        (DataType::RunEndEncoded(ends, _), _) => {
            return match ends.data_type() {
                DataType::Int16 => decoded::<Int16Type>(array),
                DataType::Int32 => decoded::<Int32Type>(array),
                _ => decoded::<Int64Type>(array),
            };
        }
        (own, DataType::Dictionary(key_type, _)) => {
            let dictionary = array.as_any_dictionary();
            if *own == target && dictionary.values().logical_null_count() == 0 {
                return Ok(Arc::clone(array));
            }
            let keys = cast(dictionary.keys(), key_type)?.to_data().into_builder().nulls(array.logical_nulls());
            keys.child_data(vec![plain(dictionary.values())?.to_data()])
        }
        _ => {
            let data = array.to_data();
            let old = data.child_data().iter().cloned().map(make_array).collect_vec();
            let new: Vec<_> = old.iter().map(plain).try_collect()?;
            if old.iter().zip(&new).all(|(old, new)| Arc::ptr_eq(old, new)) {
                return Ok(Arc::clone(array));
            }
            data.into_builder().child_data(new.iter().map(|child| child.to_data()).collect())
        }
    };
    data.data_type(target).build().map(make_array)
}

/// Expands a run-end array to one value for each row.
fn decoded<R: RunEndIndexType>(array: &ArrayRef) -> std::result::Result<ArrayRef, ArrowError> {
    let runs = array.as_run::<R>();
    let indices = runs.get_physical_indices(&(0..runs.len() as u64).collect_vec())?;
    take(&plain(runs.values())?, &UInt64Array::from_iter_values(indices.into_iter().map(|index| index as u64)), None)
}
