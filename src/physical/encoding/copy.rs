//! Copies a column of a table into the rows that a block lists.
//!
//! **Idea.** The engine hands over a long listing as [`Runs`]. Within a run, a column of the prefix repeats one value. A
//! column of the last table is a slice of one array, once that column has been laid out in the order of the positions.
//! So a run is written by a few vector stores, where gathering would load each row by its number.
//!
//! **Cost.** A column is laid out only after as many rows have been gathered as that takes, so a LIMIT does not pay for
//! it.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanBufferBuilder, GenericByteViewArray, PrimitiveArray, UInt32Array,
    downcast_primitive_array,
};
use arrow::buffer::{NullBuffer, ScalarBuffer};
use arrow::compute::take;
use arrow::datatypes::{ArrowNativeType, ArrowPrimitiveType, ByteViewType, DataType, ToByteSlice};
use bytes::Bytes;
use datafusion_common::Result;
use nonesuch_engine::{Buffer, ExecContext, Lease, Rows, Runs, Var, copy_runs, repeat_runs};

/// A column that a block returns for each row of its join.
pub struct ListedColumn {
    values: ArrayRef,
    /// The variable that numbers the rows of the column's table.
    row: Var,
    /// The number of values that have been gathered for runs of positions.
    gathered: AtomicUsize,
    /// The value at each position, or `None` if there was no memory for that.
    by_position: OnceLock<Option<(ArrayRef, Lease)>>,
}

impl ListedColumn {
    pub fn new(values: ArrayRef, row: Var) -> Self {
        Self { values, row, gathered: AtomicUsize::new(0), by_position: OnceLock::new() }
    }

    /// Returns the column's value in each of `rows`.
    pub fn at(&self, rows: &Rows, exec: &ExecContext) -> Result<ArrayRef> {
        let Some(runs) = &rows.runs else {
            return Ok(take(&self.values, &indices(&rows.tuples.column(self.row)?.codes), None)?);
        };
        let copied = match runs.prefixes.column(self.row) {
            Ok(prefixes) => Copier { runs, prefix_rows: Some(&prefixes.codes) }.array(&self.values),
            Err(_) => self.laid_out(runs, exec).and_then(|values| Copier { runs, prefix_rows: None }.array(values)),
        };
        match copied {
            Some(copied) => Ok(copied),
            None => Ok(take(&self.values, &UInt32Array::from(runs.codes(self.row)?), None)?),
        }
    }

    /// Returns the value at each position of `runs`, if laying them out has become worthwhile.
    fn laid_out(&self, runs: &Runs, exec: &ExecContext) -> Option<&ArrayRef> {
        let width = match self.values.data_type() {
            DataType::Utf8View | DataType::BinaryView => size_of::<u128>(),
            other => other.primitive_width()?,
        };
        if self.gathered.fetch_add(runs.len, Relaxed) < runs.values.len {
            return None;
        }
        let lay_out = || {
            let lease = exec.reserve(runs.values.len * width).ok()?;
            Some((take(&self.values, &indices(&runs.values.column(self.row).ok()?.codes), None).ok()?, lease))
        };
        self.by_position.get_or_init(lay_out).as_ref().map(|(values, _)| values)
    }
}

/// Returns `codes` as an array that shares their memory.
pub fn indices(codes: &Arc<Buffer<u32>>) -> UInt32Array {
    UInt32Array::new(shared(codes, |codes| codes), None)
}

/// Returns the `values` of `owner` as a buffer that shares their memory.
pub fn shared<O: Send + Sync + 'static, T: ArrowNativeType>(owner: &Arc<O>, values: fn(&O) -> &[T]) -> ScalarBuffer<T> {
    struct Shared<O, T>(Arc<O>, fn(&O) -> &[T]);
    impl<O, T: ArrowNativeType> AsRef<[u8]> for Shared<O, T> {
        fn as_ref(&self) -> &[u8] {
            self.1(&self.0).to_byte_slice()
        }
    }
    ScalarBuffer::new(Bytes::from_owner(Shared(Arc::clone(owner), values)).into(), 0, values(owner).len())
}

/// Writes one batch of a column.
struct Copier<'a> {
    runs: &'a Runs,
    /// For a column of the prefix, the row that each prefix has in it. Any other column is laid out by position.
    prefix_rows: Option<&'a [u32]>,
}

impl Copier<'_> {
    /// Returns the batch, or `None` if the values of `column` have no fixed width.
    fn array(&self, column: &dyn Array) -> Option<ArrayRef> {
        downcast_primitive_array! {
            column => Some(self.primitives(column)),
            DataType::Utf8View => Some(self.views(column.as_string_view())),
            DataType::BinaryView => Some(self.views(column.as_binary_view())),
            _ => None,
        }
    }

    fn primitives<T: ArrowPrimitiveType>(&self, column: &PrimitiveArray<T>) -> ArrayRef {
        let copied = PrimitiveArray::<T>::new(self.values(column.values()), self.nulls(column));
        Arc::new(copied.with_data_type(column.data_type().clone()))
    }

    #[allow(unsafe_code)]
    fn views<T: ByteViewType>(&self, column: &GenericByteViewArray<T>) -> ArrayRef {
        let (views, buffers) = (self.values(column.views()), column.data_buffers().to_vec());
        // SAFETY: each view is a copy of one in `column`, and has the same buffers. There is one view, and one flag if
        // there are any, for each row. Checking the views again would read all their text for every row.
        Arc::new(unsafe { GenericByteViewArray::<T>::new_unchecked(views, buffers, self.nulls(column)) })
    }

    fn values<T: ArrowNativeType>(&self, values: &[T]) -> ScalarBuffer<T> {
        let Runs { runs, len, .. } = self.runs;
        ScalarBuffer::from(match self.prefix_rows {
            Some(rows) => repeat_runs(runs, *len, |prefix| values[rows[prefix] as usize]),
            None => copy_runs(runs, *len, values),
        })
    }

    fn nulls(&self, column: &dyn Array) -> Option<NullBuffer> {
        let nulls = column.nulls().filter(|nulls| nulls.null_count() > 0)?;
        let mut is_valid = BooleanBufferBuilder::new(self.runs.len);
        for run in &self.runs.runs {
            let (start, len) = (nulls.offset() + run.start as usize, run.len as usize);
            match self.prefix_rows {
                Some(rows) => is_valid.append_n(len, nulls.is_valid(rows[run.prefix as usize] as usize)),
                None => is_valid.append_packed_range(start..start + len, nulls.validity()),
            }
        }
        Some(is_valid.finish().into())
    }
}
