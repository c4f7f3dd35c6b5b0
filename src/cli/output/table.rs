//! Aligned columns. The first rows set the widths, so the rest can be printed as they come.

use std::io::{self, Write};

use nonesuch::arrow::array::RecordBatch;
use nonesuch::arrow::datatypes::SchemaRef;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::{Printer, Style, escaped, formatters};
use crate::cli::failure::Failure;

const MEASURED_ROWS: usize = 1000;
/// No column is squeezed below this; columns are left out instead.
const NARROWEST: usize = 10;

pub struct Table {
    names: Vec<String>,
    right_aligned: Vec<bool>,
    screen_width: Option<usize>,
    most_rows: usize,
    sorted: bool,
    held: Vec<Vec<String>>,
    /// Of the columns shown, once the header is printed.
    widths: Option<Vec<usize>>,
    rows: usize,
    has_more: bool,
}

impl Table {
    pub fn new(schema: &SchemaRef, style: &Style, sorted: bool) -> Self {
        let screen_width = || terminal_size::terminal_size().map_or(80, |(width, _)| width.0.into());
        Self {
            names: schema.fields().iter().map(|field| escaped(field.name()).into()).collect(),
            right_aligned: schema.fields().iter().map(|field| field.data_type().is_numeric()).collect(),
            screen_width: style.on_screen.then(screen_width),
            most_rows: if style.on_screen { style.most_rows } else { usize::MAX },
            sorted,
            held: Vec::new(),
            widths: None,
            rows: 0,
            has_more: false,
        }
    }

    fn measure(&self) -> Vec<usize> {
        let natural =
            |column: usize| self.held.iter().chain([&self.names]).map(|row| row[column].width()).max().unwrap_or(0);
        let mut widths: Vec<usize> = (0..self.names.len()).map(natural).collect();
        let Some(screen) = self.screen_width else { return widths };
        // Numbers are never cut: half a number reads as another number.
        let capped = |widths: &[usize], cap: usize| {
            widths
                .iter()
                .zip(&self.right_aligned)
                .map(|(&width, &number)| if number { width } else { width.min(cap) })
                .collect::<Vec<_>>()
        };
        let fits = |widths: &[usize]| widths.iter().map(|width| width + 3).sum::<usize>() < screen;
        while widths.len() > 1 && !fits(&capped(&widths, NARROWEST)) {
            widths.pop();
        }
        capped(&widths, (NARROWEST..screen).rev().find(|&cap| fits(&capped(&widths, cap))).unwrap_or(NARROWEST))
    }

    fn line(&self, cells: &[String], widths: &[usize], is_header: bool, out: &mut dyn Write) -> io::Result<()> {
        for ((cell, &width), &is_number) in cells.iter().zip(widths).zip(&self.right_aligned) {
            let cell = if self.screen_width.is_some() && !is_number { cut(cell, width) } else { cell.clone() };
            let padding = " ".repeat(width.saturating_sub(cell.width()));
            if is_number && !is_header {
                write!(out, "│ {padding}{cell} ")
            } else {
                write!(out, "│ {cell}{padding} ")
            }?;
        }
        writeln!(out, "│")
    }

    fn print_held(&mut self, out: &mut dyn Write) -> io::Result<Vec<usize>> {
        let widths = self.widths.clone().unwrap_or_else(|| self.measure());
        if self.widths.replace(widths.clone()).is_none() {
            rule(&widths, ["┌", "┬", "┐"], out)?;
            self.line(&self.names, &widths, true, out)?;
            rule(&widths, ["├", "┼", "┤"], out)?;
        }
        std::mem::take(&mut self.held).iter().try_for_each(|row| self.line(row, &widths, false, out))?;
        Ok(widths)
    }
}

fn rule(widths: &[usize], [left, middle, right]: [&str; 3], out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "{left}{}{right}", widths.iter().map(|width| "─".repeat(width + 2)).collect::<Vec<_>>().join(middle))
}

fn cut(text: &str, width: usize) -> String {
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
    fn batch(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> Result<bool, Failure> {
        let (columns, shown) = (formatters(batch)?, batch.num_rows().min(self.most_rows - self.rows));
        for row in 0..shown {
            self.held.push(
                columns
                    .iter()
                    .map(|cells| Ok(escaped(&cells.value(row).try_to_string()?).into()))
                    .collect::<Result<_, Failure>>()?,
            );
        }
        (self.rows, self.has_more) = (self.rows + shown, shown < batch.num_rows());
        if !self.sorted && self.rows >= MEASURED_ROWS {
            self.print_held(out)?;
        }
        Ok(!self.has_more)
    }

    fn holds_rows(&self) -> bool {
        !self.held.is_empty() && self.screen_width.is_some()
    }

    fn release(&mut self, out: &mut dyn Write) -> Result<(), Failure> {
        if self.holds_rows() {
            self.print_held(out)?;
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut dyn Write) -> Result<(), Failure> {
        if self.sorted {
            // Numbers in order of size, near enough: shorter ones first.
            let key = |(cell, &is_number): (&String, &bool)| {
                (if is_number { cell.split('.').next().map_or(0, str::len) } else { 0 }, cell.clone())
            };
            self.held.sort_by_cached_key(|row| row.iter().zip(&self.right_aligned).map(key).collect::<Vec<_>>());
        }
        let widths = self.print_held(out)?;
        rule(&widths, ["└", "┴", "┘"], out)?;
        let rows = match self.rows {
            rows if self.has_more => format!("the first {rows} rows; there are more (.rows all, or --format csv)"),
            1 => "1 row".into(),
            rows => format!("{rows} rows"),
        };
        let hidden = if widths.len() < self.names.len() {
            format!(", {} of {} columns", widths.len(), self.names.len())
        } else {
            String::new()
        };
        Ok(writeln!(out, "{rows}{hidden}")?)
    }
}
