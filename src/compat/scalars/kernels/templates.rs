//! PostgreSQL's templates for dates and times, such as `YYYY-MM-DD HH24:MI`.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, StringArray};
use arrow::datatypes::{DataType, IntervalMonthDayNano};
use chrono::{Datelike, Days, NaiveDate, NaiveDateTime, Timelike};
use datafusion_common::{Result, exec_datafusion_err, exec_err};

use super::calendar::{Moment, NANOS_PER_SECOND, Zone, map_to_moments, moments};
use super::convert::format_offset;
use super::intervals::intervals;
use super::{Call, Kernel, Replaces};
use crate::compat::scalars::types::is_span;

/// Writes a date, a time or a duration by a template.
pub static TO_CHAR: Kernel =
    Kernel { name: "format_by_template", replaces: Replaces::Function("to_char"), evaluate: format_all };

/// Reads a date by a template.
pub static TO_DATE: Kernel =
    Kernel { name: "date_by_template", replaces: Replaces::Function("to_date"), evaluate: parse_all };

/// Reads a timestamp by a template.
pub static TO_TIMESTAMP: Kernel =
    Kernel { name: "timestamp_by_template", replaces: Replaces::Function("to_timestamp"), evaluate: parse_all };

/// The fields of a template, with the width to which each is padded. Each stands before those that it starts with.
#[rustfmt::skip]
const FIELDS: &[(&str, usize)] = &[
    ("YYYY", 4), ("YYY", 3), ("YY", 2), ("Y", 1), ("IYYY", 4), ("IW", 2), ("ID", 1), ("CC", 2), ("Q", 1), ("J", 1),
    ("MONTH", 9), ("MON", 3), ("MM", 2), ("WW", 2), ("W", 1), ("DAY", 9), ("DY", 3), ("DDD", 3), ("DD", 2), ("D", 1),
    ("HH24", 2), ("HH12", 2), ("HH", 2), ("MI", 2), ("SSSS", 1), ("SS", 2), ("MS", 3), ("US", 6), ("AM", 2), ("PM", 2),
    ("TZH", 3), ("TZM", 2), ("TZ", 1), ("OF", 1),
];

enum Item<'a> {
    Text(&'a str),
    Field {
        name: &'static str,
        /// The name as it was typed. Its letter case is that of the output, as in `Mon` and `MON`.
        typed: &'a str,
        width: usize,
        /// False after the prefix `FM`.
        is_padded: bool,
        /// The suffix `th` or `TH`, which asks for `1st` or `1ST`.
        ordinal: Option<&'a str>,
    },
}

fn items(mut template: &str) -> Vec<Item<'_>> {
    let starts_with =
        |text: &str, name: &str| text.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name));
    let mut items = Vec::new();
    while let Some(first) = template.chars().next() {
        let is_padded = !starts_with(template, "FM");
        let field = if is_padded { template } else { &template[2..] };
        if let Some(&(name, width)) = FIELDS.iter().find(|(name, _)| starts_with(field, name)) {
            let (typed, rest) = field.split_at(name.len());
            let ordinal = rest.get(..2).filter(|suffix| ["th", "TH"].contains(suffix));
            items.push(Item::Field { name, typed, width, is_padded, ordinal });
            template = &rest[ordinal.map_or(0, str::len)..];
        } else if first == '"' {
            let (quoted, rest) = template[1..].split_once('"').unwrap_or((&template[1..], ""));
            items.push(Item::Text(quoted));
            template = rest;
        } else {
            let (character, rest) = template.split_at(first.len_utf8());
            items.push(Item::Text(character));
            template = rest;
        }
    }
    items
}

/// The value of one field.
enum Value {
    Number(i64),
    Word(String),
}

fn format_all(call: &Call) -> Result<ArrayRef> {
    let (values, templates) = (call.array(0)?, call.array_as(1, &DataType::Utf8View)?);
    let templates = templates.as_string_view();
    let texts: Result<StringArray> = if is_span(values.data_type()) {
        let format_one = |(interval, template)| format(template, |name| interval_field(name, interval));
        intervals(&values)?.iter().zip(templates).map(|(a, b)| a.zip(b).map(format_one).transpose()).collect()
    } else {
        let zone = Zone::of(values.data_type())?;
        let format_one = |(instant, template)| {
            let (time, offset) = (zone.clock_time(instant)?.to_datetime()?, zone.offset(instant)?);
            format(template, |name| Ok(time_field(name, time, offset)))
        };
        moments(&values)?.zip(templates).map(|(a, b)| a.zip(b).map(format_one).transpose()).collect()
    };
    Ok(Arc::new(texts?))
}

fn format(template: &str, field: impl Fn(&str) -> Result<Value>) -> Result<String> {
    let mut output = String::new();
    for item in items(template) {
        match item {
            Item::Text(text) => output.push_str(text),
            Item::Field { name, typed, width, is_padded, ordinal } => {
                let width = if is_padded { width } else { 0 };
                output += &match field(name)? {
                    Value::Word(word) => format!("{:width$}", in_case_of(typed, &word)),
                    Value::Number(number) => {
                        let suffix = ordinal.map(|typed| in_case_of(typed, ordinal_suffix(number))).unwrap_or_default();
                        format!("{number:0width$}{suffix}", width = width + usize::from(number < 0))
                    }
                };
            }
        }
    }
    Ok(output)
}

fn in_case_of(typed: &str, word: &str) -> String {
    match typed {
        _ if typed == typed.to_uppercase() => word.to_uppercase(),
        _ if typed == typed.to_lowercase() => word.to_lowercase(),
        _ => word.into(),
    }
}

fn ordinal_suffix(number: i64) -> &'static str {
    match (number % 10, number % 100) {
        (_, 11..=13) => "th",
        (1, _) => "st",
        (2, _) => "nd",
        (3, _) => "rd",
        _ => "th",
    }
}

fn time_field(name: &str, time: NaiveDateTime, offset: i64) -> Value {
    const JULIAN_DAY_OF_YEAR_ZERO: i32 = 1_721_425;
    let word = |pattern| Value::Word(time.format(pattern).to_string());
    Value::Number(match name {
        "MONTH" => return word("%B"),
        "MON" => return word("%b"),
        "DAY" => return word("%A"),
        "DY" => return word("%a"),
        "AM" | "PM" => return word("%p"),
        "TZ" if offset == 0 => return Value::Word("UTC".into()),
        "TZ" | "OF" => return Value::Word(format_offset(offset)),
        "TZH" => return Value::Word(format_offset(offset / 3600 * 3600)),
        "TZM" => offset.abs() / 60 % 60,
        "YYYY" => time.year().into(),
        "YYY" | "YY" | "Y" => i64::from(time.year()) % 10_i64.pow(name.len() as u32),
        "IYYY" => time.iso_week().year().into(),
        "IW" => time.iso_week().week().into(),
        "ID" => time.weekday().number_from_monday().into(),
        "CC" => ((time.year() + 99) / 100).into(),
        "Q" => (time.month0() / 3 + 1).into(),
        "J" => (time.num_days_from_ce() + JULIAN_DAY_OF_YEAR_ZERO).into(),
        "MM" => time.month().into(),
        "WW" => (time.ordinal0() / 7 + 1).into(),
        "W" => (time.day0() / 7 + 1).into(),
        "DDD" => time.ordinal().into(),
        "DD" => time.day().into(),
        "D" => time.weekday().number_from_sunday().into(),
        "HH24" => time.hour().into(),
        "HH12" | "HH" => time.hour12().1.into(),
        "MI" => time.minute().into(),
        "SSSS" => time.num_seconds_from_midnight().into(),
        "SS" => time.second().into(),
        "MS" => (time.nanosecond() / 1_000_000).into(),
        _ => (time.nanosecond() / 1_000).into(),
    })
}

fn interval_field(name: &str, interval: IntervalMonthDayNano) -> Result<Value> {
    let (seconds, nanos) = (interval.nanoseconds / NANOS_PER_SECOND, interval.nanoseconds % NANOS_PER_SECOND);
    Ok(Value::Number(match name {
        "DD" => interval.days.into(),
        "HH24" => seconds / 3600,
        "MI" => seconds / 60 % 60,
        "SS" => seconds % 60,
        "MS" => nanos / 1_000_000,
        "US" => nanos / 1_000,
        _ => return exec_err!("to_char cannot write {name} for an interval; use DD, HH24, MI, SS, MS or US"),
    }))
}

fn parse_all(call: &Call) -> Result<ArrayRef> {
    let (texts, templates) = (call.array_as(0, &DataType::Utf8View)?, call.array_as(1, &DataType::Utf8View)?);
    let pairs =
        texts.as_string_view().iter().zip(templates.as_string_view()).map(|(text, template)| text.zip(template));
    let zone = Zone::of(call.result)?;
    map_to_moments(pairs, call.result, |(text, template)| {
        let mismatch = || exec_datafusion_err!("cannot read '{text}' by the template '{template}'");
        zone.instant(parse(text, template).ok_or_else(mismatch)?)
    })
}

/// Reads a clock time. Fields that the template lacks are those of 0001-01-01 00:00:00. Fields that do not settle a
/// date by themselves, such as the week, are refused.
fn parse(mut text: &str, template: &str) -> Option<Moment> {
    let (mut year, mut month, mut day, mut day_of_year) = (1, 1, 1, 1);
    let (mut hour, mut minute, mut second, mut nanos, mut is_afternoon) = (0, 0, 0, 0, None);
    for item in items(template) {
        let (name, width) = match item {
            Item::Field { name, width, ordinal: None, .. } => (name, width),
            Item::Field { .. } => return None,
            Item::Text(expected) => {
                // Any separator matches any other, and may be missing.
                let separator = text.strip_prefix(|character: char| !character.is_alphanumeric());
                text = text.strip_prefix(expected).or(separator).unwrap_or(text);
                continue;
            }
        };
        text = text.trim_start();
        if text.is_empty() && year != 1 {
            break;
        }
        let is_word = matches!(name, "MONTH" | "MON" | "DAY" | "DY" | "AM" | "PM");
        let belongs = |byte: &u8| if is_word { byte.is_ascii_alphabetic() } else { byte.is_ascii_digit() };
        let (field, rest) = text.split_at(text.bytes().take(width).take_while(belongs).count());
        text = rest;
        match name {
            "YYYY" => year = field.parse().ok()?,
            "YY" => year = field.parse().ok().map(|year: i32| if year < 70 { 2000 + year } else { 1900 + year })?,
            "MONTH" | "MON" => month = field.parse::<chrono::Month>().ok()?.number_from_month(),
            "MM" => month = field.parse().ok()?,
            "DD" => day = field.parse().ok()?,
            "DDD" => day_of_year = field.parse::<u64>().ok().filter(|day| (1..=366).contains(day))?,
            "DAY" | "DY" => _ = field.parse::<chrono::Weekday>().ok()?,
            "HH24" | "HH12" | "HH" => hour = field.parse().ok()?,
            "MI" => minute = field.parse().ok()?,
            "SS" => second = field.parse().ok()?,
            "MS" | "US" => nanos = format!("{field:0<9}").parse().ok()?,
            "AM" | "PM" if field.eq_ignore_ascii_case("AM") => is_afternoon = Some(false),
            "AM" | "PM" if field.eq_ignore_ascii_case("PM") => is_afternoon = Some(true),
            _ => return None,
        }
    }
    if let Some(is_afternoon) = is_afternoon {
        hour = hour % 12 + if is_afternoon { 12 } else { 0 };
    }
    let date = NaiveDate::from_ymd_opt(year, month, day)?.checked_add_days(Days::new(day_of_year - 1))?;
    Some(Moment::from_datetime(date.and_hms_nano_opt(hour, minute, second, nanos)?))
}
