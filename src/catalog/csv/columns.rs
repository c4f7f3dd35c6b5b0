//! Chooses each column's type from the evidence of all its cells.
//!
//! A column gets the narrowest type that all its cells fit. Where a cell has two readings, as `01/02/2024` has, the
//! options decide, and then the other columns. If nothing decides, or if a type would lose characters that matter, the
//! column stays text and carries a doubt.

use arrow::datatypes::DataType;
use datafusion_common::ColumnStatistics;
use datafusion_common::stats::Precision;
use itertools::Itertools;

use super::cell::STRONG_NULL_WORDS;
use super::dialect::Delimiter;
use super::evidence::{Evidence, Witness};
use crate::catalog::notes::{Doubt, quoted, shortened};
use crate::catalog::options::{DateOrder, DecimalMark, ReadOptions};
use crate::catalog::types::{LongIntegers, timestamp};

/// An integer from here up with a plus sign is long enough to be a phone number.
const LEAST_PHONE_NUMBER: i128 = 1_000_000;

/// How the cells of a column are parsed.
#[derive(Clone, Copy, PartialEq)]
pub enum Parser {
    Boolean,
    Integer(DecimalMark),
    /// Integers of up to 38 digits.
    WideInteger(DecimalMark),
    Float(DecimalMark),
    Date(DateOrder),
    Timestamp {
        order: DateOrder,
        has_zone: bool,
    },
    Text,
    /// Text that is about to be cast. It loses the spaces around it and, if it is a number, its thousands separators.
    Canonical(DecimalMark),
}

impl Parser {
    pub fn data_type(self) -> DataType {
        match self {
            Self::Boolean => DataType::Boolean,
            Self::Integer(_) => DataType::Int64,
            Self::WideInteger(_) => DataType::Decimal128(38, 0),
            Self::Float(_) => DataType::Float64,
            Self::Date(_) => DataType::Date32,
            Self::Timestamp { has_zone, .. } => timestamp(has_zone),
            Self::Text | Self::Canonical(_) => DataType::Utf8View,
        }
    }
}

/// How to read a column.
#[derive(Clone)]
pub struct Reading {
    pub parser: Parser,
    /// The spellings of NULL beside the empty cell.
    pub null_words: Vec<String>,
    /// The column's type. If the user has declared another than the parser's, the parsed values are cast to it.
    pub data_type: DataType,
}

impl Reading {
    pub fn statistics(&self, column: &Evidence) -> ColumnStatistics {
        match (self.parser, column.range) {
            (Parser::Integer(_), Some((least, most))) => ColumnStatistics::new_unknown()
                .with_min_value(Precision::Inexact((least as i64).into()))
                .with_max_value(Precision::Inexact((most as i64).into())),
            _ => ColumnStatistics::new_unknown(),
        }
    }
}

/// What a table as a whole says about the conventions of its cells.
pub struct Conventions<'a> {
    columns: &'a [Evidence],
    options: &'a ReadOptions,
    delimiter: &'a Delimiter,
    /// The decimal mark that is given, or that all the columns which show one agree on. Likewise the date order.
    mark: Option<DecimalMark>,
    order: Option<DateOrder>,
    has_decimal_points: bool,
}

/// Returns the one of two conventions that is not ruled out, if exactly one is.
fn only<T: Copy>(conventions: [T; 2], ruled_out: [bool; 2]) -> Option<T> {
    match ruled_out {
        [false, true] => Some(conventions[0]),
        [true, false] => Some(conventions[1]),
        _ => None,
    }
}

fn is_addresses(column: &Evidence) -> bool {
    column.addresses == column.values
}

impl<'a> Conventions<'a> {
    pub fn new(columns: &'a [Evidence], delimiter: &'a Delimiter, options: &'a ReadOptions) -> Self {
        let typed = || columns.iter().filter(|column| !column.is_text() && !is_addresses(column));
        let mut marks = typed().filter_map(|column| only(DecimalMark::ALL, column.ruled_out_marks()));
        let mut orders = typed().filter_map(|column| only(DateOrder::ALL, column.ruled_out_orders()));
        let has_points =
            |column: &Evidence| column.ruled_out_marks() == [false, true] && column.not_integer[0].is_some();
        Self {
            columns,
            options,
            delimiter,
            mark: options.decimal.or(marks.all_equal_value().ok()),
            order: options.date_order.or(orders.all_equal_value().ok()),
            has_decimal_points: typed().any(has_points),
        }
    }

    /// Chooses how to read the column `name`. Also returns the doubts about it, each with the index of its file.
    pub fn choose(&self, name: &str, column: &Evidence, declared: Option<DataType>) -> (Reading, Vec<(usize, Doubt)>) {
        let mut null_words = Vec::from_iter(self.options.null.clone());
        if declared == Some(DataType::Utf8View) {
            return (Reading { parser: Parser::Text, null_words, data_type: DataType::Utf8View }, Vec::new());
        }
        let mut choice = Choice { table: self, name, column, doubts: Vec::new() };
        let parser = match &declared {
            Some(data_type) => choice.parser_for(data_type),
            None => choice.detected_parser(),
        };
        null_words.extend(choice.null_words(parser));
        (Reading { parser, null_words, data_type: declared.unwrap_or(parser.data_type()) }, choice.doubts)
    }
}

/// The choice of one column's reading.
struct Choice<'a> {
    table: &'a Conventions<'a>,
    name: &'a str,
    column: &'a Evidence,
    doubts: Vec<(usize, Doubt)>,
}

impl Choice<'_> {
    /// Records the doubt "'cell' in the column name `claim`. `condition`, use read_csv(…, `option`)".
    fn doubt(&mut self, witness: &Witness, claim: &str, condition: &str, option: &str) {
        let message = format!("'{}' in the column {} {claim}", shortened(&witness.cell), self.name);
        self.doubts.push((witness.place.part, Doubt::new(witness.place.line, message).advise(condition, option)));
    }

    /// Returns the option that declares the column to be of `sql_type`.
    fn declaration(&self, sql_type: &str) -> String {
        format!("types => {{{}: '{sql_type}'}}", quoted(self.name))
    }

    fn detected_parser(&mut self) -> Parser {
        let column = self.column;
        let parser = if column.is_text() {
            None
        } else if !column.not_boolean {
            Some(Parser::Boolean)
        } else if column.is_number() {
            self.number_parser()
        } else {
            self.date_parser()
        };
        parser.unwrap_or(Parser::Text)
    }

    /// Returns the parser whose values are cast to the `declared` type.
    fn parser_for(&mut self, declared: &DataType) -> Parser {
        let is_date = matches!(declared, DataType::Date32 | DataType::Timestamp(..));
        if is_date && self.column.is_date() {
            // If the order is open, the cast fails on a cell and names it.
            return self.date_parser().unwrap_or(Parser::Canonical(DecimalMark::Point));
        }
        let own = only(DecimalMark::ALL, self.column.ruled_out_marks());
        Parser::Canonical(own.or_else(|| self.conventional_mark()).unwrap_or(DecimalMark::Point))
    }

    /// Returns the parser for a column of numbers, or `None` if it is safer as text.
    fn number_parser(&mut self) -> Option<Parser> {
        let column = self.column;
        if is_addresses(column) && self.table.options.decimal != Some(DecimalMark::Comma) {
            return None;
        }
        let mark = match only(DecimalMark::ALL, column.ruled_out_marks()) {
            Some(DecimalMark::Comma) if !self.trusts_decimal_comma() => return None,
            Some(mark) => mark,
            None => self.conventional_mark()?,
        };

        if let Some(fraction) = &column.not_integer[mark as usize] {
            let long = LongIntegers::among_floats(column.range);
            if let Some(claim) = long.claim() {
                self.doubt(fraction, claim, "To choose the type", &self.declaration("DECIMAL(38, 6)"));
            }
            return if long == LongIntegers::Rounded { None } else { Some(Parser::Float(mark)) };
        }

        // A plus sign belongs to a number among negative or short unsigned ones. Otherwise it may be a dialling code.
        let (least, most) = column.range?;
        if let (count, Some(signed)) = &column.plus_signs
            && least >= 0
            && (*count == column.values || most >= LEAST_PHONE_NUMBER)
        {
            let claim = "may be a phone number, so the column is kept as text";
            self.doubt(signed, claim, "If it has numbers", &self.declaration("BIGINT"));
            return None;
        }
        let fits = i64::try_from(least).is_ok() && i64::try_from(most).is_ok();
        Some(if fits { Parser::Integer(mark) } else { Parser::WideInteger(mark) })
    }

    /// Decides about a column that is numbers only with a decimal comma. A cell such as `1,2` may also be a list.
    fn trusts_decimal_comma(&mut self) -> bool {
        let table = self.table;
        let Some(witness) = &self.column.not_float[DecimalMark::Point as usize] else { return true };
        match (table.options.decimal, table.has_decimal_points, table.delimiter) {
            (Some(mark), has_points, _) => mark == DecimalMark::Comma || !has_points,
            (None, true, Delimiter::Byte(b';')) | (None, false, Delimiter::Byte(b',')) => {
                let claim = "is read as a number with a decimal comma";
                self.doubt(witness, claim, "If it is text", &self.declaration("TEXT"));
                true
            }
            (None, true, _) => {
                let claim = "is kept as text, since other columns have decimal points";
                self.doubt(witness, claim, "If it is a number", "decimal => ','");
                false
            }
            (None, false, _) => true,
        }
    }

    /// Returns the decimal mark of a column whose own cells allow both, or `None` if it stays open.
    fn conventional_mark(&mut self) -> Option<DecimalMark> {
        let table = self.table;
        let Some(witness) = &self.column.is_ambiguous else { return Some(DecimalMark::Point) };
        let mut mark = table.mark;
        // Without semicolons, 1.234 has a decimal point, unless another column casts doubt on that.
        if table.options.decimal.is_none() && witness.cell.contains('.') && *table.delimiter != Delimiter::Byte(b';') {
            mark = if mark == Some(DecimalMark::Comma) { None } else { Some(DecimalMark::Point) };
        }
        if mark.is_none() {
            let claim = "has two readings, so the column is kept as text";
            self.doubt(witness, claim, "To name the decimal mark, '.' or ','", "decimal => '.'");
        }
        mark
    }

    /// Returns the parser for a column of dates or timestamps, or `None` if the order of day and month is open.
    fn date_parser(&mut self) -> Option<Parser> {
        let column = self.column;
        let order = match (only(DateOrder::ALL, column.ruled_out_orders()).or(self.table.order), &column.is_ambiguous) {
            (Some(order), _) => order,
            (None, None) => DateOrder::DayFirst,
            (None, Some(witness)) => {
                let claim = "has two readings, so the column is kept as text";
                self.doubt(witness, claim, "To name the order, 'dmy' or 'mdy'", "date_order => 'dmy'");
                return None;
            }
        };
        if let Some(witness) = &column.has_doubtful_century {
            let claim = "has a two-digit year, and those up to 68 are read as 20xx";
            self.doubt(witness, claim, "To keep them as they are", &self.declaration("TEXT"));
        }
        Some(match column.zones {
            [false, false] => Parser::Date(order),
            [_, has_zone] => Parser::Timestamp { order, has_zone },
        })
    }

    /// Returns those words in the column that mean NULL. In a text column, a word such as `NA` may also be a value.
    fn null_words(&mut self, parser: Parser) -> Vec<String> {
        let (columns, mut words) = (self.table.columns, Vec::new());
        for (index, fact) in self.column.null_words.iter().enumerate() {
            let Some(witness) = fact else { continue };
            let word = &witness.cell;
            if parser != Parser::Text || !self.column.is_text() || word == "\\N" {
                words.push(word.clone());
            } else if columns.iter().any(|other| !other.is_text() && other.null_words[index].is_some()) {
                let claim = "is read as NULL, as it is in columns that are not text";
                self.doubt(witness, claim, "If it is text", &self.declaration("TEXT"));
                words.push(word.clone());
            } else if index < STRONG_NULL_WORDS && !columns.iter().any(|other| other.has_empty) {
                self.doubt(witness, "is kept as text", "If it means NULL", &format!("null => {}", quoted(word)));
            }
        }
        words
    }
}
