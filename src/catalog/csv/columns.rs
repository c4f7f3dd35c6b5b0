//! Settles each column's type from the evidence of all its cells.

use std::path::PathBuf;

use arrow::datatypes::{DataType, TimeUnit};
use datafusion_common::ColumnStatistics;
use datafusion_common::stats::Precision;

use super::cell::{DateOrder, Decimal, STRONG_NULL_WORDS};
use super::evidence::{Evidence, Place};
use super::options::CsvOptions;
use super::text::Fault;
use crate::error::Result;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Boolean,
    Integer(Decimal),
    WideInteger(Decimal),
    Float(Decimal),
    Date(DateOrder),
    Timestamp { order: DateOrder, zoned: bool },
    Text,
}

/// How to read a column.
#[derive(Clone)]
pub struct Reading {
    pub kind: Kind,
    pub null_words: Vec<String>,
}

/// The one of two conventions that `ruled_out` leaves, if it leaves just one.
fn only(ruled_out: [bool; 2]) -> Option<usize> {
    (ruled_out[0] != ruled_out[1]).then_some(usize::from(ruled_out[0]))
}

/// The convention of all the columns that have one, if they agree.
fn agreed(mut conventions: impl Iterator<Item = usize>) -> Option<usize> {
    conventions.next().filter(|first| conventions.all(|other| other == *first))
}

/// Each column's reading. A column that can be read in two ways follows the settings, then the
/// other columns; failing both, it is an error.
pub fn settle(
    columns: &[Evidence],
    names: &[String],
    parts: &[PathBuf],
    has_semicolons: bool,
    options: &CsvOptions,
) -> Result<Vec<Reading>> {
    let fault = |place: &Place, cause: String, option| {
        Fault::at(place.line, cause).settled_by(option).in_file(&parts[place.part])
    };
    let decimal = options
        .decimal
        .map(|decimal| decimal as usize)
        .or(agreed(columns.iter().filter_map(|column| only(column.not_float()))));
    let order = options
        .date_order
        .map(|order| order as usize)
        .or(agreed(columns.iter().filter_map(|column| only(column.not_moment()))));
    let is_null_elsewhere =
        |word: usize| columns.iter().any(|column| !column.is_text() && column.null_words[word].is_some());
    let empty_means_null = columns.iter().any(|column| column.has_empty);

    let settle = |(column, name): (&Evidence, &String)| {
        let choose = |ruled_out, known: Option<usize>, option, values: &str| match (
            only(ruled_out).or(known),
            column.two_ways.as_deref(),
        ) {
            (Some(convention), _) => Ok(convention),
            (None, None) => Ok(0),
            (None, Some((cell, place))) => {
                let cause = format!(
                    "{cell} in the column {name} can be read in two ways. SET nonesuch.csv_{option} = {values}"
                );
                Err(fault(place, cause, option))
            }
        };
        let kind = if column.is_text() {
            Kind::Text
        } else if !column.not_boolean {
            Kind::Boolean
        } else if column.not_float() != [true; 2] {
            // 1.234 is plain enough, except where semicolons hint at decimal commas.
            let usual = column.two_ways.as_deref().filter(|(cell, _)| cell.contains('.') && !has_semicolons).map(|_| 0);
            let i = choose(
                column.not_float(),
                options.decimal.and(decimal).or(usual).or(decimal),
                "decimal",
                "'.' or ',' to name the decimal mark",
            )?;
            let fits =
                column.range.is_some_and(|(least, most)| i64::try_from(least).is_ok() && i64::try_from(most).is_ok());
            (if column.not_integer[i] {
                Kind::Float
            } else if fits {
                Kind::Integer
            } else {
                Kind::WideInteger
            })(Decimal::ALL[i])
        } else {
            let order = DateOrder::ALL[choose(column.not_moment(), order, "date_order", "'dmy' or 'mdy'")?];
            if column.zones != [false; 2] {
                Kind::Timestamp { order, zoned: column.zones[0] }
            } else {
                Kind::Date(order)
            }
        };
        let mut null_words = Vec::from_iter(options.null.clone());
        for (word, (cell, place)) in
            column.null_words.iter().enumerate().filter_map(|(word, seen)| Some((word, seen.as_deref()?)))
        {
            if kind != Kind::Text || is_null_elsewhere(word) || cell == "\\N" {
                null_words.push(cell.clone());
            } else if word < STRONG_NULL_WORDS && !empty_means_null {
                let cause = format!(
                    "{cell} in the column {name} may be text or NULL. SET nonesuch.csv_null = '{cell}' if it is NULL, or '' if it is text"
                );
                return Err(fault(place, cause, "null"));
            }
        }
        Ok(Reading { kind, null_words })
    };
    columns.iter().zip(names).map(settle).collect()
}

impl Reading {
    pub fn data_type(&self) -> DataType {
        match self.kind {
            Kind::Boolean => DataType::Boolean,
            Kind::Integer(_) => DataType::Int64,
            Kind::WideInteger(_) => DataType::Decimal128(38, 0),
            Kind::Float(_) => DataType::Float64,
            Kind::Date(_) => DataType::Date32,
            Kind::Timestamp { zoned, .. } => DataType::Timestamp(TimeUnit::Microsecond, zoned.then(|| "+00:00".into())),
            Kind::Text => DataType::Utf8View,
        }
    }

    pub fn statistics(&self, column: &Evidence) -> ColumnStatistics {
        let Some((least, most)) = column.range.filter(|_| matches!(self.kind, Kind::Integer(_))) else {
            return ColumnStatistics::new_unknown();
        };
        ColumnStatistics::new_unknown()
            .with_min_value(Precision::Inexact((least as i64).into()))
            .with_max_value(Precision::Inexact((most as i64).into()))
    }
}
