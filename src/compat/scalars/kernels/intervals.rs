//! Intervals and durations: their order and their text.
//!
//! Arrow orders intervals field by field, so `1 day` is above `48 hours`. SQL orders them by their length, with a month
//! taken as 30 days. That length is an interval's *key*.

use std::fmt::Write;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Decimal128Array, Decimal256Array, IntervalMonthDayNanoArray};
use arrow::compute::kernels::cast_utils::{IntervalParseConfig, IntervalUnit, parse_interval_month_day_nano_config};
use arrow::datatypes::{DataType, Decimal256Type, Int64Type, IntervalMonthDayNano, i256};
use datafusion_common::Result;

use super::calendar::{NANOS_PER_DAY, NANOS_PER_SECOND, SECONDS_PER_DAY, out_of_range, ticks_per_second};
use super::{Call, Kernel, Replaces};
use crate::compat::scalars::types::INTERVAL;
use crate::functions::cast;

pub const DAYS_PER_MONTH: i64 = 30;

/// The type of a key, which counts nanoseconds.
pub const KEY_TYPE: DataType = DataType::Decimal128(38, 0);

/// The type of a key with the interval's months and days in its low bits.
pub const PACKED_TYPE: DataType = DataType::Decimal256(76, 0);

/// Gives the key of an interval or a duration.
pub static INTERVAL_KEY: Kernel = Kernel { name: "interval_key", replaces: Replaces::Cast, evaluate: keys };

/// Gives a number that sorts as the interval does, and from which it can be restored. MIN and MAX work on these.
pub static PACK_INTERVAL: Kernel = Kernel { name: "pack_interval", replaces: Replaces::Cast, evaluate: pack };

/// Undoes [`PACK_INTERVAL`].
pub static UNPACK_INTERVAL: Kernel = Kernel { name: "unpack_interval", replaces: Replaces::Cast, evaluate: unpack };

/// Reads intervals, durations or numbers of days as intervals. A duration of 72 hours is 3 days, as the difference of
/// two timestamps is in SQL.
pub fn intervals(values: &dyn Array) -> Result<IntervalMonthDayNanoArray> {
    let (ticks_per_day, nanos_per_tick) = match values.data_type() {
        DataType::Duration(unit) => {
            (SECONDS_PER_DAY * ticks_per_second(*unit), NANOS_PER_SECOND / ticks_per_second(*unit))
        }
        other if other.is_integer() => (1, 0),
        _ => return Ok(cast(values, &INTERVAL)?.as_primitive().clone()),
    };
    cast(values, &DataType::Int64)?.as_primitive::<Int64Type>().try_unary(|ticks| {
        let days = i32::try_from(ticks / ticks_per_day).map_err(|_| out_of_range())?;
        Ok(IntervalMonthDayNano::new(0, days, ticks % ticks_per_day * nanos_per_tick))
    })
}

pub fn interval_key(interval: IntervalMonthDayNano) -> i128 {
    let days = i64::from(interval.months) * DAYS_PER_MONTH + i64::from(interval.days);
    i128::from(days) * i128::from(NANOS_PER_DAY) + i128::from(interval.nanoseconds)
}

fn keys(call: &Call) -> Result<ArrayRef> {
    let keys: Decimal128Array = intervals(&call.array(0)?)?.unary(interval_key);
    Ok(Arc::new(keys.with_data_type(KEY_TYPE)))
}

fn pack(call: &Call) -> Result<ArrayRef> {
    let packed: Decimal256Array = intervals(&call.array(0)?)?.unary(|interval| {
        let fields = u128::from(interval.months as u32) << 32 | u128::from(interval.days as u32);
        i256::from_parts(fields, interval_key(interval))
    });
    Ok(Arc::new(packed.with_data_type(PACKED_TYPE)))
}

fn unpack(call: &Call) -> Result<ArrayRef> {
    let intervals: IntervalMonthDayNanoArray = call.array(0)?.as_primitive::<Decimal256Type>().unary(|packed| {
        let (fields, key) = packed.to_parts();
        let whole_days = IntervalMonthDayNano::new((fields >> 32) as i32, fields as i32, 0);
        IntervalMonthDayNano { nanoseconds: key.wrapping_sub(interval_key(whole_days)) as i64, ..whole_days }
    });
    Ok(Arc::new(intervals))
}

/// Parses what Arrow does, such as `1 day 2 hours`, and also `1 day 02:30:00` and `3 days ago`.
pub fn parse_interval(text: &str) -> Option<IntervalMonthDayNano> {
    let text = text.trim().trim_start_matches('@');
    let (text, is_past) = text.strip_suffix(" ago").map_or((text, false), |text| (text, true));

    let mut spelled_out = String::new();
    for word in text.split_whitespace() {
        if !word.contains(':') {
            write!(spelled_out, "{word} ").ok()?;
            continue;
        }
        let (sign, clock) = word.strip_prefix('-').map_or(("", word), |clock| ("-", clock));
        for (amount, unit) in clock.splitn(3, ':').zip(["hours", "minutes", "seconds"]) {
            write!(spelled_out, "{sign}{amount} {unit} ").ok()?;
        }
    }

    let config = IntervalParseConfig::new(IntervalUnit::Second);
    let interval = parse_interval_month_day_nano_config(spelled_out.trim_end(), config).ok()?;
    if is_past { interval.checked_neg() } else { Some(interval) }
}

/// Writes an interval as DuckDB does: `1 year 2 months 3 days 04:05:06.5`.
pub fn format_interval(interval: IntervalMonthDayNano) -> String {
    let mut words = Vec::new();
    for (amount, unit) in [(interval.months / 12, "year"), (interval.months % 12, "month"), (interval.days, "day")] {
        match amount {
            0 => {}
            1 | -1 => words.push(format!("{amount} {unit}")),
            _ => words.push(format!("{amount} {unit}s")),
        }
    }
    if interval.nanoseconds != 0 || words.is_empty() {
        let sign = if interval.nanoseconds < 0 { "-" } else { "" };
        let (seconds, nanos) = (interval.nanoseconds / NANOS_PER_SECOND, interval.nanoseconds % NANOS_PER_SECOND);
        words.push(format!("{sign}{}", format_clock(seconds.abs(), nanos.abs())));
    }
    words.join(" ")
}

/// Writes `HH:MM:SS`, and the part of a second without trailing zeros.
pub fn format_clock(seconds: i64, nanos: i64) -> String {
    let fraction = format!(".{nanos:09}");
    let fraction = fraction.trim_end_matches('0').trim_end_matches('.');
    format!("{:02}:{:02}:{:02}{fraction}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}
