//! The families of Arrow types that SQL treats alike.

use std::sync::Arc;

use arrow::datatypes::{DataType, IntervalUnit};
use datafusion::logical_expr::{Expr, ExprSchemable};
use datafusion_common::{DFSchema, Result};

/// The type of an INTERVAL literal.
pub const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);

/// Returns the type of the values, without a dictionary or run-end encoding round it.
pub fn value_type(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => values,
        DataType::RunEndEncoded(_, values) => values.data_type(),
        plain => plain,
    }
}

/// Returns the type of the values of `expr`.
pub fn type_of(expr: &Expr, schema: &DFSchema) -> Result<DataType> {
    Ok(value_type(&expr.get_type(schema)?).clone())
}

pub fn is_date(data_type: &DataType) -> bool {
    matches!(value_type(data_type), DataType::Date32 | DataType::Date64)
}

pub fn is_timestamp(data_type: &DataType) -> bool {
    matches!(value_type(data_type), DataType::Timestamp(..))
}

pub fn is_point_in_time(data_type: &DataType) -> bool {
    is_date(data_type) || is_timestamp(data_type)
}

pub fn is_time(data_type: &DataType) -> bool {
    matches!(value_type(data_type), DataType::Time32(_) | DataType::Time64(_))
}

pub fn is_interval(data_type: &DataType) -> bool {
    matches!(value_type(data_type), DataType::Interval(_))
}

/// Whether this is an interval or a duration. A duration is Arrow's type for the difference of two timestamps.
pub fn is_span(data_type: &DataType) -> bool {
    matches!(value_type(data_type), DataType::Interval(_) | DataType::Duration(_))
}

/// Returns the zone of a TIMESTAMPTZ.
pub fn zone_of(data_type: &DataType) -> Option<&Arc<str>> {
    match value_type(data_type) {
        DataType::Timestamp(_, zone) => zone.as_ref(),
        _ => None,
    }
}

/// Returns a timestamp type with another zone, or with none. Any other type stays as it is.
pub fn with_zone(data_type: &DataType, zone: Option<&Arc<str>>) -> DataType {
    match value_type(data_type) {
        DataType::Timestamp(unit, _) => DataType::Timestamp(*unit, zone.cloned()),
        _ => data_type.clone(),
    }
}

pub fn precision_and_scale(data_type: &DataType) -> Option<(u8, i8)> {
    match *value_type(data_type) {
        DataType::Decimal32(precision, scale)
        | DataType::Decimal64(precision, scale)
        | DataType::Decimal128(precision, scale)
        | DataType::Decimal256(precision, scale) => Some((precision, scale)),
        _ => None,
    }
}
