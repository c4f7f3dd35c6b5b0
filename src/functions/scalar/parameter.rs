//! The kinds of parameter that the functions in the table have, and the arguments that each takes.

use std::fmt;

use arrow::datatypes::{DataType, IntervalUnit, TimeUnit};

/// The type of the timestamps that these functions make. Microseconds reach far beyond the year 9999.
pub const TIMESTAMP: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);
pub const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);

#[derive(Clone, Copy, PartialEq)]
pub enum Parameter {
    Any,
    /// Any number of arguments of any type. It must be the last parameter.
    Rest,
    Boolean,
    /// Any integer, as a BIGINT.
    Integer,
    /// Any number, as a DOUBLE.
    Double,
    /// Any number, which keeps its type.
    Number,
    Text,
    List,
    /// A date, but not text or NULL. An overload with this comes before a more general one.
    Date,
    /// A timestamp, which keeps its unit and its zone, or a date or text, as a timestamp.
    Timestamp,
    /// An interval, a difference of timestamps or text, as an interval.
    Interval,
    /// A date, time, timestamp or interval, which keeps its type, or text, as a timestamp.
    Temporal,
}

impl Parameter {
    /// Returns the type to which an argument of type `given` is cast, or `None` if this parameter does not take it.
    fn coerce(self, given: &DataType) -> Option<DataType> {
        let given = match given {
            DataType::Dictionary(_, values) => values,
            DataType::RunEndEncoded(_, values) => values.data_type(),
            plain => plain,
        };
        let is_null = given.is_null();
        let is_text = given.is_string() || is_null;
        let is_date = matches!(given, DataType::Date32 | DataType::Date64);
        let is_interval = matches!(given, DataType::Interval(_) | DataType::Duration(_));
        Some(match self {
            Self::Any | Self::Rest => given.clone(),
            Self::Boolean if is_null || *given == DataType::Boolean => DataType::Boolean,
            Self::Integer if is_null || given.is_integer() => DataType::Int64,
            Self::Double if is_null || given.is_numeric() => DataType::Float64,
            Self::Number if is_null => DataType::Int64,
            Self::Number if given.is_numeric() => given.clone(),
            Self::Text if is_text => DataType::Utf8View,
            Self::List if is_null => DataType::new_list(DataType::Int64, true),
            Self::List if given.is_list() => given.clone(),
            Self::Date if is_date => DataType::Date32,
            Self::Timestamp if matches!(given, DataType::Timestamp(..)) => given.clone(),
            Self::Timestamp if is_date || is_text => TIMESTAMP,
            Self::Interval if is_interval || is_text => INTERVAL,
            Self::Temporal if given.is_temporal() => given.clone(),
            Self::Temporal if is_text => TIMESTAMP,
            _ => return None,
        })
    }
}

/// Returns the types to which arguments of the types `given` are cast, or `None` if they do not fit `parameters`.
pub fn coerce_arguments(parameters: &[Parameter], given: &[DataType]) -> Option<Vec<DataType>> {
    let count_fits = match parameters.last() {
        Some(Parameter::Rest) => given.len() + 1 >= parameters.len(),
        _ => given.len() == parameters.len(),
    };
    if !count_fits {
        return None;
    }
    let parameters = parameters.iter().chain(std::iter::repeat(&Parameter::Rest));
    parameters.zip(given).map(|(parameter, given)| parameter.coerce(given)).collect()
}

impl fmt::Display for Parameter {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Any => "any value",
            Self::Rest => "…",
            Self::Boolean => "condition",
            Self::Integer => "integer",
            Self::Double | Self::Number => "number",
            Self::Text => "text",
            Self::List => "list",
            Self::Date => "date",
            Self::Timestamp => "timestamp",
            Self::Interval => "interval",
            Self::Temporal => "date, time or interval",
        })
    }
}
