//! Parses one cell as a Boolean, a number, a date or a timestamp. Each parser takes text without spaces around it.

use std::borrow::Cow;

use chrono::{NaiveDate, NaiveTime};

use crate::catalog::options::{DateOrder, DecimalMark};

pub const MICROSECONDS_A_DAY: i64 = 86_400_000_000;

/// Common spellings of NULL.
pub const NULL_WORDS: [&str; 10] = ["NA", "N/A", "n/a", "#N/A", "NULL", "null", "\\N", "None", "nil", "-"];
/// This many of the first [`NULL_WORDS`] are seldom meant as words, even among text.
pub const STRONG_NULL_WORDS: usize = 7;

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

/// What a cell looks like on its own. The header is found by comparing the kinds of the first rows.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum CellKind {
    /// It is empty, or a word for a missing value.
    Null,
    Boolean,
    Number,
    Date,
    /// It is text that is seldom a name: it starts with a digit, or is an email or web address.
    Code,
    Text,
}

impl CellKind {
    pub fn of(cell: &str) -> Self {
        if cell.is_empty() || NULL_WORDS.contains(&cell) || is_non_finite(cell) {
            Self::Null
        } else if cell.bytes().all(|byte| byte.is_ascii_digit())
            || DecimalMark::ALL.into_iter().any(|mark| float(cell, mark).is_some())
        {
            Self::Number
        } else if boolean(cell).is_some() {
            Self::Boolean
        } else if DateOrder::ALL.into_iter().any(|order| date_time(cell, order).is_some()) {
            Self::Date
        } else if cell.starts_with(|c: char| c.is_ascii_digit()) || cell.find('@') > Some(0) || cell.contains("://") {
            Self::Code
        } else {
            Self::Text
        }
    }

    pub fn is_typed(self) -> bool {
        matches!(self, Self::Boolean | Self::Number | Self::Date)
    }
}

/// Whether a line with `width` cells, of which `first` is the first, looks like a comment. The lines `#id,name` and
/// `#ff0000` do not.
pub fn is_comment(first: &str, width: usize) -> bool {
    let Some(rest) = first.trim_end().strip_prefix('#') else { return false };
    rest.contains(' ') || rest.starts_with(['#', '-', '=']) || rest.is_empty() && width == 1
}

/// Returns a cell without the spaces around it, and without the quotes that those spaces hid from the tokenizer.
pub fn unpadded(cell: &str) -> &str {
    let trimmed = cell.trim();
    match trimmed.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(inside) if cell.starts_with(' ') => inside,
        _ => trimmed,
    }
}

pub fn boolean(cell: &str) -> Option<bool> {
    [false, true].into_iter().find(|&value| cell.eq_ignore_ascii_case(if value { "true" } else { "false" }))
}

/// Respells a number as Rust does, so `1.234,5` with a decimal comma becomes `1234.5`. Returns `None` for misplaced
/// thousands separators, and for a code with a leading zero. The result may still fail to parse.
pub fn canonical_number(cell: &str, mark: DecimalMark) -> Option<Cow<'_, str>> {
    let unsigned = cell.strip_prefix(['-', '+', '−']).unwrap_or(cell);
    if matches!(unsigned.as_bytes(), [b'0', b'0'..=b'9', ..]) {
        return None;
    }
    let is_canonical =
        |byte: u8| byte.is_ascii_digit() || b"+-eE".contains(&byte) || byte == b'.' && mark == DecimalMark::Point;
    if cell.bytes().all(is_canonical) {
        return Some(cell.into());
    }

    let (point, other) = if mark == DecimalMark::Point { ('.', ',') } else { (',', '.') };
    let separators = [other, ' ', '\u{a0}', '\u{202f}', '\''];
    let (whole, fraction) = unsigned.split_at(unsigned.find(point).unwrap_or(unsigned.len()));
    let mut groups = whole.split(separators);
    let first = groups.next()?;
    if !first.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let is_grouped = first.len() < whole.len();
    if is_grouped && (!(1..=3).contains(&first.len()) || first == "0" || groups.any(|group| group.len() != 3)) {
        return None;
    }
    let sign = if cell.starts_with(['-', '−']) { "-" } else { "" };
    Some(format!("{sign}{}{}", whole.replace(separators, ""), fraction.replacen(point, ".", 1)).into())
}

/// Parses an integer of up to 38 digits.
pub fn integer(cell: &str, mark: DecimalMark) -> Option<i128> {
    canonical_number(cell, mark)?.parse().ok().filter(|value: &i128| value.unsigned_abs() < 10u128.pow(38))
}

fn is_non_finite(cell: &str) -> bool {
    matches!(cell.trim_start_matches(['-', '+']), "NaN" | "nan" | "inf" | "Inf" | "Infinity")
}

pub fn float(cell: &str, mark: DecimalMark) -> Option<f64> {
    if is_non_finite(cell) {
        return cell.parse().ok();
    }
    let number = canonical_number(cell, mark)?;
    let value: f64 = number.parse().ok()?;
    // A run of digits that is too long for any integer is an identifier, which rounding would ruin.
    let is_identifier = value.abs() >= 1e38 && !number.contains(['.', 'e', 'E']);
    if value.is_finite() && !is_identifier { Some(value) } else { None }
}

/// A date, with or without a time.
#[derive(Clone, Copy, PartialEq)]
pub struct DateTime {
    /// The time since 1970, which is in UTC if the cell has a zone.
    pub microseconds: i64,
    pub has_time: bool,
    pub has_zone: bool,
}

pub fn date_time(cell: &str, order: DateOrder) -> Option<DateTime> {
    if !(6..=48).contains(&cell.len()) {
        return None;
    }
    let (day, time) = match cell.find(':') {
        Some(colon) => {
            let gap = cell[..colon].rfind([' ', 'T'])?;
            (cell[..gap].trim_end_matches([' ', ',']), Some(&cell[gap + 1..]))
        }
        None => (cell, None),
    };
    let (clock, offset) = time.map_or(Some((NaiveTime::MIN, None)), time_of_day)?;
    let local = date(day, order)?.and_time(clock).and_utc();
    // A timestamp has microseconds, so a finer time stays text.
    if local.timestamp_subsec_nanos() % 1000 != 0 {
        return None;
    }
    let microseconds = local.timestamp_micros() - offset.unwrap_or(0) * 1_000_000;
    Some(DateTime { microseconds, has_time: time.is_some(), has_zone: offset.is_some() })
}

/// Returns the number of the month whose English name starts with `word`, which must have three letters or more.
fn month_number(word: &str) -> Option<u32> {
    let is_match =
        |name: &&str| word.len() >= 3 && name.get(..word.len()).is_some_and(|own| own.eq_ignore_ascii_case(word));
    MONTHS.iter().position(is_match).map(|index| index as u32 + 1)
}

fn date(text: &str, order: DateOrder) -> Option<NaiveDate> {
    let mut parts = text.split(['-', '/', '.', ' ', ',']).filter(|part| !part.is_empty());
    let (Some(a), Some(b), Some(c), None) = (parts.next(), parts.next(), parts.next(), parts.next()) else {
        return None;
    };
    let number = |part: &str| if part.len() <= 2 && !part.starts_with('+') { part.parse::<u32>().ok() } else { None };
    let separator = ['-', '/', '.'].into_iter().find(|&separator| text.matches(separator).count() == 2);

    let (year, month, day) = match (month_number(a), month_number(b)) {
        (Some(month), _) => (c, month, number(b)?),
        (_, Some(month)) if a.len() == 4 => (a, month, number(c)?),
        (_, Some(month)) => (c, month, number(a)?),
        // A version number such as 1.2.10 is not a date.
        _ if separator.is_none() || a.len() != 4 && c.len() != 4 && separator != Some('/') => return None,
        _ if a.len() == 4 => (a, number(b)?, number(c)?),
        _ if order == DateOrder::DayFirst || separator == Some('.') => (c, number(b)?, number(a)?),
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

/// Parses a time of day. Also returns its zone's offset in seconds, if it has one.
fn time_of_day(text: &str) -> Option<(NaiveTime, Option<i64>)> {
    let (text, offset) = match (text.strip_suffix('Z').or(text.strip_suffix("UTC")), text.rfind(['+', '-'])) {
        (Some(text), _) => (text, Some(0)),
        (_, Some(sign)) => {
            let digits = text[sign + 1..].replace(':', "");
            let value: i64 = digits.parse().ok()?;
            let minutes = match digits.len() {
                ..=2 => value * 60,
                4 => value / 100 * 60 + value % 100,
                _ => return None,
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
