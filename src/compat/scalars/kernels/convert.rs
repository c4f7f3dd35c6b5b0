//! The casts that Arrow gets wrong or refuses. `replacements.rs` says which those are.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, IntervalMonthDayNanoArray, StringViewArray};
use arrow::compute::kernels::cast_utils::Parser;
use arrow::datatypes::{DataType, Date32Type, Float32Type, Float64Type};
use arrow::util::display::array_value_to_string;
use datafusion_common::{Result, exec_err};

use super::calendar::{Moment, SECONDS_PER_DAY, Zone, from_ticks, map_to_moments, moments, split_timestamp};
use super::decimals::{Decimal, from_decimals, to_floats};
use super::intervals::{format_clock, format_interval, intervals, parse_interval};
use super::{Call, Kernel, Replaces};
use crate::compat::scalars::types::{is_date, is_span};
use crate::error::sql_type;
use crate::functions::cast;

/// CAST.
pub static CONVERT: Kernel = Kernel { name: "convert", replaces: Replaces::Cast, evaluate: convert_or_fail };

/// TRY_CAST.
pub static TRY_CONVERT: Kernel =
    Kernel { name: "try_convert", replaces: Replaces::TryCast, evaluate: |call| convert(&call.array(0)?, call.result) };

/// Casts a timestamp to nanoseconds for a comparison. The ends of their range stand for all that lies beyond.
pub static SATURATE: Kernel = Kernel { name: "saturate", replaces: Replaces::Cast, evaluate: saturate };

/// A numeric literal with more digits than a DOUBLE holds, given as a DOUBLE and as a decimal. The result is the one
/// that has the wanted type.
pub static LONG_LITERAL: Kernel = Kernel {
    name: "long_literal",
    replaces: Replaces::Cast,
    evaluate: |call| call.array_as(if call.result.is_floating() { 0 } else { 1 }, call.result),
};

fn convert_or_fail(call: &Call) -> Result<ArrayRef> {
    let values = call.array(0)?;
    let converted = convert(&values, call.result)?;
    if converted.null_count() == values.null_count() {
        return Ok(converted);
    }

    let row = (0..values.len()).find(|&row| values.is_valid(row) && converted.is_null(row)).unwrap_or_default();
    let value = array_value_to_string(&values, row)?;
    if let (DataType::Timestamp(..), Some(moment)) = (call.result, Zone::UTC.parse_timestamp(&value)) {
        moment.checked_ticks(call.result)?;
    }
    exec_err!("cannot cast the {} '{value}' to {}", sql_type(values.data_type()), sql_type(call.result))
}

/// Converts `values`, with NULL for each that has no value of the type `to`.
fn convert(values: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    match values.data_type() {
        from if from.is_string() => from_text(cast(values, &DataType::Utf8View)?.as_string_view(), to),
        _ if to.is_string() => cast(&to_text(values)?, to),
        from if from.is_decimal() => cast(&to_floats(values)?, to),
        DataType::Float32 => {
            let shortest = |value: Option<f32>| Decimal::parse(&format!("{:e}", value?));
            from_decimals(values.as_primitive::<Float32Type>().iter().map(shortest), to)
        }
        DataType::Float64 => {
            from_decimals(values.as_primitive::<Float64Type>().iter().map(|value| Decimal::from_float(value?)), to)
        }
        DataType::Duration(_) => Ok(Arc::new(intervals(values)?)),
        from => {
            let (from_zone, to_zone) = (Zone::of(from)?, Zone::of(to)?);
            map_to_moments(moments(values)?, to, |moment| to_zone.instant(from_zone.clock_time(moment)?))
        }
    }
}

fn from_text(texts: &StringViewArray, to: &DataType) -> Result<ArrayRef> {
    if to.is_decimal() {
        return from_decimals(texts.iter().map(|text| Decimal::parse(text?)), to);
    }
    if is_span(to) {
        return Ok(Arc::new(texts.iter().map(|text| parse_interval(text?)).collect::<IntervalMonthDayNanoArray>()));
    }
    let zone = Zone::of(to)?;
    let parse = |text| if is_date(to) { parse_date(text) } else { zone.parse_timestamp(text) };
    from_ticks(&texts.iter().map(|text| parse(text?)?.ticks(to)).collect::<Int64Array>(), to)
}

/// Parses a date. A time of day after it is ignored, and so is its zone.
fn parse_date(text: &str) -> Option<Moment> {
    if text.len() > "YYYY-MM-DD".len() || text.contains(['/', ' ']) {
        match split_timestamp(text.trim()) {
            Some((clock_time, zone)) if zone.is_empty() || Zone::parse(zone).is_ok() => return Some(clock_time),
            _ => {}
        }
    }
    Some(Moment { seconds: i64::from(Date32Type::parse(text)?) * SECONDS_PER_DAY, nanos: 0 })
}

fn to_text(values: &dyn Array) -> Result<StringViewArray> {
    if is_span(values.data_type()) {
        return Ok(intervals(values)?.iter().map(|interval| interval.map(format_interval)).collect());
    }
    let zone = Zone::of(values.data_type())?;
    let format = |instant: Moment| -> Result<String> {
        let clock_time = zone.clock_time(instant)?;
        let time = format_clock(clock_time.seconds.rem_euclid(SECONDS_PER_DAY), clock_time.nanos);
        let date = clock_time.to_datetime()?.date();
        Ok(match values.data_type() {
            DataType::Timestamp(_, None) => format!("{date} {time}"),
            DataType::Timestamp(..) => format!("{date} {time}{}", format_offset(zone.offset(instant)?)),
            _ => time,
        })
    };
    moments(values)?.map(|moment| moment.map(format).transpose()).collect()
}

/// Writes an offset from UTC as `+09` or `+05:30`.
pub fn format_offset(seconds: i64) -> String {
    let sign = if seconds < 0 { '-' } else { '+' };
    match (seconds.abs() / 3600, seconds.abs() / 60 % 60) {
        (hours, 0) => format!("{sign}{hours:02}"),
        (hours, minutes) => format!("{sign}{hours:02}:{minutes:02}"),
    }
}

fn saturate(call: &Call) -> Result<ArrayRef> {
    let saturated = |moment: Moment| {
        let end = if moment.seconds < 0 { i64::MIN } else { i64::MAX };
        moment.ticks(call.result).unwrap_or(end)
    };
    from_ticks(&moments(&call.array(0)?)?.map(|moment| moment.map(saturated)).collect(), call.result)
}
