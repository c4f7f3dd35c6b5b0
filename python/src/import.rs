//! Reads a table from another library's Arrow stream, without copying its buffers.
//!
//! The stream is read to its end at once. Many streams can be read only once, and an empty second scan would make
//! NOT EXISTS true of every row.
//!
//! Releasing a foreign buffer may take the GIL, as it does for NumPy's. An engine thread that did so could deadlock,
//! or be killed while the interpreter exits. So a Python object owns the foreign arrays, and the engine gets buffers
//! that hold a reference to that object. When a thread without the GIL drops the last of them, PyO3 puts off the
//! release until Python next calls this module.

#![allow(unsafe_code)]

use std::panic::AssertUnwindSafe;
use std::ptr::NonNull;
use std::sync::Arc;

use nonesuch::arrow::alloc::Allocation;
use nonesuch::arrow::array::{ArrayData, RecordBatch, make_array};
use nonesuch::arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::foreign_stream::ForeignStream;
use crate::table::Table;
use crate::wait::{wait, yield_now};
use crate::{errors, postgres};

/// Longer batches are sliced, because the engine shares a table among its threads a batch at a time.
const MAX_BATCH_ROWS: usize = 1 << 16;

/// Owns the memory of one imported table.
#[pyclass(frozen, module = "nonesuch._native")]
struct Owner {
    _batches: Vec<RecordBatch>,
    _keep_alive: Py<PyAny>,
}

/// Reads the stream in `capsule`. The object `keep_alive` lives for as long as any of the table's buffers.
#[pyfunction]
pub fn import_stream(py: Python<'_>, capsule: &Bound<'_, PyCapsule>, keep_alive: Py<PyAny>) -> PyResult<Table> {
    let mut stream = ForeignStream::open(capsule)?;
    let schema = Arc::clone(&stream.schema);
    let foreign = wait(py, async move {
        let mut batches = Vec::new();
        while let Some(batch) = stream.next_batch()? {
            batches.push(batch);
            yield_now().await;
        }
        Ok::<_, String>(batches)
    })?;
    let foreign = foreign.map_err(errors::conversion)?;

    let owner = Py::new(py, Owner { _batches: foreign.clone(), _keep_alive: keep_alive })?;
    let owner: Arc<dyn Allocation> = Arc::new(AssertUnwindSafe(owner));
    let mut table = Table { schema, batches: foreign }.map_columns(py, |field, chunks| {
        let borrowed = chunks.iter().map(|chunk| make_array(borrow(&chunk.to_data(), &owner))).collect();
        postgres::convert(field, borrowed)
    })?;
    table.batches = table.batches.iter().flat_map(slices).collect();
    Ok(table)
}

/// Returns `data` with buffers that point to the same memory, but hold `owner` in place of the foreign array.
/// `owner` must own `data`.
fn borrow(data: &ArrayData, owner: &Arc<dyn Allocation>) -> ArrayData {
    let borrow_buffer = |buffer: &Buffer| {
        // SAFETY: `owner` keeps the original buffer, and so these bytes, alive.
        unsafe {
            Buffer::from_custom_allocation(NonNull::from(buffer.as_slice()).cast(), buffer.len(), Arc::clone(owner))
        }
    };
    let nulls = data
        .nulls()
        .map(|nulls| NullBuffer::new(BooleanBuffer::new(borrow_buffer(nulls.buffer()), nulls.offset(), nulls.len())));
    let builder = data
        .clone()
        .into_builder()
        .nulls(nulls)
        .buffers(data.buffers().iter().map(borrow_buffer).collect())
        .child_data(data.child_data().iter().map(|child| borrow(child, owner)).collect());
    // SAFETY: The new array has the same type, length, offset and bytes as `data`.
    unsafe { builder.build_unchecked() }
}

fn slices(batch: &RecordBatch) -> impl Iterator<Item = RecordBatch> {
    let rows = batch.num_rows();
    (0..rows).step_by(MAX_BATCH_ROWS).map(move |start| batch.slice(start, MAX_BATCH_ROWS.min(rows - start)))
}
