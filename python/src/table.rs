//! Record batches that Python holds: a table on its way to the engine, or rows of a result.

use std::sync::Arc;

use nonesuch::arrow::array::{ArrayRef, RecordBatch, RecordBatchIterator, RecordBatchOptions, new_empty_array};
use nonesuch::arrow::datatypes::{Field, Schema, SchemaRef};
use nonesuch::arrow::error::ArrowError;
use nonesuch::arrow::ffi_stream::FFI_ArrowArrayStream;
use nonesuch::arrow::util::display::{ArrayFormatter, FormatOptions};
use pyo3::exceptions::PyIndexError;
use pyo3::prelude::*;
use pyo3::types::{PyCapsule, PyList};

use crate::foreign_stream::STREAM_CAPSULE;
use crate::{errors, export, numpy, objects};

/// An immutable table. It needs no threads, so a forked child can use it.
#[pyclass(frozen, module = "nonesuch._native")]
pub struct Table {
    /// The names and types of the columns. The batches have the same types, but may have other names.
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
}

impl Table {
    /// Returns the table whose columns `convert` makes of these. It gets a column as one array for each batch, or as
    /// one empty array if there is no batch, and must return arrays of the same lengths and of one type.
    ///
    /// The new columns are nullable and have no metadata.
    pub fn map_columns(
        &self,
        py: Python<'_>,
        convert: impl Fn(&Field, Vec<ArrayRef>) -> Result<Vec<ArrayRef>, ArrowError> + Sync,
    ) -> PyResult<Self> {
        let (mut fields, mut columns) = (Vec::new(), Vec::new());
        for (index, field) in self.schema.fields().iter().enumerate() {
            let chunks = py.detach(|| convert(field, self.chunks(index))).map_err(|error| failure(field, error))?;
            fields.push(Field::new(field.name(), chunks[0].data_type().clone(), true));
            columns.push(chunks);
        }

        let schema = Arc::new(Schema::new(fields));
        let batches = self.batches.iter().enumerate().map(|(index, batch)| {
            let arrays = columns.iter().map(|chunks| Arc::clone(&chunks[index])).collect();
            let options =
                RecordBatchOptions::new().with_row_count(Some(batch.num_rows())).with_match_field_names(false);
            RecordBatch::try_new_with_options(Arc::clone(&schema), arrays, &options).map_err(errors::conversion)
        });
        let batches = batches.collect::<PyResult<_>>()?;
        Ok(Self { schema, batches })
    }

    /// Returns the arrays of a column, of which there is at least one.
    fn chunks(&self, column: usize) -> Vec<ArrayRef> {
        if self.batches.is_empty() {
            return vec![new_empty_array(self.schema.field(column).data_type())];
        }
        self.batches.iter().map(|batch| Arc::clone(batch.column(column))).collect()
    }

    fn field(&self, column: usize) -> PyResult<&Field> {
        let field = self.schema.fields().get(column).map(AsRef::as_ref);
        field.ok_or_else(|| PyIndexError::new_err(format!("there is no column {column}")))
    }
}

/// Makes the exception for a column that could not be converted.
fn failure(field: &Field, error: ArrowError) -> PyErr {
    match error {
        ArrowError::CastError(cause) => errors::in_column(field.name(), cause),
        other => errors::in_column(field.name(), other),
    }
}

#[pymethods]
impl Table {
    #[getter]
    fn names(&self) -> Vec<&str> {
        self.schema.fields().iter().map(|field| field.name().as_str()).collect()
    }

    #[getter]
    fn sql_types(&self) -> Vec<String> {
        self.schema.fields().iter().map(|field| nonesuch::sql_type(field.data_type())).collect()
    }

    fn __len__(&self) -> usize {
        self.batches.iter().map(RecordBatch::num_rows).sum()
    }

    /// Returns the rows of this table and then those of `other`, which must come from the same stream.
    fn followed_by(&self, other: &Self) -> Self {
        Self { schema: Arc::clone(&self.schema), batches: [&self.batches[..], &other.batches[..]].concat() }
    }

    /// Returns the first `rows` rows and the rest. No data is copied.
    fn split(&self, mut rows: usize) -> (Self, Self) {
        let (mut head, mut tail) = (Vec::new(), Vec::new());
        for batch in &self.batches {
            let taken = rows.min(batch.num_rows());
            rows -= taken;
            if taken > 0 {
                head.push(batch.slice(0, taken));
            }
            if taken < batch.num_rows() {
                tail.push(batch.slice(taken, batch.num_rows() - taken));
            }
        }
        (
            Self { schema: Arc::clone(&self.schema), batches: head },
            Self { schema: Arc::clone(&self.schema), batches: tail },
        )
    }

    /// Returns the table with plain strings and binaries in place of views.
    fn without_views(&self, py: Python<'_>) -> PyResult<Self> {
        self.map_columns(py, |_, chunks| chunks.iter().map(export::without_views).collect())
    }

    /// Returns the table with durations in place of the columns of intervals.
    fn with_durations(&self, py: Python<'_>) -> PyResult<Self> {
        self.map_columns(py, |_, chunks| chunks.iter().map(export::with_durations).collect())
    }

    /// Returns the table in types that Polars can import.
    fn for_polars(&self, py: Python<'_>) -> PyResult<Self> {
        self.map_columns(py, |_, chunks| chunks.iter().map(export::for_polars).collect())
    }

    /// Returns a column as a list of Python objects.
    fn objects<'py>(&self, py: Python<'py>, column: usize) -> PyResult<Bound<'py, PyList>> {
        let (field, list) = (self.field(column)?, PyList::empty(py));
        for chunk in self.chunks(column) {
            let values =
                objects::convert(py, &chunk).map_err(|error| errors::in_column(field.name(), error.value(py)))?;
            values.into_iter().try_for_each(|value| list.append(value))?;
            py.check_signals()?;
        }
        Ok(list)
    }

    /// Returns a column's memory in NumPy's layout, or `None` if NumPy has no such type.
    fn numpy<'py>(&self, py: Python<'py>, column: usize) -> PyResult<Option<numpy::Column<'py>>> {
        let field = self.field(column)?;
        let chunks: Result<Vec<_>, _> = self.chunks(column).iter().map(numpy::with_native_type).collect();
        numpy::copy(py, &chunks.map_err(|error| failure(field, error))?)
    }

    /// Returns a column as text for display.
    fn text(&self, column: usize) -> PyResult<Vec<String>> {
        let (field, mut cells) = (self.field(column)?, Vec::new());
        let options = FormatOptions::new().with_null("NULL");
        for chunk in self.chunks(column) {
            let formatter = ArrayFormatter::try_new(&chunk, &options).map_err(|error| failure(field, error))?;
            cells.extend((0..chunk.len()).map(|row| formatter.value(row).to_string()));
        }
        Ok(cells)
    }

    /// Exports the table by the Arrow PyCapsule interface, which allows a producer to ignore the requested schema.
    #[pyo3(signature = (requested_schema = None))]
    fn __arrow_c_stream__<'py>(
        &self,
        py: Python<'py>,
        requested_schema: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        drop(requested_schema);
        let reader = RecordBatchIterator::new(self.batches.clone().into_iter().map(Ok), Arc::clone(&self.schema));
        PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(reader)), STREAM_CAPSULE)
    }
}
