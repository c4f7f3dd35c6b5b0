//! `date_trunc`, and the part of `date_part` that DataFusion lacks or gets wrong.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Float64Array, Int64Array, new_null_array};
use arrow::datatypes::IntervalMonthDayNano;
use chrono::{Datelike, NaiveDate};
use datafusion_common::{Result, exec_err};

use super::calendar::{Moment, NANOS_PER_SECOND, SECONDS_PER_DAY, Zone, map_to_moments, moments, out_of_range};
use super::intervals::{DAYS_PER_MONTH, intervals};
use super::{Call, Kernel, Replaces};
use crate::compat::scalars::types::is_span;
use crate::functions::cast;

/// Gives any part of an interval or a duration, or the decade, century or millennium of a date or a timestamp.
pub static DATE_PART: Kernel =
    Kernel { name: "calendar_part", replaces: Replaces::Function("date_part"), evaluate: date_part };

/// Rounds a timestamp down on the calendar of its zone, for any year and across changes of the clocks.
pub static DATE_TRUNC: Kernel =
    Kernel { name: "calendar_trunc", replaces: Replaces::Function("date_trunc"), evaluate: date_trunc };

/// Returns the first argument in lower case and in the singular, or `None` if it is NULL.
fn part_name(call: &Call) -> Result<Option<String>> {
    let Some(name) = call.constant(0).and_then(|name| name.try_as_str()) else {
        return exec_err!("the part of a date must be a constant, such as 'month'");
    };
    Ok(name.map(|name| {
        let name = name.trim_matches(['\'', '"']).to_lowercase();
        match name.trim_end_matches('s') {
            "centurie" => "century",
            "millennia" => "millennium",
            "y" | "yr" => "year",
            "mon" => "month",
            "w" => "week",
            "d" => "day",
            "h" | "hr" => "hour",
            "min" => "minute",
            "sec" | "" => "second",
            "m" if name == "ms" => "millisecond",
            "m" => "minute",
            "msec" | "msecond" => "millisecond",
            "u" | "usec" | "usecond" => "microsecond",
            singular => singular,
        }
        .into()
    }))
}

fn date_part(call: &Call) -> Result<ArrayRef> {
    let Some(part) = part_name(call)? else { return Ok(new_null_array(call.result, call.rows)) };
    let values = call.array(1)?;
    if !is_span(values.data_type()) {
        let zone = Zone::of(values.data_type())?;
        let number = |instant| -> Result<i64> {
            let year = i64::from(zone.clock_time(instant)?.to_datetime()?.year());
            Ok(match part.as_str() {
                "decade" => year / 10,
                "century" => (year + 99) / 100,
                _ => (year + 999) / 1000,
            })
        };
        let numbers = moments(&values)?.map(|instant| instant.map(number).transpose());
        return cast(&numbers.collect::<Result<Int64Array>>()?, call.result);
    }

    let intervals = intervals(&values)?;
    if part == "epoch" {
        let seconds: Float64Array = intervals.unary(total_seconds);
        return Ok(Arc::new(seconds));
    }
    let parts: Int64Array = intervals.unary(interval_part(&part)?);
    cast(&parts, call.result)
}

/// Returns the length of an interval, where a year has 365.25 days and each further month has 30.
fn total_seconds(interval: IntervalMonthDayNano) -> f64 {
    let (years, months) = (i64::from(interval.months / 12), i64::from(interval.months % 12));
    let quarter_days = years * 1461 + (months * DAYS_PER_MONTH + i64::from(interval.days)) * 4;
    let seconds = quarter_days * (SECONDS_PER_DAY / 4) + interval.nanoseconds / NANOS_PER_SECOND;
    seconds as f64 + (interval.nanoseconds % NANOS_PER_SECOND) as f64 / NANOS_PER_SECOND as f64
}

fn interval_part(part: &str) -> Result<fn(IntervalMonthDayNano) -> i64> {
    const MINUTE: i64 = 60 * NANOS_PER_SECOND;
    Ok(match part {
        "millennium" => |interval| (interval.months / 12_000).into(),
        "century" => |interval| (interval.months / 1_200).into(),
        "decade" => |interval| (interval.months / 120).into(),
        "year" => |interval| (interval.months / 12).into(),
        "quarter" => |interval| (interval.months % 12 / 3 + 1).into(),
        "month" => |interval| (interval.months % 12).into(),
        "week" => |interval| (interval.days / 7).into(),
        "day" => |interval| interval.days.into(),
        "hour" => |interval| interval.nanoseconds / (60 * MINUTE),
        "minute" => |interval| interval.nanoseconds / MINUTE % 60,
        "second" => |interval| interval.nanoseconds % MINUTE / NANOS_PER_SECOND,
        "millisecond" => |interval| interval.nanoseconds % MINUTE / 1_000_000,
        "microsecond" => |interval| interval.nanoseconds % MINUTE / 1_000,
        "nanosecond" => |interval| interval.nanoseconds % MINUTE,
        _ => return exec_err!("an interval has no part '{part}'"),
    })
}

/// The length of the periods that `date_trunc` rounds to.
#[derive(Clone, Copy)]
enum Period {
    Nanos(i64),
    Seconds(i64),
    Day,
    Week,
    /// A number of months, and a year in whose January one such period starts.
    Months(i32, i32),
}

fn date_trunc(call: &Call) -> Result<ArrayRef> {
    let Some(part) = part_name(call)? else { return Ok(new_null_array(call.result, call.rows)) };
    let period = match part.as_str() {
        "microsecond" => Period::Nanos(1_000),
        "millisecond" => Period::Nanos(1_000_000),
        "second" => Period::Seconds(1),
        "minute" => Period::Seconds(60),
        "hour" => Period::Seconds(3_600),
        "day" => Period::Day,
        "week" => Period::Week,
        "month" => Period::Months(1, 0),
        "quarter" => Period::Months(3, 0),
        "year" => Period::Months(12, 0),
        "decade" => Period::Months(120, 0),
        "century" => Period::Months(1_200, 1),
        "millennium" => Period::Months(12_000, 1),
        _ => return exec_err!("date_trunc cannot round to '{part}'; write a unit such as 'hour', 'week' or 'month'"),
    };
    let values = call.array(1)?;
    let zone = Zone::of(values.data_type())?;
    map_to_moments(moments(&values)?, call.result, |instant| start_of_period(instant, period, zone))
}

fn start_of_period(instant: Moment, period: Period, zone: Zone) -> Result<Moment> {
    let clock_time = zone.clock_time(instant)?;
    let day = clock_time.seconds.div_euclid(SECONDS_PER_DAY);
    let midnight = |day: i64| Moment { seconds: day * SECONDS_PER_DAY, nanos: 0 };
    match period {
        Period::Nanos(length) => Ok(instant.plus_nanos(-(instant.nanos % length))),
        // The offset stays as it is, so the two halves of a repeated hour stay apart.
        Period::Seconds(length) => {
            Ok(Moment { nanos: 0, ..instant.plus_seconds(-clock_time.seconds.rem_euclid(length)) })
        }
        Period::Day => zone.instant(midnight(day)),
        // 1970-01-01 was a Thursday, and a week starts on Monday.
        Period::Week => zone.instant(midnight(day - (day + 3).rem_euclid(7))),
        Period::Months(length, first_year) => {
            let date = clock_time.to_datetime()?;
            let month = date.year() * 12 + date.month0() as i32;
            let first = month - (month - first_year * 12).rem_euclid(length);
            let first = NaiveDate::from_ymd_opt(first.div_euclid(12), first.rem_euclid(12) as u32 + 1, 1);
            zone.instant(Moment::from_datetime(first.ok_or_else(out_of_range)?.into()))
        }
    }
}
