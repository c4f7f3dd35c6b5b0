//! Makes one table of one or more JSON files, and scans it.
//!
//! Each member of the records is a column. If the records are not objects, the table has the one column `json`.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use futures::{FutureExt, TryStreamExt};
use itertools::Itertools;

use super::arrays::{MemberValues, Values, array, next_value};
use super::records::{next_record, record_chunks};
use super::scanner::Scanner;
use super::shape::{Remarks, Shape};
use crate::catalog::chunks::{Chunk, Task, Tasks, blocking, each_file, in_order};
use crate::catalog::input::Input;
use crate::catalog::names::unique_names;
use crate::catalog::notes::{Doubt, Fault, Notes};
use crate::catalog::options::ReadOptions;
use crate::catalog::streamed::{Contents, FileReader};
use crate::catalog::text::{Charset, check_text, read_in_any_encoding};
use crate::catalog::types::convert;
use crate::error::Result;

const ONLY_COLUMN: &str = "json";

/// A file, and how to get at its records.
#[derive(Clone)]
struct Part {
    input: Input,
    charset: Charset,
    skip: u64,
}

impl Part {
    /// Returns a task for each chunk of the file, which calls `work` with a scanner of the chunk.
    fn tasks<T: 'static>(
        &self,
        work: impl Fn(Scanner) -> std::result::Result<T, Fault> + Send + Sync + 'static,
    ) -> Result<Tasks<T>> {
        let chunks = record_chunks(&self.input, self.charset, self.skip).map_err(|fault| self.input.error(fault))?;
        let run = move |chunk: Chunk| {
            check_text(&chunk.text)?;
            work(Scanner::new(str::from_utf8(&chunk.text).map_err(Fault::new)?, chunk.first_line))
        };
        let shared = Arc::new((self.input.clone(), run));
        Ok(Box::new(chunks.map(move |chunk| -> Task<T> {
            let shared = Arc::clone(&shared);
            Box::new(move || chunk.and_then(&shared.1).map_err(|fault| shared.0.error(fault)))
        })))
    }
}

/// The shapes of the records that are objects, and of those that are not.
#[derive(Default)]
struct RecordShapes {
    objects: Shape,
    others: Shape,
}

impl RecordShapes {
    fn of(mut scanner: Scanner, part: usize) -> std::result::Result<Self, Fault> {
        let mut shapes = Self::default();
        while next_record(&mut scanner)? {
            let shape = if scanner.peek() == Some(b'{') { &mut shapes.objects } else { &mut shapes.others };
            shape.observe(&mut scanner, part)?;
        }
        Ok(shapes)
    }

    fn merge(&mut self, later: Self) {
        self.objects.merge(later.objects);
        self.others.merge(later.others);
    }
}

async fn survey(input: Input, options: ReadOptions) -> Result<((Part, RecordShapes), Option<Doubt>)> {
    let read = |charset| survey_part(Part { input: input.clone(), charset, skip: options.skip.unwrap_or(0) });
    read_in_any_encoding(&input, options.encoding(), read).await
}

async fn survey_part(part: Part) -> Result<(Part, RecordShapes)> {
    let (own, number) = (part.clone(), part.input.part);
    let tasks = blocking(&part.input.path, move || own.tasks(move |scanner| RecordShapes::of(scanner, number))).await?;
    let (mut shapes, mut chunks) = (RecordShapes::default(), in_order(&part.input.path, tasks));
    while let Some(later) = chunks.try_next().await? {
        shapes.merge(later);
    }
    Ok((Part { input: part.input.for_scans(), charset: part.charset, skip: part.skip }, shapes))
}

pub async fn open(inputs: Vec<Input>, options: &ReadOptions) -> Result<Contents> {
    let surveys = inputs.iter().map(|input| survey(input.clone(), options.clone()).boxed());
    let (mut shapes, mut parts, mut notes) = (RecordShapes::default(), Vec::new(), Notes::default());
    for ((part, later), doubt) in each_file(surveys.collect()).await? {
        if let Some(doubt) = doubt {
            notes.warn(part.input.warning(doubt));
        }
        shapes.merge(later);
        parts.push(part);
    }

    let mut found = match (shapes.objects.columns(), shapes.others.first()) {
        (columns, None) => columns.unwrap_or_default(),
        (None, Some(_)) => {
            let mut remarks = Remarks::new();
            let data_type = shapes.others.data_type(ONLY_COLUMN, &mut remarks);
            vec![(ONLY_COLUMN.into(), data_type, remarks)]
        }
        (Some(_), Some(place)) => {
            return Err(inputs[place.part].error(Fault::at(place.line, "this record is not an object, as others are")));
        }
    };
    // The option `columns` picks members by name. One that no record has is NULL.
    if options.names_all_columns {
        found = options.names.iter().map(|name| (name.clone(), DataType::Null, Remarks::new())).collect();
    }
    let invalid = |why| inputs[0].error(Fault::new(why));
    let mut names = unique_names(found.iter().map(|(key, ..)| key.as_str()));
    options.rename(&mut names).map_err(invalid)?;
    let declared = options.declared_types(&names).map_err(invalid)?;

    let (mut fields, mut columns) = (Vec::new(), Vec::new());
    for ((name, declared), (key, detected, remarks)) in names.into_iter().zip(declared).zip(found) {
        if declared.is_none() {
            for (place, remark) in remarks {
                let warning = inputs[place.part].warning(Doubt::new(place.line, remark));
                notes.explain_text(&name, warning.to_string());
                notes.warn_about(&name, warning);
            }
        }
        columns.push(Column { key, read_as: if declared.is_some() { DataType::Utf8 } else { detected.clone() } });
        fields.push(Field::new(name, declared.unwrap_or(detected), true));
    }
    let (columns, are_objects) = (Arc::<[Column]>::from(columns), shapes.others.first().is_none());
    let readers = parts.into_iter().map(|part| reader(part, Arc::clone(&columns), are_objects)).collect();
    Ok(Contents { schema: Arc::new(Schema::new(fields)), statistics: None, notes, readers })
}

#[derive(Clone)]
struct Column {
    /// The name of the member in the records.
    key: String,
    /// A column whose type is declared is read as text, and then cast.
    read_as: DataType,
}

fn reader(part: Part, columns: Arc<[Column]>, are_objects: bool) -> FileReader {
    Arc::new(move |indices: &[usize], schema: &SchemaRef, batch_size: usize| {
        let columns = indices.iter().map(|&index| columns[index].clone()).collect();
        let scan = Scan { columns, schema: Arc::clone(schema), batch_size: batch_size.max(1), are_objects };
        part.tasks(move |mut scanner| std::iter::from_fn(|| scan.next_batch(&mut scanner).transpose()).collect())
    })
}

/// The scan of some columns of one file.
struct Scan {
    columns: Vec<Column>,
    schema: SchemaRef,
    batch_size: usize,
    are_objects: bool,
}

impl Scan {
    fn next_batch(&self, scanner: &mut Scanner) -> std::result::Result<Option<RecordBatch>, Fault> {
        let mut members = MemberValues::new(self.columns.iter().map(|column| column.key.as_str()));
        let mut lines = Vec::new();
        while lines.len() < self.batch_size && next_record(scanner)? {
            lines.push(scanner.line);
            if self.are_objects {
                members.read(scanner)?;
            } else {
                let value = next_value(scanner)?;
                members.columns.iter_mut().for_each(|only| only.push(value));
            }
        }
        if lines.is_empty() {
            return Ok(None);
        }

        let arrays = members.columns.iter().enumerate().map(|(index, values)| self.array(index, values, &lines));
        let options = RecordBatchOptions::new().with_row_count(Some(lines.len()));
        let batch = RecordBatch::try_new_with_options(Arc::clone(&self.schema), arrays.try_collect()?, &options);
        batch.map(Some).map_err(Fault::new)
    }

    fn array(&self, index: usize, values: &Values, lines: &[u64]) -> std::result::Result<ArrayRef, Fault> {
        let (read, field) = (array(values, &self.columns[index].read_as)?, self.schema.field(index));
        if read.data_type() == field.data_type() {
            return Ok(read);
        }
        convert(&read, field.data_type(), field.name()).map_err(|(row, why)| Fault::at(lines[row], why))
    }
}
