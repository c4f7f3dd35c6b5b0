//! Measures how much memory batches take.

use std::collections::HashSet;

use arrow::array::{Array, ArrayData, AsArray, GenericByteViewArray, OffsetSizeTrait, RecordBatch, make_array};
use arrow::datatypes::{ByteViewType, DataType};
use datafusion_common::Result;
use nonesuch_engine::{ExecContext, Lease};

/// Measures batches that are held together. Each batch counts only for its own part of a buffer that it shares, and a
/// dictionary counts only for the first batch that has it.
#[derive(Default)]
pub struct Footprint {
    /// The address and length of the values of each dictionary that has been counted.
    dictionaries: HashSet<(usize, usize)>,
}

impl Footprint {
    /// Returns the bytes that `batch` adds to those before it.
    pub fn add(&mut self, batch: &RecordBatch) -> Result<usize> {
        batch.columns().iter().map(|column| self.array(column)).sum()
    }

    /// Reserves the bytes that `batch` adds, and returns it with that lease.
    pub fn hold(&mut self, batch: RecordBatch, exec: &ExecContext) -> Result<(RecordBatch, Lease)> {
        let lease = exec.hold(self.add(&batch)?)?;
        Ok((batch, lease))
    }

    /// Returns the bytes that `array` adds to what has been counted.
    pub fn array(&mut self, array: &dyn Array) -> Result<usize> {
        Ok(match array.data_type() {
            DataType::Utf8View => view_bytes(array.as_string_view()),
            DataType::BinaryView => view_bytes(array.as_binary_view()),
            DataType::Dictionary(..) => {
                let (keys, values) = (array.as_any_dictionary().keys(), array.as_any_dictionary().values());
                let is_new = self.dictionaries.insert((address(&values.to_data()), values.len()));
                self.array(keys)? + if is_new { self.array(values)? } else { 0 }
            }
            DataType::List(_) => self.list_bytes(array.as_list::<i32>().offsets(), array.as_list::<i32>().values())?,
            DataType::LargeList(_) => {
                self.list_bytes(array.as_list::<i64>().offsets(), array.as_list::<i64>().values())?
            }
            DataType::Map(..) => self.list_bytes(array.as_map().offsets(), array.as_map().entries())?,
            _ => {
                let data = array.to_data();
                if data.child_data().is_empty() {
                    return Ok(data.get_slice_memory_size()?);
                }
                let children = data.child_data().iter().map(|child| self.array(&make_array(child.clone())));
                data.buffers().iter().map(|buffer| buffer.len()).sum::<usize>() + children.sum::<Result<usize>>()?
            }
        })
    }

    /// Returns the bytes of a list column's `offsets`, and of the `items` that those cover.
    fn list_bytes<O: OffsetSizeTrait>(&mut self, offsets: &[O], items: &dyn Array) -> Result<usize> {
        let (start, end) = (offsets[0].as_usize(), offsets[offsets.len() - 1].as_usize());
        Ok(size_of_val(offsets) + self.array(&items.slice(start, end - start))?)
    }
}

/// Returns the bytes of the views of `array` and of the text that they point to. Views may overlap, so that text counts
/// for no more than the buffers that hold it.
fn view_bytes<T: ByteViewType>(array: &GenericByteViewArray<T>) -> usize {
    size_of::<u128>() * array.len() + array.total_buffer_bytes_used().min(array.get_buffer_memory_size())
}

/// Returns the address of the first buffer in `data`, which identifies a dictionary's values.
fn address(data: &ArrayData) -> usize {
    match (data.buffers().first(), data.child_data().first()) {
        (Some(buffer), _) => buffer.as_ptr().addr(),
        (None, child) => child.map_or(0, address),
    }
}
