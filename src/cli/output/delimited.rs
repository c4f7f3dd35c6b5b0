//! CSV, plain or safe for spreadsheets.

use std::io::Write;

use nonesuch::arrow::array::{Array, RecordBatch};
use nonesuch::arrow::datatypes::SchemaRef;

use super::{Printer, formatters};
use crate::cli::failure::Failure;

pub struct Delimited {
    /// Until the header is printed.
    header: Option<SchemaRef>,
    defuse: bool,
}

impl Delimited {
    pub fn new(schema: &SchemaRef, defuse: bool) -> Self {
        Self { header: Some(schema.clone()), defuse }
    }
}

/// Empty text is quoted, so that it differs from NULL.
fn push_field(line: &mut String, text: &str, defuse: bool) {
    let is_formula = defuse
        && (text.starts_with(['\t', '\r', '\n'])
            || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']));
    // A spreadsheet set for another country cuts at semicolons or tabs, and could find a formula after one.
    if is_formula || text.is_empty() || text.contains([',', '"', '\n', '\r']) || defuse && text.contains([';', '\t']) {
        line.extend(["\"", if is_formula { "'" } else { "" }, &text.replace('"', "\"\""), "\""]);
    } else {
        line.push_str(text);
    }
}

impl Printer for Delimited {
    fn batch(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> Result<bool, Failure> {
        self.finish(out)?;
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
                    push_field(&mut lines, &cell, self.defuse && !is_number);
                }
                lines.push(',');
            }
            lines.pop();
            lines.push('\n');
        }
        out.write_all(lines.as_bytes())?;
        Ok(true)
    }

    fn finish(&mut self, out: &mut dyn Write) -> Result<(), Failure> {
        let Some(schema) = self.header.take() else { return Ok(()) };
        let mut line = String::new();
        for field in schema.fields() {
            push_field(&mut line, field.name(), self.defuse);
            line.push(',');
        }
        line.pop();
        Ok(writeln!(out, "{line}")?)
    }
}
