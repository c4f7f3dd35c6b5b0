//! Reads a table's CSV files once for their types, and again for each scan.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions, new_null_array};
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion_common::Statistics;
use datafusion_common::stats::Precision;
use futures::FutureExt;
use itertools::Itertools;

use super::arrays::{Misfit, array};
use super::columns::{Reading, settle};
use super::evidence::Evidence;
use super::layout::Layout;
use super::options::CsvOptions;
use super::rows::{Piece, Rows, pieces};
use super::survey::{Findings, survey};
use super::text::Fault;
use super::totals::line_of_totals;
use crate::catalog::input::Input;
use crate::catalog::notes::{Notes, TypeConflict, Warning, literal};
use crate::catalog::pieces::{Task, Tasks, each_file};
use crate::catalog::streamed::{Contents, Read};
use crate::error::{Error, Result};

/// One file of the table.
struct Part {
    path: PathBuf,
    layout: Arc<Layout>,
    /// Which of its columns each of the table's is.
    places: HashMap<usize, usize>,
}

/// The columns of all parts, matched by name.
#[derive(Default)]
struct Columns {
    names: Vec<String>,
    evidence: Vec<Evidence>,
}

impl Columns {
    /// Adds a part's columns, and gives [`Part::places`].
    fn add(&mut self, names: &[String], evidence: Vec<Evidence>) -> HashMap<usize, usize> {
        let known: HashMap<String, usize> = self.names.iter().cloned().zip(0..).collect();
        let mut places = HashMap::new();
        for (place, (name, evidence)) in names.iter().zip(evidence).enumerate() {
            let in_other_case = || {
                let is_namesake = |other: &String| other.eq_ignore_ascii_case(name) && !names.contains(other);
                self.names[..known.len()].iter().position(is_namesake).filter(|column| !places.contains_key(column))
            };
            let column = known.get(name).copied().or_else(in_other_case).unwrap_or(self.names.len());
            if column == self.names.len() {
                self.names.push(name.clone());
                self.evidence.push(Evidence::default());
            }
            self.evidence[column].join(evidence);
            places.insert(column, place);
        }
        places
    }
}

pub async fn open(inputs: Vec<Input>, options: &CsvOptions) -> Result<Contents> {
    let paths = inputs.iter().map(|input| input.path.clone()).collect_vec();
    let surveys = inputs.into_iter().enumerate().map(|(part, input)| survey(input, part, options.clone()).boxed());
    let surveys = each_file(surveys.collect()).await?;

    let (mut columns, mut parts, mut notes, mut rows) = (Columns::default(), Vec::new(), Notes::default(), 0);
    for (path, (layout, found)) in paths.iter().zip(surveys) {
        notes.warnings.extend(doubts(path, &layout, &found, options));
        rows += found.rows;
        let known = columns.names.len();
        let places = columns.add(&layout.names, found.columns);
        if known > 0 && places.keys().all(|&column| column >= known) {
            let cause = format!("it shares no column with {}, so they are not parts of one table", paths[0].display());
            return Err(Error::file(path, cause));
        }
        parts.push(Part { path: path.clone(), layout, places });
    }
    notes.warnings.extend(parts.iter().find_map(|part| missing_column(part, &columns.names)));

    let Columns { names, evidence } = columns;
    let has_semicolons = parts.iter().any(|part| part.layout.delimiter == b';');
    let readings = settle(&evidence, &names, &paths, has_semicolons, options)?;
    for (name, (cell, place)) in
        names.iter().zip(&evidence).filter_map(|(name, column)| Some((name, column.culprit()?)))
    {
        let (column, cell, path) = (name.clone(), cell.clone(), paths[place.part].clone());
        notes.culprits.push(TypeConflict { column, cell, path, line: place.line });
    }
    let fields = names.iter().zip(&readings).map(|(name, reading)| Field::new(name, reading.data_type(), true));
    let schema = Arc::new(Schema::new(fields.collect_vec()));
    let column_statistics =
        evidence.iter().zip(&readings).map(|(column, reading)| reading.statistics(column)).collect();
    let statistics =
        Statistics { num_rows: Precision::Inexact(rows), total_byte_size: Precision::Absent, column_statistics };
    let readings: Arc<[Reading]> = readings.into();
    let readers = parts.into_iter().map(|part| reader(part, Arc::clone(&readings))).collect();
    Ok(Contents { schema, statistics: Some(statistics), notes, readers })
}

/// What may have been misread, and that no option has settled.
fn doubts(path: &Path, layout: &Layout, found: &Findings, options: &CsvOptions) -> Vec<Warning> {
    let call = |option: String| format!("read_csv({}, {option})", literal(path));
    let comment = layout.comment.map(|(line, below)| {
        let (reading, other) = if layout.header_line == line {
            ("is read as the header, but may be a comment", format!("{below} if it is a comment"))
        } else {
            ("is skipped as a comment, but may be the header", format!("{line} if it is the header"))
        };
        let call = call(format!("header_line => {}", layout.header_line));
        Warning::new(path, line, format!("this line {reading}. Settle it with {call}, or {other}"))
    });
    let not_data = |line: u64, doubt: &str, option: &str| {
        let call = call(format!("{option} => 1"));
        Warning::new(path, line, format!("{doubt}, but is read as data. Leave it out with {call}, or keep it with 0"))
    };
    let units = layout.units.map(|line| not_data(line, "the first row looks like units", "unit_rows"));
    let totals = line_of_totals(found).filter(|_| options.footer_rows.is_none());
    let totals = totals.map(|line| not_data(line, "the last row looks like totals", "footer_rows"));
    [comment, units, totals].into_iter().flatten().collect()
}

fn missing_column(part: &Part, names: &[String]) -> Option<Warning> {
    let name = &names[(0..names.len()).find(|column| !part.places.contains_key(column))?];
    let message = format!("other parts have a column {name} and this one has none, so it is NULL in these rows");
    Some(Warning::new(&part.path, part.layout.header_line.max(1), message))
}

fn reader(part: Part, readings: Arc<[Reading]>) -> Read {
    let part = Arc::new(part);
    Arc::new(move |columns: &[usize], schema: &SchemaRef, batch_size: usize| {
        let pieces = pieces(&Input::new(&part.path), &part.layout).map_err(|fault| fault.in_file(&part.path))?;
        let columns = columns.iter().map(|column| (part.places.get(column).copied(), readings[*column].clone()));
        let scan = Arc::new(Scan {
            part: Arc::clone(&part),
            columns: columns.collect(),
            schema: Arc::clone(schema),
            batch_size,
        });
        let tasks = pieces.map(move |piece| -> Task<Vec<RecordBatch>> {
            let scan = Arc::clone(&scan);
            Box::new(move || scan.batches(&piece.map_err(|fault| fault.in_file(&scan.part.path))?))
        });
        Ok(Box::new(tasks) as Tasks<_>)
    })
}

struct Scan {
    part: Arc<Part>,
    /// Each one's place in the file, if it is there.
    columns: Vec<(Option<usize>, Reading)>,
    schema: SchemaRef,
    batch_size: usize,
}

impl Scan {
    fn batches(&self, piece: &Piece) -> Result<Vec<RecordBatch>> {
        let in_file = |fault: Fault| fault.in_file(&self.part.path);
        let (mut rows, mut batches) = (Rows::new(piece, &self.part.layout), Vec::new());
        while rows.advance(self.batch_size.max(1)).map_err(in_file)? {
            let len = rows.lines.len();
            let arrays = self.columns.iter().map(|(place, reading)| match place {
                Some(place) => array(&rows, *place, reading),
                None => Ok(new_null_array(&reading.data_type(), len)),
            });
            let changed = |Misfit(line)| in_file(Fault::at(line, "the file changed while it was being read"));
            let arrays = arrays.try_collect().map_err(changed)?;
            let options = RecordBatchOptions::new().with_row_count(Some(len));
            batches.push(RecordBatch::try_new_with_options(Arc::clone(&self.schema), arrays, &options)?);
        }
        Ok(batches)
    }
}
