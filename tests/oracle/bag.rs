//! The rows of a result as a multiset, from us or from SQLite, and the comparison of two results.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::fmt;

use nonesuch::Rows;
use nonesuch::arrow::util::display::{ArrayFormatter, FormatOptions};
use rusqlite::Connection;
use rusqlite::types::Value;

#[derive(Clone, PartialEq, PartialOrd)]
pub enum Cell {
    Null,
    /// A number, or a Boolean as 0 or 1. NaN is kept as text, so that it equals itself.
    Number(f64),
    Text(String),
}

impl Cell {
    fn of(text: String) -> Self {
        match text.as_str() {
            "NULL" => Self::Null,
            "true" | "false" => Self::Number(f64::from(text == "true")),
            _ => match text.parse::<f64>() {
                Ok(number) if !number.is_nan() => Self::Number(number),
                _ => Self::Text(text),
            },
        }
    }

    /// Drops the last digits of a number, which differ between engines and must not decide the order of rows.
    fn rounded(&self) -> Self {
        match self {
            Self::Number(number) if number.abs() < 1e-9 => Self::Number(0.0),
            Self::Number(number) => Self::Number(format!("{number:.7e}").parse().unwrap()),
            other => other.clone(),
        }
    }

    fn is_near(&self, other: &Self, tolerance: f64) -> bool {
        let (Self::Number(a), Self::Number(b)) = (self, other) else { return self == other };
        a == b || (a - b).abs() <= tolerance * a.abs().min(b.abs()).max(1.0)
    }
}

impl fmt::Debug for Cell {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::Number(number) if number.is_finite() => write!(f, "{number:?}"),
            Self::Number(number) => write!(f, "\"{number}\""),
            Self::Text(text) => write!(f, "{text:?}"),
        }
    }
}

/// Maps the text of each key that is not an integer to the integer that SQLite has in its place.
pub type Legend = HashMap<String, Cell>;

/// Reads all of a result. No batch is kept, since a tiny one from DataFusion's joins can hold very many text buffers.
pub fn cells(batches: Rows, legend: &Legend) -> nonesuch::Result<Vec<Vec<Cell>>> {
    let (options, mut rows) = (FormatOptions::new().with_null("NULL"), Vec::new());
    let cell = |text: String| legend.get(&text).cloned().unwrap_or_else(|| Cell::of(text));
    for batch in batches {
        let batch = batch?;
        let columns: Vec<_> =
            batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options).unwrap()).collect();
        let row = |row| columns.iter().map(|column| cell(column.value(row).to_string())).collect();
        rows.extend((0..batch.num_rows()).map(row));
    }
    Ok(rows)
}

/// Sorted rows. They print as JSON.
#[derive(Default)]
pub struct Bag(pub Vec<Vec<Cell>>);

impl Bag {
    pub fn new(mut rows: Vec<Vec<Cell>>) -> Self {
        let rounded = |row: &[Cell]| row.iter().map(Cell::rounded).collect::<Vec<_>>();
        let mut keyed: Vec<_> = rows.drain(..).map(|row| (rounded(&row), row)).collect();
        keyed.sort_by(|a, b| a.0.partial_cmp(&b.0).unwrap_or(Ordering::Equal));
        Self(keyed.into_iter().map(|(_, row)| row).collect())
    }

    pub fn of_sqlite(sqlite: &Connection, sql: &str) -> Self {
        let mut statement = sqlite.prepare(sql).unwrap_or_else(|error| panic!("{error}\n{sql}"));
        let width = statement.column_count();
        let cell = |value| match value {
            Value::Integer(value) => Cell::Number(value as f64),
            Value::Real(value) => Cell::Number(value),
            Value::Text(text) => Cell::Text(text),
            Value::Null | Value::Blob(_) => Cell::Null,
        };
        let rows = statement.query_map([], |row| (0..width).map(|column| row.get(column).map(cell)).collect());
        Self::new(rows.unwrap().map(Result::unwrap).collect())
    }

    pub fn is_same(&self, other: &Self, tolerance: f64) -> bool {
        self.0.len() == other.0.len() && self.is_within(other, tolerance)
    }

    /// Whether `other` has each of these rows at least as often.
    pub fn is_within(&self, other: &Self, tolerance: f64) -> bool {
        let is_near =
            |a: &[Cell], b: &[Cell]| a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a.is_near(b, tolerance));
        let mut rest = other.0.iter();
        self.0.iter().all(|row| rest.any(|candidate| is_near(row, candidate)))
    }
}

impl fmt::Debug for Bag {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}
