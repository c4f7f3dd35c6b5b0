//! Reads a column's cells as its type.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, NullBufferBuilder, PrimitiveArray, StringViewBuilder};
use arrow::datatypes::{
    ArrowPrimitiveType, Date32Type, Decimal128Type, Float64Type, Int64Type, TimestampMicrosecondType,
};

use super::cell::{MICROSECONDS_A_DAY, boolean, float, integer, moment};
use super::columns::{Kind, Reading};
use super::plain;
use super::rows::Rows;

/// The line of a cell that is not of its column's type.
pub struct Misfit(pub u64);

pub fn array(rows: &Rows, column: usize, reading: &Reading) -> Result<ArrayRef, Misfit> {
    let cells = Cells { rows, column, reading };
    match reading.kind {
        Kind::Boolean => {
            let values = (0..rows.lines.len()).map(|row| cells.read(row, boolean));
            Ok(Arc::new(values.collect::<Result<BooleanArray, _>>()?))
        }
        Kind::Integer(decimal) => {
            cells.primitives::<Int64Type>(plain::integer, |cell| integer(cell, decimal)?.try_into().ok())
        }
        Kind::WideInteger(decimal) => cells
            .primitives::<Decimal128Type>(|cell| plain::integer(cell).map(i128::from), |cell| integer(cell, decimal)),
        Kind::Float(decimal) => {
            cells.primitives::<Float64Type>(|cell| plain::float(cell, decimal), |cell| float(cell, decimal))
        }
        Kind::Date(order) => cells.primitives::<Date32Type>(
            |cell| plain::date(cell, order),
            |cell| Some(moment(cell, order)?.microseconds.div_euclid(MICROSECONDS_A_DAY) as i32),
        ),
        Kind::Timestamp { order, .. } => cells.primitives::<TimestampMicrosecondType>(
            |cell| Some(plain::moment(cell, order)?.microseconds),
            |cell| Some(moment(cell, order)?.microseconds),
        ),
        Kind::Text => cells.texts(),
    }
}

struct Cells<'a> {
    rows: &'a Rows<'a>,
    column: usize,
    reading: &'a Reading,
}

impl Cells<'_> {
    fn text(&self, row: usize) -> Result<&str, Misfit> {
        str::from_utf8(self.rows.cell(row, self.column)).map_err(|_| Misfit(self.rows.lines[row]))
    }

    /// None is NULL.
    #[inline(never)]
    fn read<T>(&self, row: usize, parse: impl Fn(&str) -> Option<T>) -> Result<Option<T>, Misfit> {
        match self.text(row)?.trim() {
            cell if cell.is_empty() || self.reading.null_words.iter().any(|word| word == cell) => Ok(None),
            cell => parse(cell).map(Some).ok_or(Misfit(self.rows.lines[row])),
        }
    }

    fn primitives<T: ArrowPrimitiveType>(
        &self,
        quick: impl Fn(&[u8]) -> Option<T::Native>,
        general: impl Fn(&str) -> Option<T::Native>,
    ) -> Result<ArrayRef, Misfit> {
        // The user may have named a number, such as -999, as NULL.
        let null = self.reading.null_words.iter().find(|word| quick(word.as_bytes()).is_some()).map(String::as_bytes);
        let len = self.rows.lines.len();
        let (mut values, mut nulls) = (Vec::with_capacity(len), NullBufferBuilder::new(len));
        for row in 0..len {
            let cell = self.rows.cell(row, self.column);
            let value = match quick(cell) {
                Some(value) if null != Some(cell) => Some(value),
                _ => self.read(row, &general)?,
            };
            values.push(value.unwrap_or_default());
            nulls.append(value.is_some());
        }
        let array = PrimitiveArray::<T>::new(values.into(), nulls.finish());
        Ok(Arc::new(array.with_data_type(self.reading.data_type())))
    }

    /// Text keeps the spaces around it.
    fn texts(&self) -> Result<ArrayRef, Misfit> {
        let mut texts = StringViewBuilder::with_capacity(self.rows.lines.len());
        for row in 0..self.rows.lines.len() {
            let cell = self.text(row)?;
            let is_null_word = self.reading.null_words.iter().any(|word| !word.is_empty() && word == cell.trim());
            texts.append_option((!cell.is_empty() && !is_null_word).then_some(cell));
        }
        Ok(Arc::new(texts.finish()))
    }
}
