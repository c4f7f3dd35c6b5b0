//! Combines one or more CSV files into a table, and scans it.
//!
//! Each file is a *part* of the table. Its [`Survey`] is what a first pass over it found: its layout, and the evidence
//! for the type of each column.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions, new_null_array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion_common::Statistics;
use datafusion_common::stats::Precision;
use futures::FutureExt;
use itertools::Itertools;

use super::arrays::array;
use super::columns::{Conventions, Parser, Reading};
use super::evidence::Evidence;
use super::layout::Layout;
use super::rows::{Rows, data_chunks};
use super::survey::{Survey, survey_file};
use crate::catalog::chunks::{Chunk, Task, Tasks, each_file};
use crate::catalog::input::Input;
use crate::catalog::names::match_letter_case;
use crate::catalog::notes::{Doubt, Fault, Notes, shortened};
use crate::catalog::options::ReadOptions;
use crate::catalog::streamed::{Contents, FileReader};
use crate::error::Result;

/// The files of a table tend to have the same warnings, so warnings are reported for at most this many files.
const MAX_PARTS_WITH_WARNINGS: usize = 5;

/// One file of the table.
struct Part {
    input: Input,
    layout: Arc<Layout>,
    /// For each of the table's columns that the file has, its index in the file.
    columns: HashMap<usize, usize>,
}

/// The columns of all parts, matched by name.
#[derive(Default)]
struct Columns {
    names: Vec<String>,
    evidence: Vec<Evidence>,
}

impl Columns {
    /// Adds the columns of one more file.
    fn add(&mut self, survey: Survey, options: &ReadOptions) -> Result<Part> {
        let Survey { input, layout, findings, empty_columns, .. } = survey;
        let all = layout.names.iter().cloned().zip(findings.columns.into_iter().enumerate());
        let (mut names, own): (Vec<_>, Vec<_>) =
            all.filter(|(_, (index, _))| empty_columns.binary_search(index).is_err()).unzip();
        options.rename(&mut names).map_err(|why| input.error(Fault::new(why)))?;
        match_letter_case(&mut names, &self.names);

        let known: HashMap<String, usize> = self.names.iter().cloned().zip(0..).collect();
        if !known.is_empty() && !names.iter().any(|name| known.contains_key(name)) {
            let cause = "it shares no column with the files before it, so they are not parts of one table";
            return Err(input.error(Fault::new(cause)));
        }
        let mut columns = HashMap::new();
        for (name, (index_in_file, evidence)) in names.into_iter().zip(own) {
            let column = known.get(&name).copied().unwrap_or(self.names.len());
            if column == self.names.len() {
                self.names.push(name);
                self.evidence.push(Evidence::default());
            }
            self.evidence[column].merge(evidence);
            columns.insert(column, index_in_file);
        }
        Ok(Part { input, layout, columns })
    }
}

pub async fn open(inputs: Vec<Input>, options: &ReadOptions) -> Result<Contents> {
    let surveys = inputs.iter().map(|input| survey_file(input.clone(), options.clone()).boxed());
    table_of(&inputs, each_file(surveys.collect()).await?, options)
}

/// Makes a table of `inputs`. An empty file has no survey. Some programs write such a file for a part that has no rows.
pub fn table_of(inputs: &[Input], surveys: Vec<Option<Survey>>, options: &ReadOptions) -> Result<Contents> {
    let mut notes = file_warnings(&surveys);
    let rows = surveys.iter().flatten().map(|survey| survey.findings.rows).sum();
    let mut columns = Columns::default();
    let parts: Vec<_> = surveys
        .into_iter()
        .map(|survey| survey.map(|survey| columns.add(survey, options)).transpose())
        .try_collect()?;
    let Some(first) = parts.iter().flatten().next() else {
        let line = options.skip.unwrap_or(0).saturating_add(1);
        return Err(inputs[0].error(Fault::at(line, "there is no header: the file is empty from here on")));
    };

    let Columns { names, evidence } = columns;
    let declared = options.declared_types(&names).map_err(|why| first.input.error(Fault::new(why)))?;
    let conventions = Conventions::new(&evidence, &first.layout.dialect.delimiter, options);
    let mut readings = Vec::new();
    for (index, ((name, column), declared)) in names.iter().zip(&evidence).zip(declared).enumerate() {
        let (reading, mut doubts) = conventions.choose(name, column, declared);
        if let Some(part) = parts.iter().flatten().find(|part| !part.columns.contains_key(&index)) {
            let message =
                format!("other parts have a column {name} and this one has none, so it is NULL in these rows");
            doubts.push((part.input.part, Doubt::new(1, message)));
        }
        note_column(&mut notes, inputs, name, column, &reading, doubts);
        readings.push(reading);
    }

    let fields = names.iter().zip(&readings).map(|(name, reading)| Field::new(name, reading.data_type.clone(), true));
    let schema = Arc::new(Schema::new(fields.collect_vec()));
    let column_statistics =
        readings.iter().zip(&evidence).map(|(reading, column)| reading.statistics(column)).collect();
    let statistics =
        Statistics { num_rows: Precision::Inexact(rows), total_byte_size: Precision::Absent, column_statistics };
    let readings: Arc<[Reading]> = readings.into();
    let readers = parts.into_iter().map(|part| reader(part, Arc::clone(&readings))).collect();
    Ok(Contents { schema, statistics: Some(statistics), notes, readers })
}

/// Returns the warnings that concern whole files.
fn file_warnings(surveys: &[Option<Survey>]) -> Notes {
    let mut notes = Notes::default();
    let doubtful = surveys.iter().flatten().filter(|survey| !survey.doubts.is_empty()).collect_vec();
    for survey in doubtful.iter().take(MAX_PARTS_WITH_WARNINGS) {
        for doubt in &survey.doubts {
            notes.warn(survey.input.warning(doubt.clone()));
        }
    }
    if let Some(next) = doubtful.get(MAX_PARTS_WITH_WARNINGS) {
        let count = doubtful.len() - MAX_PARTS_WITH_WARNINGS;
        let message = format!("more files have warnings, {count} from this one on. Read a file alone to see its own");
        notes.warn(next.input.warning(Doubt::new(1, message)));
    }
    notes
}

/// Records the warnings about one column and, if it is text but looks like something else, the reason.
fn note_column(
    notes: &mut Notes,
    inputs: &[Input],
    name: &str,
    column: &Evidence,
    reading: &Reading,
    doubts: Vec<(usize, Doubt)>,
) {
    let is_text = reading.parser == Parser::Text && reading.data_type == DataType::Utf8View;
    for (part, doubt) in doubts {
        let warning = inputs[part].warning(doubt);
        if is_text && !column.is_text() {
            notes.explain_text(name, warning.to_string());
        }
        notes.warn_about(name, warning);
    }
    if is_text && let Some(witness) = column.cell_that_made_text() {
        let (cell, line, path) =
            (shortened(&witness.cell), witness.place.line, inputs[witness.place.part].path.display());
        let reason = format!("The column {name} is text because of '{cell}' on line {line} of {path}.");
        notes.explain_text(
            name,
            format!("{reason} Correct the cell, make it NULL with the option null, or use TRY_CAST"),
        );
    }
}

fn reader(part: Option<Part>, readings: Arc<[Reading]>) -> FileReader {
    let part = part.map(Arc::new);
    Arc::new(move |columns: &[usize], schema: &SchemaRef, batch_size: usize| {
        let Some(part) = &part else { return Ok(Box::new(std::iter::empty()) as Tasks<_>) };
        let chunks = data_chunks(&part.input, Arc::clone(&part.layout)).map_err(|fault| part.input.error(fault))?;
        let columns = columns.iter().map(|column| (part.columns.get(column).copied(), readings[*column].clone()));
        let scan = Arc::new(Scan {
            part: Arc::clone(part),
            columns: columns.collect(),
            schema: Arc::clone(schema),
            batch_size,
        });
        Ok(Box::new(chunks.map(move |data| -> Task<Vec<RecordBatch>> {
            let scan = Arc::clone(&scan);
            Box::new(move || {
                data.and_then(|data| scan.batches(&data.chunk)).map_err(|fault| scan.part.input.error(fault))
            })
        })))
    })
}

/// The scan of some columns of one file.
struct Scan {
    part: Arc<Part>,
    /// Each column's index in the file, if it is there, and how to read it.
    columns: Vec<(Option<usize>, Reading)>,
    schema: SchemaRef,
    batch_size: usize,
}

impl Scan {
    fn batches(&self, chunk: &Chunk) -> std::result::Result<Vec<RecordBatch>, Fault> {
        let (mut rows, mut batches) = (Rows::new(chunk, &self.part.layout), Vec::new());
        while rows.advance(self.batch_size.max(1))? {
            let len = rows.lines.len();
            let arrays = self.columns.iter().zip(self.schema.fields()).map(|((index, reading), field)| match index {
                Some(index) => array(&rows, *index, field.name(), reading),
                None => Ok(new_null_array(&reading.data_type, len)),
            });
            let options = RecordBatchOptions::new().with_row_count(Some(len));
            let batch = RecordBatch::try_new_with_options(Arc::clone(&self.schema), arrays.try_collect()?, &options);
            batches.push(batch.map_err(Fault::new)?);
        }
        Ok(batches)
    }
}
