//! Settles each column's type from all of its cells, and reads them as that type.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BooleanBuilder, Date32Builder, Decimal128Builder, Float64Builder, Int64Builder, StringViewBuilder,
    TimestampMicrosecondBuilder,
};
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ColumnStatistics;
use datafusion::common::stats::Precision;

use super::cell::{DateOrder, Decimal, NULL_WORDS, STRONG_NULL_WORDS, boolean, float, integer, moment};
use super::layout::Layout;
use super::options::CsvOptions;
use super::text::Fault;

const MICROSECONDS_A_DAY: i64 = 86_400_000_000;

/// A cell, and its line.
type Witness = Option<(String, u64)>;

/// What a column's cells so far rule out. Pairs are by [`Decimal::ALL`] or [`DateOrder::ALL`].
#[derive(Clone, Default)]
pub struct Evidence {
    has_value: bool,
    has_empty: bool,
    null_words: [Witness; NULL_WORDS.len()],
    not_boolean: bool,
    not_integer: [bool; 2],
    not_float: [bool; 2],
    not_moment: [bool; 2],
    range: Option<(i128, i128)>,
    has_time: bool,
    /// Whether some time has a zone, and whether some has none.
    zones: [bool; 2],
    /// The first cell that both conventions read, but differently.
    two_ways: Witness,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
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
    kind: Kind,
    null_words: Vec<String>,
}

impl Evidence {
    pub fn see(&mut self, cell: &str, line: impl Fn() -> u64, options: &CsvOptions) {
        let cell = cell.trim();
        if cell.is_empty() || options.null.as_deref() == Some(cell) {
            self.has_empty = true;
            return;
        }
        if let Some(word) = NULL_WORDS.iter().position(|word| options.null.is_none() && *word == cell) {
            self.null_words[word].get_or_insert_with(|| (cell.into(), line()));
            return;
        }
        self.has_value = true;
        self.not_boolean = self.not_boolean || boolean(cell).is_none();
        let mut differs = false;
        if self.not_float != [true; 2] {
            let mut numbers = [None; 2];
            for (i, decimal) in Decimal::ALL.into_iter().enumerate().filter(|(i, _)| !self.not_float[*i]) {
                let whole = if self.not_integer[i] { None } else { integer(cell, decimal) };
                self.not_integer[i] = whole.is_none();
                self.range = whole
                    .map(|value| self.range.map_or((value, value), |(least, most)| (least.min(value), most.max(value))))
                    .or(self.range);
                numbers[i] = whole.map(|value| value as f64).or_else(|| float(cell, decimal));
            }
            self.not_float = numbers.map(|number| number.is_none());
            differs |= matches!(numbers, [Some(a), Some(b)] if a.to_bits() != b.to_bits());
        }
        if self.not_moment != [true; 2] {
            let moments = [0, 1].map(|i| if self.not_moment[i] { None } else { moment(cell, DateOrder::ALL[i]) });
            self.not_moment = moments.map(|moment| moment.is_none());
            for moment in moments.into_iter().flatten().filter(|moment| moment.has_time) {
                (self.has_time, self.zones[usize::from(!moment.zoned)]) = (true, true);
            }
            differs |= matches!(moments, [Some(a), Some(b)] if a != b);
        }
        if differs && self.two_ways.is_none() {
            self.two_ways = Some((cell.into(), line()));
        }
    }

    fn is_text(&self) -> bool {
        !self.has_value
            || self.not_boolean
                && self.not_float == [true; 2]
                && (self.not_moment == [true; 2] || self.zones == [true; 2])
    }

    pub fn statistics(&self, reading: &Reading) -> ColumnStatistics {
        let Some((least, most)) = self.range.filter(|_| matches!(reading.kind, Kind::Integer(_))) else {
            return ColumnStatistics::new_unknown();
        };
        ColumnStatistics::new_unknown()
            .with_min_value(Precision::Inexact((least as i64).into()))
            .with_max_value(Precision::Inexact((most as i64).into()))
    }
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
pub fn settle(columns: &[Evidence], layout: &Layout, options: &CsvOptions) -> Result<Vec<Reading>, Fault> {
    let decimal = options
        .decimal
        .map(|decimal| decimal as usize)
        .or(agreed(columns.iter().filter_map(|column| only(column.not_float))));
    let order = options
        .date_order
        .map(|order| order as usize)
        .or(agreed(columns.iter().filter_map(|column| only(column.not_moment))));
    let is_null_elsewhere =
        |word: usize| columns.iter().any(|column| !column.is_text() && column.null_words[word].is_some());
    let empty_means_null = columns.iter().any(|column| column.has_empty);

    let settle = |(column, name): (&Evidence, &String)| {
        let choose =
            |ruled_out, known: Option<usize>, question: &str| match (only(ruled_out).or(known), &column.two_ways) {
                (Some(convention), _) => Ok(convention),
                (None, None) => Ok(0),
                (None, Some((cell, line))) => {
                    Err(Fault::at(*line, format!("{cell} in the column {name} can be read in two ways. {question}")))
                }
            };
        let kind = if column.is_text() {
            Kind::Text
        } else if !column.not_boolean {
            Kind::Boolean
        } else if column.not_float != [true; 2] {
            // 1.234 is plain enough, except where semicolons hint at decimal commas.
            let usual =
                column.two_ways.as_ref().filter(|(cell, _)| cell.contains('.') && layout.delimiter != b';').map(|_| 0);
            let i = choose(
                column.not_float,
                options.decimal.and(decimal).or(usual).or(decimal),
                "SET nonesuch.csv_decimal = '.' or ',' to name the decimal mark",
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
            let order =
                DateOrder::ALL[choose(column.not_moment, order, "SET nonesuch.csv_date_order = 'dmy' or 'mdy'")?];
            if column.has_time { Kind::Timestamp { order, zoned: column.zones[0] } } else { Kind::Date(order) }
        };
        let mut null_words = Vec::from_iter(options.null.clone());
        for (word, (cell, line)) in
            column.null_words.iter().enumerate().filter_map(|(word, seen)| Some((word, seen.as_ref()?)))
        {
            if kind != Kind::Text || is_null_elsewhere(word) || cell == "\\N" {
                null_words.push(cell.clone());
            } else if word < STRONG_NULL_WORDS && !empty_means_null {
                return Err(Fault::at(
                    *line,
                    format!(
                        "{cell} in the column {name} may be text or NULL. SET nonesuch.csv_null = '{cell}' if it is NULL, or '' if it is text"
                    ),
                ));
            }
        }
        Ok(Reading { kind, null_words })
    };
    columns.iter().zip(&layout.names).map(settle).collect()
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
}

pub struct Builder<'a> {
    null_words: &'a [String],
    values: Values,
}

enum Values {
    Boolean(BooleanBuilder),
    Integer(Int64Builder, Decimal),
    WideInteger(Decimal128Builder, Decimal),
    Float(Float64Builder, Decimal),
    Date(Date32Builder, DateOrder),
    Timestamp(TimestampMicrosecondBuilder, DateOrder),
    Text(StringViewBuilder),
}

impl<'a> Builder<'a> {
    pub fn new(reading: &'a Reading) -> Self {
        let values = match reading.kind {
            Kind::Boolean => Values::Boolean(BooleanBuilder::new()),
            Kind::Integer(decimal) => Values::Integer(Int64Builder::new(), decimal),
            Kind::WideInteger(decimal) => {
                Values::WideInteger(Decimal128Builder::new().with_data_type(reading.data_type()), decimal)
            }
            Kind::Float(decimal) => Values::Float(Float64Builder::new(), decimal),
            Kind::Date(order) => Values::Date(Date32Builder::new(), order),
            Kind::Timestamp { order, .. } => {
                Values::Timestamp(TimestampMicrosecondBuilder::new().with_data_type(reading.data_type()), order)
            }
            Kind::Text => Values::Text(StringViewBuilder::new()),
        };
        Self { null_words: &reading.null_words, values }
    }

    /// Says whether `cell` is of the column's type.
    pub fn push(&mut self, cell: &str) -> bool {
        fn read<T>(cell: Option<&str>, parse: impl FnOnce(&str) -> Option<T>, append: impl FnOnce(Option<T>)) -> bool {
            let value = cell.and_then(parse);
            let fits = value.is_some() == cell.is_some();
            append(value);
            fits
        }
        let trimmed =
            Some(cell.trim()).filter(|trimmed| !self.null_words.iter().any(|word| word == trimmed && !word.is_empty()));
        let value = trimmed.filter(|trimmed| !trimmed.is_empty());
        match &mut self.values {
            Values::Boolean(out) => read(value, boolean, |value| out.append_option(value)),
            Values::Integer(out, decimal) => read(
                value,
                |cell| cell.parse().ok().or_else(|| integer(cell, *decimal)?.try_into().ok()),
                |value| out.append_option(value),
            ),
            Values::WideInteger(out, decimal) => {
                read(value, |cell| integer(cell, *decimal), |value| out.append_option(value))
            }
            Values::Float(out, decimal) => read(value, |cell| float(cell, *decimal), |value| out.append_option(value)),
            Values::Date(out, order) => read(
                value,
                |cell| Some(moment(cell, *order)?.microseconds.div_euclid(MICROSECONDS_A_DAY) as i32),
                |value| out.append_option(value),
            ),
            Values::Timestamp(out, order) => {
                read(value, |cell| Some(moment(cell, *order)?.microseconds), |value| out.append_option(value))
            }
            Values::Text(out) => {
                read(trimmed.filter(|_| !cell.is_empty()), |_| Some(cell), |value| out.append_option(value))
            }
        }
    }

    pub fn finish(self) -> ArrayRef {
        match self.values {
            Values::Boolean(mut out) => Arc::new(out.finish()),
            Values::Integer(mut out, _) => Arc::new(out.finish()),
            Values::WideInteger(mut out, _) => Arc::new(out.finish()),
            Values::Float(mut out, _) => Arc::new(out.finish()),
            Values::Date(mut out, _) => Arc::new(out.finish()),
            Values::Timestamp(mut out, _) => Arc::new(out.finish()),
            Values::Text(mut out) => Arc::new(out.finish()),
        }
    }
}
