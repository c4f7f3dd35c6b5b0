//! Prints rows as they come. Nothing here holds more than a screenful, or one batch.

mod delimited;
mod json;
mod table;

use std::borrow::Cow;
use std::io::Write;

use nonesuch::arrow::array::RecordBatch;
use nonesuch::arrow::datatypes::SchemaRef;
use nonesuch::arrow::util::display::{ArrayFormatter, FormatOptions};

use super::failure::Failure;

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

pub struct Style {
    pub format: Format,
    /// Whether the output is a terminal, where tables are cut to fit.
    pub on_screen: bool,
    pub most_rows: usize,
}

impl Default for Style {
    fn default() -> Self {
        Self { format: Format::Table, on_screen: false, most_rows: 40 }
    }
}

pub trait Printer {
    /// Says whether it wants more rows.
    fn batch(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> Result<bool, Failure>;

    /// Whether [`release`](Self::release) would print something.
    fn holds_rows(&self) -> bool {
        false
    }

    /// More rows are slow to come, so it should print those that it has.
    fn release(&mut self, _: &mut dyn Write) -> Result<(), Failure> {
        Ok(())
    }

    fn finish(&mut self, _: &mut dyn Write) -> Result<(), Failure> {
        Ok(())
    }
}

impl Style {
    /// With `sorted`, a table holds all its rows and prints them in order.
    pub fn printer(&self, schema: &SchemaRef, sorted: bool) -> Box<dyn Printer> {
        match self.format {
            _ if schema.fields().is_empty() => Box::new(Silent),
            Format::None => Box::new(Silent),
            Format::Table if schema.metadata().contains_key("nonesuch.text") => Box::new(Lines),
            Format::Table => Box::new(table::Table::new(schema, self, sorted)),
            Format::Csv | Format::Spreadsheet => {
                Box::new(delimited::Delimited::new(schema, self.format == Format::Spreadsheet))
            }
            Format::Json => Box::new(json::Json::default()),
        }
    }
}

struct Silent;

impl Printer for Silent {
    fn batch(&mut self, _: &RecordBatch, _: &mut dyn Write) -> Result<bool, Failure> {
        Ok(true)
    }
}

/// EXPLAIN's text, as it is.
struct Lines;

impl Printer for Lines {
    fn batch(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> Result<bool, Failure> {
        let lines = formatters(batch)?.remove(0);
        (0..batch.num_rows()).try_for_each(|row| writeln!(out, "{}", escaped(&lines.value(row).to_string())))?;
        Ok(true)
    }
}

fn formatters(batch: &RecordBatch) -> Result<Vec<ArrayFormatter<'_>>, Failure> {
    const OPTIONS: FormatOptions = FormatOptions::new().with_null("NULL").with_display_error(false);
    Ok(batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &OPTIONS)).collect::<Result<_, _>>()?)
}

/// `text` with nothing in it that a terminal would obey, or that turns a line round.
pub fn escaped(text: &str) -> Cow<'_, str> {
    let is_active = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(is_active) {
        return text.into();
    }
    text.chars().map(|c| if is_active(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}
