//! Restores the meaning of the columns that ADBC's PostgreSQL driver cannot express in Arrow.
//!
//! | In PostgreSQL | From the driver | Here |
//! |---|---|---|
//! | `numeric` | text, in which 9.50 is greater than 10.00 | a decimal that holds every value exactly |
//! | `char(n)` | text with its padding | text without it, as PostgreSQL compares it |
//! | `uuid` | 16 bytes | text |
//! | the date or time `infinity` | a value that has wrapped round to the far past | an error |
//! | `money` | an integer without its scale | an error |
//!
//! Other types that a driver marks as opaque, and pandas' periods, are refused, because their stored values do not
//! compare or add as the real ones do.

use std::fmt::Write;
use std::sync::Arc;

use nonesuch::arrow::array::{Array, ArrayRef, AsArray, ListArray, StringArray};
use nonesuch::arrow::compute::{CastOptions, cast, cast_with_options, concat};
use nonesuch::arrow::datatypes::{DataType, Date32Type, Field, TimeUnit, TimestampMicrosecondType};
use nonesuch::arrow::error::ArrowError;

type Result<T> = std::result::Result<T, ArrowError>;

/// PostgreSQL counts from the year 2000, and the driver adds this many days without checking for overflow.
const EPOCH_DAYS: i32 = 10_957;
const EPOCH_MICROSECONDS: i64 = EPOCH_DAYS as i64 * 86_400_000_000;

/// Converts the chunks of one column. Those of an ordinary column are returned as they are.
pub fn convert(field: &Field, chunks: Vec<ArrayRef>) -> Result<Vec<ArrayRef>> {
    // The name of an array type is that of its items after an underscore.
    let source_type = source_type(field).unwrap_or_default();
    let convert: fn(&ArrayRef) -> Result<ArrayRef> = match source_type.trim_start_matches('_') {
        "numeric" => to_decimal,
        "bpchar" => without_padding,
        "uuid" => uuid_to_text,
        "date" | "timestamp" | "timestamptz" => return chunks.iter().map(|chunk| map_items(chunk, finite)).collect(),
        "money" => return Err(refusal("the type money has no scale in Arrow; cast it to numeric in the query")),
        _ => return refuse_opaque(field).map(|()| chunks),
    };

    // The chunks are converted together, because all must get the same scale.
    let whole = concat(&chunks.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
    let (whole, mut start) = (map_items(&whole, convert)?, 0);
    let chunks = chunks.iter().map(|chunk| {
        start += chunk.len();
        whole.slice(start - chunk.len(), chunk.len())
    });
    Ok(chunks.collect())
}

fn refusal(message: impl Into<String>) -> ArrowError {
    ArrowError::CastError(message.into())
}

/// Returns the name that the column's type has in PostgreSQL, if the column came from there.
fn source_type(field: &Field) -> Option<String> {
    if let Some(name) = field.metadata().get("POSTGRESQL:type") {
        return Some(name.clone());
    }
    // The extension type survives a trip through a library that drops the other metadata.
    let details: serde_json::Value = serde_json::from_str(field.extension_type_metadata()?).ok()?;
    if details["vendor_name"] == "PostgreSQL" { details["type_name"].as_str().map(Into::into) } else { None }
}

fn refuse_opaque(field: &Field) -> Result<()> {
    if let Some(extension @ ("arrow.opaque" | "pandas.period")) = field.extension_type_name() {
        let name = source_type(field).unwrap_or_else(|| extension.into());
        return Err(refusal(format!("the type {name} is not supported; convert it to text, a number or a time")));
    }
    match field.data_type() {
        DataType::List(item)
        | DataType::LargeList(item)
        | DataType::FixedSizeList(item, _)
        | DataType::Map(item, _) => refuse_opaque(item),
        DataType::Struct(members) => members.iter().try_for_each(|member| refuse_opaque(member)),
        _ => Ok(()),
    }
}

/// Applies `convert` to `array`, or to its items if it holds lists.
fn map_items(array: &ArrayRef, convert: fn(&ArrayRef) -> Result<ArrayRef>) -> Result<ArrayRef> {
    let Some(lists) = array.as_list_opt::<i32>() else { return convert(array) };
    let items = map_items(lists.values(), convert)?;
    let field = Arc::new(Field::new_list_field(items.data_type().clone(), true));
    Ok(Arc::new(ListArray::try_new(field, lists.offsets().clone(), items, lists.nulls().cloned())?))
}

fn to_decimal(array: &ArrayRef) -> Result<ArrayRef> {
    let text = cast(array, &DataType::Utf8)?;
    let (mut whole_digits, mut scale) = (0, 0);
    for number in text.as_string::<i32>().iter().flatten() {
        let unsigned = number.trim_start_matches('-');
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        if !whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit()) {
            return Err(refusal(format!("a decimal cannot hold {number}; cast the column to float8 in the query")));
        }
        whole_digits = whole_digits.max(whole.trim_start_matches('0').len());
        scale = scale.max(fraction.len());
    }
    let decimal = match whole_digits + scale {
        0..=38 => DataType::Decimal128(38, scale as i8),
        39..=76 => DataType::Decimal256(76, scale as i8),
        digits => {
            return Err(refusal(format!("it needs {digits} digits, and a decimal has 76; round it in the query")));
        }
    };
    cast_with_options(&text, &decimal, &CastOptions { safe: false, ..CastOptions::default() })
}

fn without_padding(array: &ArrayRef) -> Result<ArrayRef> {
    let text = cast(array, &DataType::Utf8)?;
    let trimmed = text.as_string::<i32>().iter().map(|value| value.map(|value| value.trim_end_matches(' ')));
    Ok(Arc::new(trimmed.collect::<StringArray>()))
}

fn uuid_to_text(array: &ArrayRef) -> Result<ArrayRef> {
    let hyphenated = |bytes: &[u8]| {
        let mut text = String::new();
        for (index, byte) in bytes.iter().enumerate() {
            let separator = if matches!(index, 4 | 6 | 8 | 10) { "-" } else { "" };
            let _ = write!(text, "{separator}{byte:02x}");
        }
        text
    };
    let bytes = cast(array, &DataType::Binary)?;
    Ok(Arc::new(bytes.as_binary::<i32>().iter().map(|value| value.map(hyphenated)).collect::<StringArray>()))
}

/// Returns `array` if it holds neither `infinity` nor `-infinity`.
fn finite(array: &ArrayRef) -> Result<ArrayRef> {
    let has_infinity = match array.data_type() {
        DataType::Date32 => {
            let mut days = array.as_primitive::<Date32Type>().iter().flatten();
            days.any(|day| matches!(day.wrapping_sub(EPOCH_DAYS), i32::MIN | i32::MAX))
        }
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            let mut times = array.as_primitive::<TimestampMicrosecondType>().iter().flatten();
            times.any(|time| matches!(time.wrapping_sub(EPOCH_MICROSECONDS), i64::MIN | i64::MAX))
        }
        _ => false,
    };
    if has_infinity {
        return Err(refusal("it holds infinity, which Arrow cannot; replace that with a date or NULL in the query"));
    }
    Ok(Arc::clone(array))
}
