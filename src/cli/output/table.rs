//! Prints aligned columns. The first rows set the widths, so that the rest can be printed as they arrive.

use std::io::{self, Write};
use std::ops::ControlFlow;

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::{Printer, Style, escaped, formatters, readable};
use crate::arrow::array::RecordBatch;
use crate::arrow::datatypes::SchemaRef;
use crate::cli::failure::Failure;

/// How many rows are collected before the widths are set.
const MEASURED_ROWS: usize = 1000;
/// No column is cut to less than this. If the table is still too wide, its last columns are left out.
const MIN_COLUMN_WIDTH: usize = 10;
/// Each column has a border and a space on its left, and a space on its right.
const COLUMN_PADDING: usize = 3;

pub struct Table {
    headers: Vec<String>,
    is_numeric: Vec<bool>,
    /// The width of the terminal, if the output is one.
    terminal_width: Option<usize>,
    max_rows: usize,
    sorts_rows: bool,
    /// The rows that have not been printed yet.
    pending: Vec<Vec<String>>,
    /// The widths of the columns that are shown. They are set when the header is printed.
    widths: Option<Vec<usize>>,
    row_count: usize,
    /// Whether rows were left out because of `max_rows`.
    is_truncated: bool,
    /// The column that has the names of types, if this is the result of DESCRIBE on a terminal.
    type_column: Option<usize>,
}

impl Table {
    pub fn new(sql: &str, schema: &SchemaRef, style: &Style, sorts_rows: bool) -> Self {
        let mut table = Self {
            headers: schema.fields().iter().map(|field| field.name().clone()).collect(),
            is_numeric: schema.fields().iter().map(|field| field.data_type().is_numeric()).collect(),
            terminal_width: None,
            max_rows: usize::MAX,
            sorts_rows,
            pending: Vec::new(),
            widths: None,
            row_count: 0,
            is_truncated: false,
            type_column: None,
        };
        if style.on_terminal {
            table.terminal_width = Some(terminal_size::terminal_size().map_or(80, |(width, _)| width.0.into()));
            table.max_rows = style.max_rows;
            table.type_column = readable::type_column(sql, schema);
            readable::use_typed_expressions(sql, &mut table.headers);
        }
        for header in &mut table.headers {
            *header = escaped(header).into_owned();
        }
        table
    }

    /// Returns the widths of the columns that fit, going by the header and the pending rows.
    fn measure(&self) -> Vec<usize> {
        let full_width = |column: usize| {
            self.pending.iter().chain([&self.headers]).map(|row| row[column].width()).max().unwrap_or(0)
        };
        let mut widths: Vec<usize> = (0..self.headers.len()).map(full_width).collect();
        let Some(terminal_width) = self.terminal_width else { return widths };

        // Numbers are never cut, because half of a number reads as another number.
        let capped = |widths: &[usize], cap: usize| -> Vec<usize> {
            let columns = widths.iter().zip(&self.is_numeric);
            columns.map(|(&width, &is_numeric)| if is_numeric { width } else { width.min(cap) }).collect()
        };
        let fits = |widths: &[usize]| widths.iter().map(|width| width + COLUMN_PADDING).sum::<usize>() < terminal_width;
        while widths.len() > 1 && !fits(&capped(&widths, MIN_COLUMN_WIDTH)) {
            widths.pop();
        }
        let widest_cap = (MIN_COLUMN_WIDTH..terminal_width).rev().find(|&cap| fits(&capped(&widths, cap)));
        capped(&widths, widest_cap.unwrap_or(MIN_COLUMN_WIDTH))
    }

    fn print_row(&self, cells: &[String], widths: &[usize], is_header: bool, out: &mut dyn Write) -> io::Result<()> {
        for ((cell, &width), &is_numeric) in cells.iter().zip(widths).zip(&self.is_numeric) {
            let cell = if self.terminal_width.is_some() && !is_numeric { truncated(cell, width) } else { cell.clone() };
            let padding = " ".repeat(width.saturating_sub(cell.width()));
            if is_numeric && !is_header {
                write!(out, "│ {padding}{cell} ")?;
            } else {
                write!(out, "│ {cell}{padding} ")?;
            }
        }
        writeln!(out, "│")
    }

    /// Prints the pending rows, after the header if that has not been printed yet. Returns the widths.
    fn flush(&mut self, out: &mut dyn Write) -> io::Result<Vec<usize>> {
        let widths = self.widths.clone().unwrap_or_else(|| self.measure());
        if self.widths.is_none() {
            print_border(&widths, ["┌", "┬", "┐"], out)?;
            self.print_row(&self.headers, &widths, true, out)?;
            print_border(&widths, ["├", "┼", "┤"], out)?;
            self.widths = Some(widths.clone());
        }
        for row in std::mem::take(&mut self.pending) {
            self.print_row(&row, &widths, false, out)?;
        }
        Ok(widths)
    }

    /// Sorts the pending rows by their text. A number with a shorter integer part comes first, so 9 is before 10.
    /// Existing recordings depend on this exact order.
    fn sort(&mut self) {
        let key = |(cell, &is_numeric): (&String, &bool)| {
            let integer_length = if is_numeric { cell.split('.').next().map_or(0, str::len) } else { 0 };
            (integer_length, cell.clone())
        };
        self.pending.sort_by_cached_key(|row| row.iter().zip(&self.is_numeric).map(key).collect::<Vec<_>>());
    }
}

fn print_border(widths: &[usize], [left, middle, right]: [&str; 3], out: &mut dyn Write) -> io::Result<()> {
    let segments: Vec<_> = widths.iter().map(|width| "─".repeat(width + 2)).collect();
    writeln!(out, "{left}{}{right}", segments.join(middle))
}

/// Cuts `text` to `width` terminal cells, and ends it with an ellipsis if anything was cut.
fn truncated(text: &str, width: usize) -> String {
    if text.width() <= width {
        return text.into();
    }
    let mut used = 0;
    let fits = |character: &char| {
        used += character.width().unwrap_or(0);
        used < width
    };
    text.chars().take_while(fits).chain(['…']).collect()
}

impl Printer for Table {
    fn print_batch(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> Result<ControlFlow<()>, Failure> {
        let mut shown = batch.slice(0, batch.num_rows().min(self.max_rows - self.row_count));
        if self.terminal_width.is_some() {
            shown = readable::values(&shown, self.type_column)?;
        }
        let columns = formatters(&shown)?;
        for row in 0..shown.num_rows() {
            let cells = columns.iter().map(|cells| Ok(escaped(&cells.value(row).try_to_string()?).into()));
            self.pending.push(cells.collect::<Result<_, Failure>>()?);
        }
        self.row_count += shown.num_rows();
        self.is_truncated = shown.num_rows() < batch.num_rows();

        if !self.sorts_rows && self.row_count >= MEASURED_ROWS {
            self.flush(out)?;
        }
        Ok(if self.is_truncated { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    }

    fn has_pending_rows(&self) -> bool {
        !self.pending.is_empty() && self.terminal_width.is_some()
    }

    fn print_pending_rows(&mut self, out: &mut dyn Write) -> Result<(), Failure> {
        if self.has_pending_rows() {
            self.flush(out)?;
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut dyn Write) -> Result<(), Failure> {
        if self.sorts_rows {
            self.sort();
        }
        let widths = self.flush(out)?;
        print_border(&widths, ["└", "┴", "┘"], out)?;

        match self.row_count {
            rows if self.is_truncated => {
                write!(out, "the first {rows} rows; there are more (.rows all, or --format csv)")?;
            }
            1 => write!(out, "1 row")?,
            rows => write!(out, "{rows} rows")?,
        }
        if widths.len() < self.headers.len() {
            write!(out, ", {} of {} columns", widths.len(), self.headers.len())?;
        }
        Ok(writeln!(out)?)
    }
}
