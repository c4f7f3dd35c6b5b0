//! Points in time and time zones, independent of Arrow's units.

use arrow::array::timezone::Tz;
use arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use arrow::compute::kernels::cast_utils::string_to_datetime;
use arrow::datatypes::{DataType, Int64Type, TimeUnit};
use chrono::{DateTime, LocalResult, NaiveDate, NaiveDateTime, NaiveTime, Offset, TimeZone, Utc};
use datafusion_common::{DataFusionError, Result, ScalarValue, exec_datafusion_err};

use crate::error::{Error, ErrorKind};
use crate::functions::cast;

pub const SECONDS_PER_DAY: i64 = 86_400;
pub const NANOS_PER_SECOND: i64 = 1_000_000_000;
pub const NANOS_PER_DAY: i64 = SECONDS_PER_DAY * NANOS_PER_SECOND;

/// The time since 1970-01-01 00:00:00. It is an instant if that was in UTC, and otherwise a local clock time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Moment {
    pub seconds: i64,
    /// The part of a second, which is never negative.
    pub nanos: i64,
}

impl Moment {
    pub fn from_datetime(time: NaiveDateTime) -> Self {
        let time = time.and_utc();
        Self { seconds: time.timestamp(), nanos: i64::from(time.timestamp_subsec_nanos()) }
    }

    pub fn to_datetime(self) -> Result<NaiveDateTime> {
        let time = DateTime::from_timestamp(self.seconds, self.nanos as u32).ok_or_else(out_of_range)?;
        Ok(time.naive_utc())
    }

    pub fn plus_seconds(self, seconds: i64) -> Self {
        Self { seconds: self.seconds.saturating_add(seconds), nanos: self.nanos }
    }

    pub fn plus_nanos(self, nanos: i64) -> Self {
        let fraction = self.nanos + nanos.rem_euclid(NANOS_PER_SECOND);
        let carried = nanos.div_euclid(NANOS_PER_SECOND) + fraction / NANOS_PER_SECOND;
        Self { seconds: self.seconds.saturating_add(carried), nanos: fraction % NANOS_PER_SECOND }
    }

    /// Returns the coarsest unit that counts this moment exactly.
    pub fn unit(self) -> TimeUnit {
        match self.nanos {
            0 => TimeUnit::Second,
            nanos if nanos % 1_000_000 == 0 => TimeUnit::Millisecond,
            nanos if nanos % 1_000 == 0 => TimeUnit::Microsecond,
            _ => TimeUnit::Nanosecond,
        }
    }

    /// Returns the number that stores this moment in `data_type`, rounded down, or `None` if it does not fit.
    pub fn ticks(self, data_type: &DataType) -> Option<i64> {
        let days = self.seconds.div_euclid(SECONDS_PER_DAY);
        let count = |seconds: i64, unit| {
            let per_second = ticks_per_second(unit);
            seconds.checked_mul(per_second)?.checked_add(self.nanos / (NANOS_PER_SECOND / per_second))
        };
        match data_type {
            DataType::Date32 => i32::try_from(days).ok().map(i64::from),
            DataType::Date64 => days.checked_mul(SECONDS_PER_DAY * 1_000),
            DataType::Timestamp(unit, _) => count(self.seconds, *unit),
            DataType::Time32(unit) | DataType::Time64(unit) => count(self.seconds.rem_euclid(SECONDS_PER_DAY), *unit),
            _ => None,
        }
    }

    /// Returns what [`Self::ticks`] does, or an error that says how to get a wider range.
    pub fn checked_ticks(self, data_type: &DataType) -> Result<i64> {
        self.ticks(data_type).ok_or_else(|| match (data_type, self.to_datetime()) {
            (DataType::Timestamp(TimeUnit::Nanosecond, _), Ok(time)) => {
                let advice = "a TIMESTAMP counts nanoseconds from 1677 to 2262, so use TIMESTAMP(6)";
                Error::new(ErrorKind::Overflow, format!("overflow: {time} is out of range; {advice}")).into()
            }
            _ => out_of_range(),
        })
    }
}

pub fn out_of_range() -> DataFusionError {
    Error::new(ErrorKind::Overflow, "overflow: a date, a timestamp or an interval is out of range").into()
}

pub fn ticks_per_second(unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => 1,
        TimeUnit::Millisecond => 1_000,
        TimeUnit::Microsecond => 1_000_000,
        TimeUnit::Nanosecond => NANOS_PER_SECOND,
    }
}

/// Reads an array of dates, timestamps or times of day.
pub fn moments(values: &dyn Array) -> Result<impl Iterator<Item = Option<Moment>> + use<>> {
    let (seconds_per_tick, per_second) = match values.data_type() {
        DataType::Date32 => (SECONDS_PER_DAY, 1),
        DataType::Timestamp(unit, _) | DataType::Time32(unit) | DataType::Time64(unit) => (1, ticks_per_second(*unit)),
        _ => (1, 1_000),
    };
    let nanos_per_tick = NANOS_PER_SECOND / per_second;
    let ticks = cast(values, &DataType::Int64)?.as_primitive::<Int64Type>().clone();
    Ok((0..ticks.len()).map(move |row| {
        let tick = if ticks.is_valid(row) { ticks.value(row) } else { return None };
        let seconds = tick.div_euclid(per_second) * seconds_per_tick;
        Some(Moment { seconds, nanos: tick.rem_euclid(per_second) * nanos_per_tick })
    }))
}

/// Makes an array of dates, timestamps or times of day from the numbers that store them.
pub fn from_ticks(ticks: &Int64Array, data_type: &DataType) -> Result<ArrayRef> {
    match data_type {
        DataType::Date32 | DataType::Time32(_) => cast(&cast(ticks, &DataType::Int32)?, data_type),
        _ => cast(ticks, data_type),
    }
}

/// Makes an array of type `data_type` by applying `compute` to each input that is not NULL.
pub fn map_to_moments<T>(
    inputs: impl Iterator<Item = Option<T>>,
    data_type: &DataType,
    mut compute: impl FnMut(T) -> Result<Moment>,
) -> Result<ArrayRef> {
    let mut ticks = Int64Array::builder(inputs.size_hint().0);
    for input in inputs {
        match input {
            Some(input) => ticks.append_value(compute(input)?.checked_ticks(data_type)?),
            None => ticks.append_null(),
        }
    }
    from_ticks(&ticks.finish(), data_type)
}

/// Returns the moment that a constant stands for, if it is a date, a timestamp or the text of one.
pub fn moment_of(value: &ScalarValue) -> Option<Moment> {
    match value.try_as_str() {
        Some(text) => Zone::UTC.parse_timestamp(text?),
        None if matches!(value.data_type(), DataType::Date32 | DataType::Date64 | DataType::Timestamp(..)) => {
            moments(&value.to_array().ok()?).ok()?.next()?
        }
        None => None,
    }
}

/// Whether `zone` is one of the names of UTC.
pub fn is_utc(zone: &str) -> bool {
    ["UTC", "Etc/UTC", "GMT", "Z", "+00", "+0000", "+00:00"].iter().any(|name| name.eq_ignore_ascii_case(zone))
}

/// A time zone, which maps instants to clock times and back.
#[derive(Debug, Clone, Copy)]
pub enum Zone {
    /// A zone that is always this many seconds ahead of UTC.
    Fixed(i64),
    Named(Tz),
}

impl Zone {
    pub const UTC: Self = Self::Fixed(0);

    pub fn parse(name: &str) -> Result<Self> {
        if is_utc(name) {
            return Ok(Self::UTC);
        }
        let unknown = |_| exec_datafusion_err!("there is no time zone '{name}'; write one such as 'Europe/Berlin'");
        let zone = Self::Named(name.parse().map_err(unknown)?);
        if name.starts_with(['+', '-']) {
            return Ok(Self::Fixed(zone.offset(Moment { seconds: 0, nanos: 0 })?));
        }
        Ok(zone)
    }

    /// Returns the zone of a timestamp type. A type without one is treated like UTC, whose clocks never change.
    pub fn of(data_type: &DataType) -> Result<Self> {
        match data_type {
            DataType::Timestamp(_, Some(name)) => Self::parse(name),
            _ => Ok(Self::UTC),
        }
    }

    /// Returns how many seconds the zone's clocks are ahead of UTC at `instant`.
    pub fn offset(self, instant: Moment) -> Result<i64> {
        Ok(match self {
            Self::Fixed(offset) => offset,
            Self::Named(zone) => zone.offset_from_utc_datetime(&instant.to_datetime()?).fix().local_minus_utc().into(),
        })
    }

    pub fn clock_time(self, instant: Moment) -> Result<Moment> {
        Ok(instant.plus_seconds(self.offset(instant)?))
    }

    /// Returns the instant at which the zone's clocks show `clock_time`.
    ///
    /// As in PostgreSQL, a time that comes twice is the later one, and a time that the clocks skip is read with the
    /// offset from before the change: 02:30 on the night when they jump from 02:00 to 03:00 is 03:30.
    pub fn instant(self, clock_time: Moment) -> Result<Moment> {
        let offset = match self {
            Self::Fixed(offset) => offset,
            Self::Named(zone) => match zone.offset_from_local_datetime(&clock_time.to_datetime()?) {
                LocalResult::Single(offset) | LocalResult::Ambiguous(_, offset) => {
                    offset.fix().local_minus_utc().into()
                }
                LocalResult::None => self.offset(clock_time.plus_seconds(-SECONDS_PER_DAY))?,
            },
        };
        Ok(clock_time.plus_seconds(-offset))
    }

    /// Parses a timestamp. If the text names no zone, it is a clock time in this one.
    pub fn parse_timestamp(self, text: &str) -> Option<Moment> {
        if let Self::Fixed(0) = self
            && let Ok(instant) = string_to_datetime(&Utc, text)
        {
            return Some(Moment::from_datetime(instant.naive_utc()));
        }
        match split_timestamp(text.trim()) {
            Some((clock_time, "")) => self.instant(clock_time).ok(),
            Some((clock_time, zone)) => Self::parse(zone).ok()?.instant(clock_time).ok(),
            // Arrow also takes a time without colons.
            None => match self {
                Self::Named(zone) => Some(Moment::from_datetime(string_to_datetime(&zone, text).ok()?.naive_utc())),
                Self::Fixed(offset) => {
                    let zone = chrono::FixedOffset::east_opt(i32::try_from(offset).ok()?)?;
                    Some(Moment::from_datetime(string_to_datetime(&zone, text).ok()?.naive_utc()))
                }
            },
        }
    }
}

/// Splits text such as `2024-3-15 9:30 +01` into its clock time and its zone, which may be empty.
pub fn split_timestamp(text: &str) -> Option<(Moment, &str)> {
    let (date, rest) =
        ["%Y-%m-%d", "%Y/%m/%d"].iter().find_map(|form| NaiveDate::parse_and_remainder(text, form).ok())?;
    // A year of one or two digits is more likely a day or a month.
    if text.find(['-', '/'])? < 4 {
        return None;
    }
    if rest.is_empty() {
        return Some((Moment::from_datetime(date.into()), rest));
    }
    let time = rest.strip_prefix([' ', 'T', 't'])?.trim_start();
    let (time, zone) =
        ["%H:%M:%S%.f", "%H:%M"].iter().find_map(|form| NaiveTime::parse_and_remainder(time, form).ok())?;
    Some((Moment::from_datetime(date.and_time(time)), zone.trim_start()))
}
