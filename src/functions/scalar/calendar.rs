//! Kernels for calendar arithmetic. A timestamp with a time zone reaches them in the session's zone.

use std::sync::Arc;

use arrow::array::timezone::Tz;
use arrow::array::{
    Array, ArrayRef, AsArray, Date32Array, Int64Array, IntervalMonthDayNanoArray, TimestampMicrosecondArray,
};
use arrow::datatypes::{
    DataType, Date32Type, Float64Type, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, TimeUnit,
};
use chrono::{DateTime, Datelike, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta};
use datafusion_common::{DataFusionError, Result, exec_datafusion_err, exec_err, internal_err};
use itertools::{Itertools, izip};

use super::parameter::TIMESTAMP;
use crate::error::{Error, ErrorKind};
use crate::functions::cast;

const SECOND: i128 = 1_000_000_000;
const DAY: i128 = 86_400 * SECOND;

/// An instant with the offset that its zone has then. A timestamp without a zone has the offset 0.
pub type Moment = DateTime<FixedOffset>;

fn overflow(what: &str) -> DataFusionError {
    Error::new(ErrorKind::Overflow, format!("overflow: {what} does not fit its type")).into()
}

/// Returns the nanoseconds in one unit of a timestamp column, and its zone.
fn unit_and_zone(timestamps: &ArrayRef) -> Result<(i128, Option<&Arc<str>>)> {
    let DataType::Timestamp(unit, zone) = timestamps.data_type() else {
        return internal_err!("expected a timestamp, and got {}", timestamps.data_type());
    };
    let nanos = match unit {
        TimeUnit::Second => SECOND,
        TimeUnit::Millisecond => 1_000_000,
        TimeUnit::Microsecond => 1_000,
        TimeUnit::Nanosecond => 1,
    };
    Ok((nanos, zone.as_ref()))
}

/// Returns each timestamp as nanoseconds since 1970 in UTC.
fn epoch_nanos(timestamps: &ArrayRef) -> Result<Vec<Option<i128>>> {
    let (unit, _) = unit_and_zone(timestamps)?;
    let counts = cast(timestamps, &DataType::Int64)?;
    Ok(counts.as_primitive::<Int64Type>().iter().map(|count| Some(i128::from(count?) * unit)).collect())
}

fn from_nanos(nanos: i128) -> Result<Moment> {
    let seconds = i64::try_from(nanos.div_euclid(SECOND)).ok();
    // The margin keeps the local time in chrono's range, whatever the zone.
    let instant = seconds.and_then(|seconds| DateTime::from_timestamp(seconds, nanos.rem_euclid(SECOND) as u32));
    match instant {
        Some(instant) if instant.year().abs() < 260_000 => Ok(instant.fixed_offset()),
        _ => exec_err!("a timestamp is out of the range of the calendar"),
    }
}

fn to_nanos(time: NaiveDateTime) -> i128 {
    i128::from(time.and_utc().timestamp()) * SECOND + i128::from(time.and_utc().timestamp_subsec_nanos())
}

/// Reads a column of timestamps in its own zone.
pub fn moments(timestamps: &ArrayRef) -> Result<Vec<Option<Moment>>> {
    let zone: Option<Tz> = unit_and_zone(timestamps)?.1.map(|name| name.parse()).transpose()?;
    let in_zone = |utc: Moment| zone.map_or(utc, |zone| utc.with_timezone(&zone).fixed_offset());
    epoch_nanos(timestamps)?.into_iter().map(|nanos| Ok(nanos.map(from_nanos).transpose()?.map(in_zone))).collect()
}

/// Gives `timestamps` the zone of `other`, if that has one. A timestamp without a zone keeps its clock time.
fn in_zone_of(timestamps: &ArrayRef, other: &ArrayRef) -> Result<ArrayRef> {
    match (timestamps.data_type(), unit_and_zone(other)?.1) {
        (DataType::Timestamp(unit, _), Some(zone)) => cast(timestamps, &DataType::Timestamp(*unit, Some(zone.clone()))),
        _ => Ok(Arc::clone(timestamps)),
    }
}

/// Reads two columns of timestamps in one zone. A row is `None` if either is NULL.
fn pairs(first: &ArrayRef, second: &ArrayRef) -> Result<impl Iterator<Item = Option<(Moment, Moment)>>> {
    let second = in_zone_of(second, first)?;
    let first = in_zone_of(first, &second)?;
    Ok(moments(&first)?.into_iter().zip(moments(&second)?).map(|(first, second)| first.zip(second)))
}

/// `last_day(t)`: the last date of the month.
pub fn last_day(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let last = |moment: Moment| moment.date_naive().with_day(moment.num_days_in_month().into());
    let dates = moments(&arguments[0])?.into_iter().map(|moment| last(moment?).map(Date32Type::from_naive_date));
    Ok(Arc::new(dates.collect::<Date32Array>()))
}

/// Implements functions such as `epoch_ms(t)`. Returns the time since 1970 in units of `NANOS` nanoseconds, rounded to
/// the nearest.
pub fn epoch<const NANOS: i128>(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let rounded = |nanos: i128| (nanos + nanos.signum() * (NANOS / 2)) / NANOS;
    let count = |nanos: i128| i64::try_from(rounded(nanos)).map_err(|_| overflow("the time since 1970"));
    let counts = epoch_nanos(&arguments[0])?.into_iter().map(|nanos| nanos.map(count).transpose());
    Ok(Arc::new(counts.collect::<Result<Int64Array>>()?))
}

/// `make_timestamp(microseconds)`.
pub fn from_microseconds(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    cast(&arguments[0], &TIMESTAMP)
}

/// `make_timestamp(year, month, day, hour, minute, seconds)`.
pub fn make_timestamp(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let make = |[year, month, day, hour, minute]: [i64; 5], seconds: f64| {
        let date = NaiveDate::from_ymd_opt(year.try_into().ok()?, month.try_into().ok()?, day.try_into().ok()?)?;
        let is_time = (0..24).contains(&hour) && (0..60).contains(&minute) && (0.0..=60.0).contains(&seconds);
        if !is_time && (hour, minute, seconds) != (24, 0, 0.0) {
            return None;
        }
        let micros = (hour * 60 + minute) * 60_000_000 + (seconds * 1e6).round() as i64;
        Some(date.and_time(NaiveTime::MIN).and_utc().timestamp_micros() + micros)
    };
    let row = |row: usize| {
        if arguments.iter().any(|argument| argument.is_null(row)) {
            return Ok(None);
        }
        let fields = std::array::from_fn(|field| arguments[field].as_primitive::<Int64Type>().value(row));
        let seconds = arguments[5].as_primitive::<Float64Type>().value(row);
        match make(fields, seconds) {
            Some(micros) => Ok(Some(micros)),
            None => exec_err!("make_timestamp({}, {seconds}) is not a valid time", fields.iter().format(", ")),
        }
    };
    Ok(Arc::new((0..arguments[0].len()).map(row).collect::<Result<TimestampMicrosecondArray>>()?))
}

/// Implements functions such as `to_days(n)`. Returns `n` times an interval of `MONTHS`, `DAYS` and `SECONDS`.
pub fn to_interval<const MONTHS: i64, const DAYS: i64, const SECONDS: i64>(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let times = |count: i64| {
        let months = count.checked_mul(MONTHS)?.try_into().ok()?;
        let days = count.checked_mul(DAYS)?.try_into().ok()?;
        Some(IntervalMonthDayNano::new(months, days, count.checked_mul(SECONDS * SECOND as i64)?))
    };
    let counts = arguments[0].as_primitive::<Int64Type>();
    let intervals: IntervalMonthDayNanoArray =
        counts.try_unary(|count| times(count).ok_or_else(|| overflow("an interval")))?;
    Ok(Arc::new(intervals))
}

/// The unit that the first argument of `date_diff` or `date_sub` names.
#[derive(Clone, Copy)]
enum Unit {
    Months(i128),
    /// Calendar days, which have 23 or 25 hours when the clocks change.
    Days(i128),
    Nanos(i128),
}

impl Unit {
    fn named(name: &str) -> Result<Self> {
        Ok(match name.to_lowercase().as_str() {
            "millennium" | "millennia" => Self::Months(12_000),
            "century" | "centuries" => Self::Months(1_200),
            "decade" | "decades" => Self::Months(120),
            "year" | "years" | "y" | "yr" | "yrs" => Self::Months(12),
            "quarter" | "quarters" => Self::Months(3),
            "month" | "months" | "mon" | "mons" => Self::Months(1),
            "week" | "weeks" | "w" => Self::Days(7),
            "day" | "days" | "d" => Self::Days(1),
            "hour" | "hours" | "h" | "hr" | "hrs" => Self::Nanos(3_600 * SECOND),
            "minute" | "minutes" | "m" | "min" | "mins" => Self::Nanos(60 * SECOND),
            "second" | "seconds" | "s" | "sec" | "secs" => Self::Nanos(SECOND),
            "millisecond" | "milliseconds" | "ms" => Self::Nanos(1_000_000),
            "microsecond" | "microseconds" | "us" => Self::Nanos(1_000),
            _ => return exec_err!("'{name}' is not a unit of time such as 'year', 'day' or 'second'"),
        })
    }
}

/// Applies `count` to each row of the arguments `(unit, start, end)`.
fn count_units(arguments: &[ArrayRef], count: fn(Unit, Moment, Moment) -> i128) -> Result<ArrayRef> {
    let mut counts: Vec<Option<i64>> = Vec::with_capacity(arguments[0].len());
    // The unit is nearly always a constant, so it is parsed only when it changes.
    let mut current = ("day", Unit::Days(1));
    for (name, pair) in arguments[0].as_string_view().iter().zip(pairs(&arguments[1], &arguments[2])?) {
        let (Some(name), Some((start, end))) = (name, pair) else {
            counts.push(None);
            continue;
        };
        if name != current.0 {
            current = (name, Unit::named(name)?);
        }
        counts.push(Some(count(current.1, start, end).try_into().map_err(|_| overflow("a difference of times"))?));
    }
    Ok(Arc::new(Int64Array::from(counts)))
}

/// Returns the number of months from the start of the year 0 to the month of `date`.
fn month_number(date: impl Datelike) -> i128 {
    i128::from(date.year()) * 12 + i128::from(date.month0())
}

/// `date_diff(unit, start, end)`: how many boundaries of the unit lie between the two. From December 31 to January 1
/// is one year. A week is any seven days, as in DuckDB.
pub fn date_diff(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    count_units(arguments, |unit, start, end| match unit {
        Unit::Months(months) => month_number(end).div_euclid(months) - month_number(start).div_euclid(months),
        Unit::Days(days) => i128::from(end.num_days_from_ce() - start.num_days_from_ce()) / days,
        Unit::Nanos(nanos) => {
            let truncated = |at: Moment| to_nanos(at.naive_utc()) - to_nanos(at.naive_local()).rem_euclid(nanos);
            (truncated(end) - truncated(start)) / nanos
        }
    })
}

/// Returns a unit and a divisor such that `date_diff(name, a, b)` is `(n(b) - n(a)) / divisor`, where `n` is the
/// `date_diff` in that unit from any fixed time. Hours and minutes have none in a time zone, whose offset may change by
/// a part of them.
pub fn additive_unit(name: &str, has_zone: bool) -> Option<(&str, i64)> {
    match Unit::named(name).ok()? {
        Unit::Days(days) => Some(("day", days as i64)),
        Unit::Nanos(nanos) if has_zone && nanos > SECOND => None,
        Unit::Months(_) | Unit::Nanos(_) => Some((name, 1)),
    }
}

/// `date_sub(unit, start, end)`: how many whole units lie between the two.
pub fn date_sub(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    count_units(arguments, |unit, start, end| match unit {
        Unit::Months(months) if start > end => -whole_months(end, start) / months,
        Unit::Months(months) => whole_months(start, end) / months,
        Unit::Days(days) => (to_nanos(end.naive_local()) - to_nanos(start.naive_local())) / (days * DAY),
        Unit::Nanos(nanos) => (to_nanos(end.naive_utc()) - to_nanos(start.naive_utc())) / nanos,
    })
}

/// A month that starts on January 31 is complete on the last day of February.
fn whole_months(start: Moment, end: Moment) -> i128 {
    let completion_day = start.day().min(end.num_days_in_month().into());
    let is_incomplete = (end.day(), end.time()) < (completion_day, start.time());
    (month_number(end) - month_number(start) - i128::from(is_incomplete)).max(0)
}

/// `age(end, start)`: the difference in months, days and time, found by subtracting field from field.
pub fn age(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let difference = |later: NaiveDateTime, earlier: NaiveDateTime| {
        let mut months = (month_number(later) - month_number(earlier)) as i32;
        let mut days = later.day() as i32 - earlier.day() as i32;
        let mut time = later.time() - earlier.time();
        if time < TimeDelta::zero() {
            time += TimeDelta::days(1);
            days -= 1;
        }
        if days < 0 {
            days += i32::from(earlier.num_days_in_month());
            months -= 1;
        }
        IntervalMonthDayNano::new(months, days, time.num_seconds() * SECOND as i64 + i64::from(time.subsec_nanos()))
    };
    let signed = |(end, start): (Moment, Moment)| {
        let (end, start) = (end.naive_local(), start.naive_local());
        if end >= start { difference(end, start) } else { difference(start, end).wrapping_neg() }
    };
    let ages = pairs(&arguments[0], &arguments[1])?.map(|pair| pair.map(signed));
    Ok(Arc::new(ages.collect::<IntervalMonthDayNanoArray>()))
}

/// `time_bucket(width, t [, origin])`: the start of the bucket that has `t`. Buckets are laid out in UTC.
pub fn time_bucket(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    /// Monday, January 3, 2000. Buckets of weeks then start on Mondays, and buckets of months in January.
    const DEFAULT_ORIGIN: i128 = 10_959 * DAY;
    let times = &arguments[1];
    let origins = match arguments.get(2) {
        Some(origins) => epoch_nanos(&in_zone_of(origins, times)?)?,
        None => vec![Some(DEFAULT_ORIGIN); times.len()],
    };
    let (unit, _) = unit_and_zone(times)?;

    let widths = arguments[0].as_primitive::<IntervalMonthDayNanoType>();
    let starts = izip!(widths, epoch_nanos(times)?, origins).map(|row| {
        let (Some(width), Some(time), Some(origin)) = row else { return Ok(None) };
        let start = bucket_start(width, time, origin)?.div_euclid(unit);
        i64::try_from(start).map(Some).map_err(|_| overflow("the start of a bucket"))
    });
    cast(&starts.collect::<Result<Int64Array>>()?, times.data_type())
}

fn bucket_start(width: IntervalMonthDayNano, time: i128, origin: i128) -> Result<i128> {
    match (i128::from(width.months), i128::from(width.days) * DAY + i128::from(width.nanoseconds)) {
        (0, nanos @ 1..) => Ok(time - (time - origin).rem_euclid(nanos)),
        (months @ 1.., 0) => {
            let month = month_number(from_nanos(time)?);
            let first = month - (month - month_number(from_nanos(origin)?)).rem_euclid(months);
            let date = NaiveDate::from_ymd_opt(first.div_euclid(12) as i32, first.rem_euclid(12) as u32 + 1, 1);
            Ok(to_nanos(date.ok_or_else(|| overflow("the start of a bucket"))?.into()))
        }
        _ => Err(exec_datafusion_err!("the width of time_bucket must be positive, and must not mix months with days")),
    }
}
