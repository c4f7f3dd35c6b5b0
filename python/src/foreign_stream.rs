//! Reads another library's stream through the Arrow C stream interface.
//!
//! Arrow's own `ArrowArrayStreamReader` does not name a column that it cannot read, panics on an error without a
//! message, and refuses Polars' columns of the null type.

#![allow(unsafe_code)]

use std::ffi::CStr;
use std::sync::Arc;

use nonesuch::arrow::array::{Array, RecordBatch, RecordBatchOptions, StructArray};
use nonesuch::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use nonesuch::arrow::ffi::{FFI_ArrowArray, FFI_ArrowSchema, from_ffi_and_data_type};
use nonesuch::arrow::ffi_stream::FFI_ArrowArrayStream;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::errors;

pub const STREAM_CAPSULE: &CStr = c"arrow_array_stream";

/// A stream that has not been released.
pub struct ForeignStream {
    stream: FFI_ArrowArrayStream,
    layout: FFI_ArrowSchema,
    pub schema: SchemaRef,
}

impl ForeignStream {
    /// Takes the stream out of `capsule`, and reads its schema.
    pub fn open(capsule: &Bound<'_, PyCapsule>) -> PyResult<Self> {
        let pointer = capsule.pointer_checked(Some(STREAM_CAPSULE))?;
        // SAFETY: By the Arrow PyCapsule interface, a capsule of this name holds an `ArrowArrayStream`. This moves the
        // stream out and leaves a released one, which the capsule's destructor ignores.
        let mut stream = unsafe { FFI_ArrowArrayStream::from_raw(pointer.as_ptr().cast()) };
        let (Some(get_schema), Some(_)) = (stream.get_schema, stream.release) else {
            return Err(errors::conversion("the stream has already been read"));
        };

        let mut layout = FFI_ArrowSchema::empty();
        // SAFETY: The stream has not been released, and `layout` is free for the producer to fill.
        if capsule.py().detach(|| unsafe { get_schema(&mut stream, &mut layout) }) != 0 {
            return Err(errors::conversion(last_error(&mut stream)));
        }
        if layout.format() != "+s" {
            return Err(errors::conversion("it is a single column, and not a table"));
        }
        let fields = layout.children().map(|column| {
            Field::try_from(column).map_err(|error| {
                let name = column.name().unwrap_or_default();
                errors::in_column(name, format_args!("its type is not supported ({error})"))
            })
        });
        let schema = Arc::new(Schema::new(fields.collect::<PyResult<Vec<_>>>()?));
        Ok(Self { stream, layout, schema })
    }

    /// Reads the next batch, or returns `None` at the end. This may block, so the caller must release the GIL.
    pub fn next_batch(&mut self) -> Result<Option<RecordBatch>, String> {
        let get_next = self.stream.get_next.ok_or("the stream cannot give batches")?;
        let mut array = FFI_ArrowArray::empty();
        // SAFETY: The stream has not been released, and `array` is free for the producer to fill.
        if unsafe { get_next(&mut self.stream, &mut array) } != 0 {
            return Err(last_error(&mut self.stream));
        }
        if array.is_released() {
            return Ok(None);
        }

        // SAFETY: The producer has promised a valid array of the stream's schema.
        let data = unsafe {
            drop_buffers_of_nulls(&mut array, &self.layout);
            from_ffi_and_data_type(array, DataType::Struct(self.schema.fields().clone()))
        };
        let rows = StructArray::from(data.map_err(|error| error.to_string())?);
        if rows.null_count() > 0 {
            return Err("a whole row is NULL, so this is a column of structs and not a table".into());
        }
        let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
        let batch = RecordBatch::try_new_with_options(Arc::clone(&self.schema), rows.into_parts().1, &options);
        batch.map(Some).map_err(|error| error.to_string())
    }
}

/// Describes the error that the last call on `stream` returned. The stream must not have been released.
fn last_error(stream: &mut FFI_ArrowArrayStream) -> String {
    // SAFETY: The callback returns a null pointer, or a C string that lives until the next call on the stream.
    let message = stream.get_last_error.and_then(|get_last_error| unsafe {
        let message = get_last_error(stream);
        if message.is_null() { None } else { Some(CStr::from_ptr(message).to_string_lossy().into_owned()) }
    });
    format!("the stream failed: {}", message.as_deref().unwrap_or("it gave no reason"))
}

/// Polars gives an array of the null type one unused buffer, where the specification has none. This hides it.
///
/// # Safety
///
/// The child pointers of `array` must be valid, at every depth.
unsafe fn drop_buffers_of_nulls(array: &mut FFI_ArrowArray, layout: &FFI_ArrowSchema) {
    if layout.format() == "n" {
        array.n_buffers = 0;
    }
    for (index, child) in layout.children().enumerate().take(array.num_children()) {
        // SAFETY: `index` is less than the number of children, and the consumer has sole use of them.
        unsafe { drop_buffers_of_nulls(&mut **array.children.add(index), child) };
    }
}
