//! Prints rows as they arrive. Outside a recording, no printer keeps more than one batch or 1,000 rows.

mod delimited;
mod json;
mod readable;
mod table;

use std::borrow::Cow;
use std::io::Write;
use std::ops::ControlFlow;

use super::failure::Failure;
use crate::arrow::array::RecordBatch;
use crate::arrow::datatypes::{Schema, SchemaRef};
use crate::arrow::util::display::{ArrayFormatter, FormatOptions};

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    /// Aligned columns
    Table,
    /// A header, then one line for each row; NULL is an empty field
    Csv,
    /// An array of objects
    Json,
    /// CSV whose text cannot run as a formula
    Spreadsheet,
    /// Produce every row, and print none
    None,
}

/// The settings that say how rows are printed.
pub struct Style {
    pub format: Format,
    /// Whether the output is a terminal, where a table is cut to fit and is formatted for people to read.
    pub on_terminal: bool,
    /// How many rows a table on a terminal shows.
    pub max_rows: usize,
}

impl Default for Style {
    fn default() -> Self {
        Self { format: Format::Table, on_terminal: false, max_rows: 40 }
    }
}

/// Prints the result of one statement.
pub trait Printer {
    /// Prints `batch`, or keeps it to print later. Returns `Break` if the printer needs no more rows.
    fn print_batch(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> Result<ControlFlow<()>, Failure>;

    /// Whether [`print_pending_rows`](Self::print_pending_rows) would print something.
    fn has_pending_rows(&self) -> bool {
        false
    }

    /// Prints the rows that were kept for later. The shell calls this when the next batch is slow to come.
    fn print_pending_rows(&mut self, _: &mut dyn Write) -> Result<(), Failure> {
        Ok(())
    }

    /// Prints whatever follows the last row.
    fn finish(&mut self, _: &mut dyn Write) -> Result<(), Failure> {
        Ok(())
    }
}

impl Style {
    /// Returns a printer for the result of `sql`. With `sorts_rows`, a table keeps all its rows and sorts them.
    pub fn printer(&self, sql: &str, schema: &SchemaRef, sorts_rows: bool) -> Box<dyn Printer> {
        match self.format {
            _ if schema.fields().is_empty() => Box::new(Silent),
            Format::None => Box::new(Silent),
            Format::Table if is_plain_text(schema) => Box::new(PlainText),
            Format::Table => Box::new(table::Table::new(sql, schema, self, sorts_rows)),
            Format::Csv | Format::Spreadsheet => {
                Box::new(delimited::Delimited::new(schema, self.format == Format::Spreadsheet))
            }
            Format::Json => Box::new(json::Json::default()),
        }
    }
}

/// Whether a result is lines of text, as that of EXPLAIN is.
pub fn is_plain_text(schema: &Schema) -> bool {
    schema.metadata().contains_key("nonesuch.text")
}

struct Silent;

impl Printer for Silent {
    fn print_batch(&mut self, _: &RecordBatch, _: &mut dyn Write) -> Result<ControlFlow<()>, Failure> {
        Ok(ControlFlow::Continue(()))
    }
}

/// Prints the first column of each row as a line, with no header or border.
struct PlainText;

impl Printer for PlainText {
    fn print_batch(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> Result<ControlFlow<()>, Failure> {
        let lines = formatters(batch)?.remove(0);
        for row in 0..batch.num_rows() {
            writeln!(out, "{}", escaped(&lines.value(row).to_string()))?;
        }
        Ok(ControlFlow::Continue(()))
    }
}

/// Returns a formatter for each column of `batch`.
fn formatters(batch: &RecordBatch) -> Result<Vec<ArrayFormatter<'_>>, Failure> {
    const OPTIONS: FormatOptions = FormatOptions::new().with_null("NULL").with_display_error(false);
    Ok(batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &OPTIONS)).collect::<Result<_, _>>()?)
}

/// Escapes the characters in `text` that would control a terminal, break a line, or reverse the direction of text.
pub fn escaped(text: &str) -> Cow<'_, str> {
    let is_unsafe = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(is_unsafe) {
        return text.into();
    }
    text.chars().map(|c| if is_unsafe(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}
