//! The rules for column types that CSV and JSON share: the types that a user declares, as in
//! `types => {'zip': 'TEXT'}`, and the integers that are too long for a float.

use arrow::array::{Array, ArrayRef};
use arrow::compute::cast;
use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, TimeUnit};
use arrow::util::display::array_value_to_string;

/// Returns the Arrow type for a SQL type such as `BIGINT` or `DECIMAL(10, 2)`.
pub fn parse_type(sql: &str) -> Result<DataType, String> {
    let unknown = || {
        format!(
            "'{sql}' is not a type; use TEXT, BOOLEAN, INTEGER, BIGINT, DECIMAL(p, s), DOUBLE, DATE, TIME or TIMESTAMP"
        )
    };
    let upper = sql.trim().to_uppercase();
    let (name, arguments) = match upper.strip_suffix(')').and_then(|rest| rest.split_once('(')) {
        Some((name, arguments)) => (name.trim(), arguments.split(',').map(str::trim).collect()),
        None => (upper.as_str(), Vec::new()),
    };
    let decimal = |precision: &str, scale: &str| match (precision.parse(), scale.parse::<u8>()) {
        (Ok(precision @ 1..=DECIMAL128_MAX_PRECISION), Ok(scale)) if scale <= precision => {
            Ok(DataType::Decimal128(precision, scale as i8))
        }
        _ => Err(unknown()),
    };
    Ok(match (name, &arguments[..]) {
        ("TEXT" | "STRING" | "VARCHAR" | "CHAR", [] | [_]) => DataType::Utf8View,
        ("BOOLEAN" | "BOOL", []) => DataType::Boolean,
        ("TINYINT", []) => DataType::Int8,
        ("SMALLINT" | "INT2", []) => DataType::Int16,
        ("INTEGER" | "INT" | "INT4", []) => DataType::Int32,
        ("BIGINT" | "INT8", []) => DataType::Int64,
        ("UINTEGER", []) => DataType::UInt32,
        ("UBIGINT", []) => DataType::UInt64,
        ("HUGEINT", []) => DataType::Decimal128(38, 0),
        ("REAL" | "FLOAT" | "FLOAT4", []) => DataType::Float32,
        ("DOUBLE" | "DOUBLE PRECISION" | "FLOAT8", []) => DataType::Float64,
        ("DECIMAL" | "NUMERIC", []) => DataType::Decimal128(38, 10),
        ("DECIMAL" | "NUMERIC", [precision]) => decimal(precision, "0")?,
        ("DECIMAL" | "NUMERIC", [precision, scale]) => decimal(precision, scale)?,
        ("DATE", []) => DataType::Date32,
        ("TIME", []) => DataType::Time64(TimeUnit::Nanosecond),
        ("TIMESTAMP" | "DATETIME", []) => timestamp(false),
        ("TIMESTAMPTZ" | "TIMESTAMP WITH TIME ZONE", []) => timestamp(true),
        _ => return Err(unknown()),
    })
}

/// Returns the type of the timestamps in text files. Those that have a zone are converted to UTC.
pub fn timestamp(has_zone: bool) -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, has_zone.then(|| "+00:00".into()))
}

/// Casts the values of `column` to their declared type. The error is the index of a value that does not fit, and why.
pub fn convert(values: &ArrayRef, data_type: &DataType, column: &str) -> Result<ArrayRef, (usize, String)> {
    let converted = cast(values, data_type).map_err(|error| (0, format!("the column {column}: {error}")))?;
    match (0..values.len()).find(|&row| values.is_valid(row) && converted.is_null(row)) {
        None => Ok(converted),
        Some(row) => {
            let value = array_value_to_string(values, row).unwrap_or_default();
            Err((row, format!("'{value}' does not fit the type that is declared for the column {column}")))
        }
    }
}

/// What becomes of the integers in a column that also has fractions, if the column is read as DOUBLE.
#[derive(Clone, Copy, PartialEq)]
pub enum LongIntegers {
    /// All are below 2⁵³, and so exact.
    Exact,
    /// The least and the greatest keep their digits, but some between them may not.
    MayBeRounded,
    /// The least or the greatest loses digits. The integers are probably identifiers, so the column should be text.
    Rounded,
}

impl LongIntegers {
    /// `range` is the least and the greatest integer in the column.
    pub fn among_floats(range: Option<(i128, i128)>) -> Self {
        let ends = <[i128; 2]>::from(range.unwrap_or_default());
        let keeps_digits = |end: i128| end as f64 as i128 == end || (end as f64).to_string() == end.to_string();
        if ends.iter().all(|end| end.unsigned_abs() <= 1 << f64::MANTISSA_DIGITS) {
            Self::Exact
        } else if ends.into_iter().all(keeps_digits) {
            Self::MayBeRounded
        } else {
            Self::Rounded
        }
    }

    /// Returns what a warning says of a fraction in the column, if a warning is due.
    pub fn claim(self) -> Option<&'static str> {
        match self {
            Self::Exact => None,
            Self::MayBeRounded => Some("makes it DOUBLE, which may round its integers of over 15 digits"),
            Self::Rounded => Some("is among integers that DOUBLE would round, so the column is kept as text"),
        }
    }
}
