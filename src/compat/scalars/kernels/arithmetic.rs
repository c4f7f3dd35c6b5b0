//! Arithmetic on dates, timestamps and intervals, and AT TIME ZONE.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, IntervalMonthDayNanoArray};
use arrow::datatypes::{DataType, Float64Type, Int64Type, IntervalMonthDayNano};
use chrono::Months;
use datafusion_common::{Result, exec_err};

use super::calendar::{
    Moment, NANOS_PER_DAY, NANOS_PER_SECOND, SECONDS_PER_DAY, Zone, from_ticks, map_to_moments, moments, out_of_range,
    ticks_per_second,
};
use super::intervals::{DAYS_PER_MONTH, intervals};
use super::{Call, Kernel, Replaces};
use crate::compat::scalars::types::{is_date, is_point_in_time, is_span};
use crate::functions::cast;

/// A date or a timestamp plus an interval, a duration or a number of days, in either order.
pub static SHIFT_FORWARD: Kernel =
    Kernel { name: "shift_forward", replaces: Replaces::Operator("+"), evaluate: |call| shift(call, 1) };

/// A date or a timestamp minus an interval, a duration or a number of days.
pub static SHIFT_BACK: Kernel =
    Kernel { name: "shift_back", replaces: Replaces::Operator("-"), evaluate: |call| shift(call, -1) };

/// An interval or a duration times a number, in either order.
pub static MULTIPLY_INTERVAL: Kernel =
    Kernel { name: "multiply_interval", replaces: Replaces::Operator("*"), evaluate: |call| scale(call, multiply) };

/// An interval or a duration divided by a number.
pub static DIVIDE_INTERVAL: Kernel =
    Kernel { name: "divide_interval", replaces: Replaces::Operator("/"), evaluate: |call| scale(call, divide) };

/// Gives the clock time of an instant in a zone, or the instant of a clock time there.
pub static AT_TIME_ZONE: Kernel = Kernel { name: "at_time_zone", replaces: Replaces::Cast, evaluate: at_time_zone };

fn shift(call: &Call, sign: i64) -> Result<ArrayRef> {
    let (point, span) = if is_point_in_time(&call.arguments[0].data_type()) { (0, 1) } else { (1, 0) };
    let points = call.array(point)?;
    let zone = Zone::of(points.data_type())?;

    if let (Some(constant), Zone::Fixed(_)) = (call.constant(span), zone)
        && points.data_type() == call.result
        && let Some(Some(interval)) = intervals(&constant.to_array()?)?.iter().next()
        && let Some(step) = fixed_step(interval, call.result).and_then(|step| step.checked_mul(sign))
    {
        let ticks = cast(&points, &DataType::Int64)?;
        let add = |tick: i64| tick.checked_add(step).ok_or_else(out_of_range);
        let shifted: Int64Array = ticks.as_primitive::<Int64Type>().try_unary(add)?;
        return from_ticks(&shifted, call.result).map_err(|_| out_of_range());
    }

    let spans = intervals(&call.array(span)?)?;
    let pairs = moments(&points)?.zip(&spans).map(|(point, span)| point.zip(span));
    map_to_moments(pairs, call.result, |(point, span)| {
        if is_date(call.result) && span.nanoseconds != 0 {
            return exec_err!("a part of a day is added to a DATE; cast the date to TIMESTAMP first");
        }
        add_interval(point, span, sign, zone)
    })
}

/// Returns the ticks of `data_type` that `interval` lasts, if that is a whole number and the same in every month.
fn fixed_step(interval: IntervalMonthDayNano, data_type: &DataType) -> Option<i64> {
    let nanos_per_tick = match data_type {
        DataType::Date32 => NANOS_PER_DAY,
        DataType::Timestamp(unit, _) => NANOS_PER_SECOND / ticks_per_second(*unit),
        _ => return None,
    };
    if interval.months != 0 || interval.nanoseconds % nanos_per_tick != 0 {
        return None;
    }
    let whole_days = i64::from(interval.days).checked_mul(NANOS_PER_DAY / nanos_per_tick)?;
    whole_days.checked_add(interval.nanoseconds / nanos_per_tick)
}

/// Adds the months and then the days on the zone's calendar, and the rest as elapsed time.
fn add_interval(mut instant: Moment, interval: IntervalMonthDayNano, sign: i64, zone: Zone) -> Result<Moment> {
    if interval.months != 0 {
        let (start, months) = (zone.clock_time(instant)?.to_datetime()?, Months::new(interval.months.unsigned_abs()));
        let is_forward = i64::from(interval.months) * sign > 0;
        let end = if is_forward { start.checked_add_months(months) } else { start.checked_sub_months(months) };
        instant = zone.instant(Moment::from_datetime(end.ok_or_else(out_of_range)?))?;
    }
    if interval.days != 0 {
        let seconds = i64::from(interval.days) * sign * SECONDS_PER_DAY;
        instant = zone.instant(zone.clock_time(instant)?.plus_seconds(seconds))?;
    }
    Ok(instant.plus_nanos(interval.nanoseconds.checked_mul(sign).ok_or_else(out_of_range)?))
}

fn scale(call: &Call, operation: fn(IntervalMonthDayNano, f64) -> Result<IntervalMonthDayNano>) -> Result<ArrayRef> {
    let (span, number) = if is_span(&call.arguments[0].data_type()) { (0, 1) } else { (1, 0) };
    let (spans, numbers) = (intervals(&call.array(span)?)?, call.array_as(number, &DataType::Float64)?);
    let pairs = spans.iter().zip(numbers.as_primitive::<Float64Type>());
    let scaled = pairs.map(|(span, number)| span.zip(number).map(|(span, number)| operation(span, number)).transpose());
    Ok(Arc::new(scaled.collect::<Result<IntervalMonthDayNanoArray>>()?))
}

fn multiply(interval: IntervalMonthDayNano, factor: f64) -> Result<IntervalMonthDayNano> {
    let scaled = scale_fields(interval, |field| field * factor)?;
    if factor.fract() != 0.0 {
        return Ok(scaled);
    }
    // A whole factor gives exact nanoseconds, which floats would round.
    let nanoseconds = interval.nanoseconds.checked_mul(factor as i64).ok_or_else(out_of_range)?;
    Ok(IntervalMonthDayNano { nanoseconds, ..scaled })
}

fn divide(interval: IntervalMonthDayNano, divisor: f64) -> Result<IntervalMonthDayNano> {
    if divisor == 0.0 {
        return exec_err!("division by zero");
    }
    scale_fields(interval, |field| field / divisor)
}

/// Scales each field. As in PostgreSQL, a part of a month becomes days, a part of a day becomes time, and the time is
/// rounded to microseconds: half of `1 month 1 day` is `15 days 12 hours`.
fn scale_fields(interval: IntervalMonthDayNano, scale: impl Fn(f64) -> f64) -> Result<IntervalMonthDayNano> {
    let round = |value: f64| (value * 1e6).round() / 1e6;
    let (months, days) = (scale(interval.months.into()), scale(interval.days.into()));
    let days_from_months = round(months.fract() * DAYS_PER_MONTH as f64);
    let seconds_from_days = round((days.fract() + days_from_months.fract()) * SECONDS_PER_DAY as f64);
    let whole_days = days.trunc() + days_from_months.trunc() + (seconds_from_days / SECONDS_PER_DAY as f64).trunc();
    let micros = (scale(interval.nanoseconds as f64 / 1e3) + seconds_from_days % SECONDS_PER_DAY as f64 * 1e6).round();

    let fits = months.abs() <= i32::MAX.into() && whole_days.abs() <= i32::MAX.into() && micros.abs() < 9.2e15;
    if !fits {
        return Err(out_of_range());
    }
    Ok(IntervalMonthDayNano::new(months as i32, whole_days as i32, micros as i64 * 1_000))
}

fn at_time_zone(call: &Call) -> Result<ArrayRef> {
    let (points, names) = (call.array(0)?, call.array_as(1, &DataType::Utf8View)?);
    let is_instant = matches!(points.data_type(), DataType::Timestamp(_, Some(_)));
    let pairs = moments(&points)?.zip(names.as_string_view()).map(|(point, name)| point.zip(name));
    let mut last = ("UTC", Zone::UTC);
    map_to_moments(pairs, call.result, |(point, name)| {
        if name != last.0 {
            last = (name, Zone::parse(name)?);
        }
        if is_instant { last.1.clock_time(point) } else { last.1.instant(point) }
    })
}
