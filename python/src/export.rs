//! Converts a result's names and types to those that other Arrow libraries can work with.

use std::collections::HashSet;
use std::sync::Arc;

use nonesuch::arrow::array::{ArrayRef, AsArray};
use nonesuch::arrow::compute::{CastOptions, cast, cast_with_options};
use nonesuch::arrow::datatypes::{
    DataType, DurationMicrosecondType, Field, FieldRef, IntervalMonthDayNanoType, IntervalUnit, Schema, SchemaRef,
};
use nonesuch::arrow::error::ArrowError;

type Result<T> = std::result::Result<T, ArrowError>;

const MICROSECONDS_PER_DAY: i64 = 86_400_000_000;

/// Returns `schema` without metadata and with unique names. The columns of `SELECT c.id, p.id` become `id` and
/// `id_1`, because a Polars frame or a dictionary cannot hold a name twice.
pub fn result_schema(schema: &Schema) -> SchemaRef {
    let mut taken: HashSet<String> = schema.fields().iter().map(|field| field.name().clone()).collect();
    let mut seen = HashSet::new();
    let mut fields = Vec::new();
    for field in schema.fields() {
        let mut name = field.name().clone();
        if !seen.insert(field.name()) {
            let mut suffix = 0;
            while !taken.insert(name.clone()) {
                suffix += 1;
                name = format!("{}_{suffix}", field.name());
            }
        }
        fields.push(Field::new(name, field.data_type().clone(), true));
    }
    Arc::new(Schema::new(fields))
}

/// Returns `data_type` with `replace` applied to each type in it that has no parts.
fn map_leaves(data_type: &DataType, replace: fn(&DataType) -> DataType) -> DataType {
    let map_field =
        |field: &FieldRef| Arc::new(field.as_ref().clone().with_data_type(map_leaves(field.data_type(), replace)));
    match data_type {
        DataType::List(item) => DataType::List(map_field(item)),
        DataType::LargeList(item) | DataType::ListView(item) | DataType::LargeListView(item) => {
            DataType::LargeList(map_field(item))
        }
        DataType::FixedSizeList(item, length) => DataType::FixedSizeList(map_field(item), *length),
        DataType::Map(entry, is_sorted) => DataType::Map(map_field(entry), *is_sorted),
        DataType::Struct(members) => DataType::Struct(members.iter().map(map_field).collect()),
        DataType::Dictionary(keys, values) => DataType::Dictionary(keys.clone(), Box::new(map_leaves(values, replace))),
        leaf => replace(leaf),
    }
}

/// Casts `array`, and fails if a value does not fit.
pub fn cast_exactly(array: &ArrayRef, data_type: &DataType) -> Result<ArrayRef> {
    cast_with_options(array, data_type, &CastOptions { safe: false, ..CastOptions::default() })
}

/// Replaces view types at any depth, because pyarrow cannot filter, sort or join them.
pub fn without_views(array: &ArrayRef) -> Result<ArrayRef> {
    let plain = map_leaves(array.data_type(), |leaf| match leaf {
        DataType::Utf8View => DataType::LargeUtf8,
        DataType::BinaryView => DataType::LargeBinary,
        other => other.clone(),
    });
    cast_exactly(array, &plain)
}

/// Converts intervals to durations in microseconds, in which a day has 24 hours. Other arrays are unchanged.
pub fn with_durations(array: &ArrayRef) -> Result<ArrayRef> {
    if !matches!(array.data_type(), DataType::Interval(_)) {
        return Ok(Arc::clone(array));
    }
    let intervals = cast(array, &DataType::Interval(IntervalUnit::MonthDayNano))?;
    let intervals = intervals.as_primitive::<IntervalMonthDayNanoType>();
    let durations = intervals.try_unary::<_, DurationMicrosecondType, _>(|interval| {
        if interval.months != 0 {
            let message = "an interval of months has no fixed length; cast it to text, or use to_arrow()";
            return Err(ArrowError::CastError(message.into()));
        }
        let days = i64::from(interval.days).checked_mul(MICROSECONDS_PER_DAY);
        days.and_then(|days| days.checked_add(interval.nanoseconds / 1000))
            .ok_or_else(|| ArrowError::CastError("an interval is too long for a duration".into()))
    })?;
    Ok(Arc::new(durations))
}

/// Converts `array` to a type that Polars has, or fails. Polars itself would panic, and not name the column.
pub fn for_polars(array: &ArrayRef) -> Result<ArrayRef> {
    let array = with_durations(array)?;
    let narrowed = map_leaves(array.data_type(), |leaf| match leaf {
        DataType::Decimal256(_, scale) => DataType::Decimal128(38, *scale),
        other => other.clone(),
    });
    let supported = map_leaves(&narrowed, |leaf| match leaf {
        DataType::Interval(_) | DataType::Union(..) | DataType::RunEndEncoded(..) => DataType::Null,
        other => other.clone(),
    });
    if supported != narrowed {
        return Err(ArrowError::CastError(format!("Polars has no type {}", nonesuch::sql_type(array.data_type()))));
    }
    cast_exactly(&array, &narrowed)
}
