//! Converts a column's cells to an Arrow array.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, NullBufferBuilder, PrimitiveArray, StringViewArray, StringViewBuilder};
use arrow::datatypes::{
    ArrowPrimitiveType, Date32Type, Decimal128Type, Float64Type, Int64Type, TimestampMicrosecondType,
};

use super::cell::{MICROSECONDS_A_DAY, boolean, canonical_number, date_time, float, integer};
use super::columns::{Parser, Reading};
use super::fast_parse;
use super::rows::Rows;
use crate::catalog::notes::Fault;
use crate::catalog::types::convert;

/// The line of a cell that does not parse, although the survey found that all do.
struct Mismatch(u64);

/// Converts one column of the current batch of `rows`. `name` is for errors.
pub fn array(rows: &Rows, column: usize, name: &str, reading: &Reading) -> Result<ArrayRef, Fault> {
    let parsed = Cells { rows, column, reading }.parse();
    let parsed = parsed.map_err(|Mismatch(line)| Fault::at(line, "the file changed while it was being read"))?;
    if *parsed.data_type() == reading.data_type {
        return Ok(parsed);
    }
    convert(&parsed, &reading.data_type, name).map_err(|(row, why)| Fault::at(rows.lines[row], why))
}

struct Cells<'a> {
    rows: &'a Rows<'a>,
    column: usize,
    reading: &'a Reading,
}

impl Cells<'_> {
    fn parse(&self) -> Result<ArrayRef, Mismatch> {
        let rows = 0..self.rows.lines.len();
        match self.reading.parser {
            Parser::Boolean => {
                Ok(Arc::new(rows.map(|row| self.read(row, boolean)).collect::<Result<BooleanArray, _>>()?))
            }
            Parser::Integer(mark) => {
                self.primitives::<Int64Type>(fast_parse::integer, |cell| integer(cell, mark)?.try_into().ok())
            }
            Parser::WideInteger(mark) => self.primitives::<Decimal128Type>(
                |cell| fast_parse::integer(cell).map(i128::from),
                |cell| integer(cell, mark),
            ),
            Parser::Float(mark) => {
                self.primitives::<Float64Type>(|cell| fast_parse::float(cell, mark), |cell| float(cell, mark))
            }
            Parser::Date(order) => self.primitives::<Date32Type>(
                |cell| fast_parse::date(cell, order),
                |cell| Some(date_time(cell, order)?.microseconds.div_euclid(MICROSECONDS_A_DAY) as i32),
            ),
            Parser::Timestamp { order, .. } => self.primitives::<TimestampMicrosecondType>(
                |cell| Some(fast_parse::date_time(cell, order)?.microseconds),
                |cell| Some(date_time(cell, order)?.microseconds),
            ),
            Parser::Text => self.texts(),
            Parser::Canonical(mark) => {
                let canonical = |cell: &str| Some(canonical_number(cell, mark).unwrap_or(cell.into()).into_owned());
                Ok(Arc::new(rows.map(|row| self.read(row, canonical)).collect::<Result<StringViewArray, _>>()?))
            }
        }
    }

    fn text(&self, row: usize) -> Result<&str, Mismatch> {
        str::from_utf8(self.rows.cell(row, self.column)).map_err(|_| Mismatch(self.rows.lines[row]))
    }

    /// Parses one cell with a general parser. Returns `None` for NULL.
    #[inline(never)]
    fn read<T>(&self, row: usize, parse: impl Fn(&str) -> Option<T>) -> Result<Option<T>, Mismatch> {
        match self.text(row)?.trim() {
            cell if cell.is_empty() || self.reading.null_words.iter().any(|word| word == cell) => Ok(None),
            cell => parse(cell).map(Some).ok_or(Mismatch(self.rows.lines[row])),
        }
    }

    /// Parses each cell with `fast` or, if that declines, with `general`.
    fn primitives<T: ArrowPrimitiveType>(
        &self,
        fast: impl Fn(&[u8]) -> Option<T::Native>,
        general: impl Fn(&str) -> Option<T::Native>,
    ) -> Result<ArrayRef, Mismatch> {
        // The user may have named a number, such as -999, as NULL.
        let null = self.reading.null_words.iter().find(|word| fast(word.as_bytes()).is_some()).map(String::as_bytes);
        let len = self.rows.lines.len();
        let (mut values, mut nulls) = (Vec::with_capacity(len), NullBufferBuilder::new(len));
        for row in 0..len {
            let cell = self.rows.cell(row, self.column);
            let value = match fast(cell) {
                Some(value) if null != Some(cell) => Some(value),
                _ => self.read(row, &general)?,
            };
            values.push(value.unwrap_or_default());
            nulls.append(value.is_some());
        }
        let array = PrimitiveArray::<T>::new(values.into(), nulls.finish());
        Ok(Arc::new(array.with_data_type(self.reading.parser.data_type())))
    }

    /// Copies the cells as they are, with any spaces around them.
    fn texts(&self) -> Result<ArrayRef, Mismatch> {
        let mut texts = StringViewBuilder::with_capacity(self.rows.lines.len());
        for row in 0..self.rows.lines.len() {
            let cell = self.text(row)?;
            let is_null_word = self.reading.null_words.iter().any(|word| !word.is_empty() && word == cell.trim());
            if cell.is_empty() || is_null_word {
                texts.append_null();
            } else {
                texts.append_value(cell);
            }
        }
        Ok(Arc::new(texts.finish()))
    }
}
