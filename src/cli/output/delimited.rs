//! Prints CSV, either plain or made safe for spreadsheets.

use std::io::Write;
use std::ops::ControlFlow;

use super::{Printer, formatters};
use crate::arrow::array::{Array, RecordBatch};
use crate::arrow::datatypes::SchemaRef;
use crate::cli::failure::Failure;

pub struct Delimited {
    /// The columns, until the header has been printed.
    pending_header: Option<SchemaRef>,
    /// Whether text that a spreadsheet would run as a formula gets a `'` in front.
    escapes_formulas: bool,
}

impl Delimited {
    pub fn new(schema: &SchemaRef, escapes_formulas: bool) -> Self {
        Self { pending_header: Some(schema.clone()), escapes_formulas }
    }

    fn print_header_once(&mut self, out: &mut dyn Write) -> Result<(), Failure> {
        let Some(schema) = self.pending_header.take() else { return Ok(()) };
        let mut line = String::new();
        for field in schema.fields() {
            push_field(&mut line, field.name(), self.escapes_formulas);
            line.push(',');
        }
        line.pop();
        Ok(writeln!(out, "{line}")?)
    }
}

/// Appends `text` to `line`, in quotes if it needs them. Empty text is quoted, so that it differs from NULL.
fn push_field(line: &mut String, text: &str, escapes_formulas: bool) {
    let is_formula = escapes_formulas
        && (text.starts_with(['\t', '\r', '\n'])
            || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']));
    // In some locales a spreadsheet splits fields at semicolons or tabs, and could find a formula after one.
    let may_be_split = text.contains([',', '"', '\n', '\r']) || (escapes_formulas && text.contains([';', '\t']));
    if is_formula || may_be_split || text.is_empty() {
        line.extend(["\"", if is_formula { "'" } else { "" }, &text.replace('"', "\"\""), "\""]);
    } else {
        line.push_str(text);
    }
}

impl Printer for Delimited {
    fn print_batch(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> Result<ControlFlow<()>, Failure> {
        self.print_header_once(out)?;
        let columns: Vec<_> = formatters(batch)?
            .into_iter()
            .zip(batch.columns())
            .map(|(cells, array)| (cells, array.logical_nulls(), array.data_type().is_numeric()))
            .collect();

        let (mut lines, mut cell) = (String::new(), String::new());
        for row in 0..batch.num_rows() {
            for (cells, nulls, is_number) in &columns {
                if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
                    cell.clear();
                    cells.value(row).write(&mut cell)?;
                    push_field(&mut lines, &cell, self.escapes_formulas && !is_number);
                }
                lines.push(',');
            }
            lines.pop();
            lines.push('\n');
        }
        out.write_all(lines.as_bytes())?;
        Ok(ControlFlow::Continue(()))
    }

    fn finish(&mut self, out: &mut dyn Write) -> Result<(), Failure> {
        self.print_header_once(out)
    }
}
