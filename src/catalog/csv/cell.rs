//! The ways to read one cell. Each function takes text without spaces around it.

use std::borrow::Cow;

use chrono::{NaiveDate, NaiveTime};

pub const MICROSECONDS_A_DAY: i64 = 86_400_000_000;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Decimal {
    Point,
    Comma,
}

impl Decimal {
    pub const ALL: [Self; 2] = [Self::Point, Self::Comma];

    pub fn name(self) -> &'static str {
        if self == Self::Point { "." } else { "," }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

impl DateOrder {
    pub const ALL: [Self; 2] = [Self::DayFirst, Self::MonthFirst];

    pub fn name(self) -> &'static str {
        if self == Self::DayFirst { "dmy" } else { "mdy" }
    }
}

/// Common spellings of NULL.
pub const NULL_WORDS: [&str; 10] = ["NA", "N/A", "n/a", "#N/A", "NULL", "null", "\\N", "None", "nil", "-"];
/// Those of them that are hardly ever meant as words, even among text.
pub const STRONG_NULL_WORDS: usize = 7;

pub fn is_typed(cell: &str) -> bool {
    let cell = cell.trim();
    let is_number = Decimal::ALL.into_iter().any(|decimal| float(cell, decimal).is_some_and(f64::is_finite));
    is_number || boolean(cell).is_some() || DateOrder::ALL.into_iter().any(|order| moment(cell, order).is_some())
}

pub fn boolean(cell: &str) -> Option<bool> {
    [false, true].into_iter().find(|&value| cell.eq_ignore_ascii_case(if value { "true" } else { "false" }))
}

/// The number as Rust spells it, without its thousands marks. Digits after a leading zero are a code.
fn plain(cell: &str, decimal: Decimal) -> Option<Cow<'_, str>> {
    let unsigned = cell.strip_prefix(['-', '+', '−']).unwrap_or(cell);
    if matches!(unsigned.as_bytes(), [b'0', b'0'..=b'9', ..]) {
        return None;
    }
    let (point, comma) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
    let marks = [comma, ' ', '\u{a0}', '\u{202f}', '\''];
    if cell
        .bytes()
        .all(|byte| byte.is_ascii_digit() || b"+-eE".contains(&byte) || byte == b'.' && decimal == Decimal::Point)
    {
        return Some(cell.into());
    }
    let (whole, fraction) =
        unsigned.split_once(point).map_or((unsigned, None), |(whole, fraction)| (whole, Some(fraction)));
    let mut groups = whole.split(marks);
    let first = groups.next()?;
    let is_grouped = first.len() < whole.len();
    if !first.bytes().all(|byte| byte.is_ascii_digit())
        || is_grouped && (!(1..=3).contains(&first.len()) || first == "0" || groups.any(|group| group.len() != 3))
    {
        return None;
    }
    let sign = if cell.starts_with(['-', '−']) { "-" } else { "" };
    Some(
        format!(
            "{sign}{}{}",
            whole.replace(marks, ""),
            fraction.map_or(String::new(), |fraction| format!(".{fraction}"))
        )
        .into(),
    )
}

/// An integer of up to 38 digits.
pub fn integer(cell: &str, decimal: Decimal) -> Option<i128> {
    plain(cell, decimal)?.parse().ok().filter(|value: &i128| value.unsigned_abs() < 10u128.pow(38))
}

pub fn float(cell: &str, decimal: Decimal) -> Option<f64> {
    if matches!(cell.trim_start_matches(['-', '+']), "NaN" | "nan" | "inf" | "Inf" | "Infinity") {
        return cell.parse().ok();
    }
    let plain = plain(cell, decimal)?;
    // A run of digits too long for any integer is an identifier, which rounding would ruin.
    plain
        .parse()
        .ok()
        .filter(|value: &f64| value.is_finite() && (value.abs() < 1e38 || plain.contains(['.', 'e', 'E'])))
}

/// A date, with or without a time.
#[derive(Clone, Copy, PartialEq)]
pub struct Moment {
    /// Since 1970, in UTC if `zoned`.
    pub microseconds: i64,
    pub has_time: bool,
    pub zoned: bool,
}

pub fn moment(cell: &str, order: DateOrder) -> Option<Moment> {
    if !(6..=48).contains(&cell.len()) {
        return None;
    }
    let (day, time) = match cell.find(':') {
        Some(colon) => cell[..colon]
            .rfind([' ', 'T'])
            .map(|gap| (cell[..gap].trim_end_matches([' ', ',']), Some(&cell[gap + 1..])))?,
        None => (cell, None),
    };
    let (clock, offset) = time.map_or(Some((NaiveTime::MIN, None)), clock)?;
    let local = date(day, order)?.and_time(clock).and_utc();
    let microseconds = local.timestamp_micros() - offset.unwrap_or(0) * 1_000_000;
    (local.timestamp_subsec_nanos() % 1000 == 0).then_some(Moment {
        microseconds,
        has_time: time.is_some(),
        zoned: offset.is_some(),
    })
}

fn date(text: &str, order: DateOrder) -> Option<NaiveDate> {
    const MONTHS: [&str; 12] = [
        "january",
        "february",
        "march",
        "april",
        "may",
        "june",
        "july",
        "august",
        "september",
        "october",
        "november",
        "december",
    ];
    let mut parts = text.split(['-', '/', '.', ' ', ',']).filter(|part| !part.is_empty());
    let (a, b, c) = (parts.next()?, parts.next()?, parts.next().filter(|_| parts.next().is_none())?);
    let number = |part: &str| part.parse::<u32>().ok().filter(|_| part.len() <= 2 && !part.starts_with('+'));
    let named = |part: &str| {
        (1..)
            .zip(MONTHS)
            .find(|(_, month)| {
                part.len() >= 3 && month.get(..part.len()).is_some_and(|start| start.eq_ignore_ascii_case(part))
            })
            .map(|(number, _)| number)
    };
    let one_mark = ['-', '/', '.'].into_iter().find(|&mark| text.matches(mark).count() == 2);
    let (year, month, day) = match (named(a), named(b)) {
        (Some(month), _) => (c, month, number(b)?),
        (_, Some(month)) if a.len() == 4 => (a, month, number(c)?),
        (_, Some(month)) => (c, month, number(a)?),
        // A version number such as 1.2.10 is not a date.
        _ if one_mark.is_none() || a.len() != 4 && c.len() != 4 && one_mark != Some('/') => return None,
        _ if a.len() == 4 => (a, number(b)?, number(c)?),
        _ if order == DateOrder::DayFirst || one_mark == Some('.') => (c, number(b)?, number(a)?),
        _ => (c, number(a)?, number(b)?),
    };
    let year = match (year.len(), year.parse::<u16>().ok()?) {
        (4, year) => year,
        (2, year @ ..69) => 2000 + year,
        (2, year) => 1900 + year,
        _ => return None,
    };
    NaiveDate::from_ymd_opt(year.into(), month, day)
}

/// A time of day, and its zone's offset in seconds.
fn clock(text: &str) -> Option<(NaiveTime, Option<i64>)> {
    let (text, offset) = match (text.strip_suffix('Z').or(text.strip_suffix("UTC")), text.rfind(['+', '-'])) {
        (Some(text), _) => (text, Some(0)),
        (_, Some(sign)) => {
            let digits = text[sign + 1..].replace(':', "");
            let value: i64 = digits.parse().ok()?;
            let minutes = if digits.len() <= 2 {
                value * 60
            } else {
                (digits.len() == 4).then_some(value / 100 * 60 + value % 100)?
            };
            (&text[..sign], Some(if text[sign..].starts_with('-') { -60 * minutes } else { 60 * minutes }))
        }
        _ => (text, None),
    };
    let time = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f %p", "%I:%M %p"]
        .iter()
        .find_map(|format| NaiveTime::parse_from_str(text.trim_end(), format).ok())?;
    Some((time, offset))
}
