//! `strftime` and `strptime`, with DuckDB's format specifiers. Most of those are the same as chrono's.

use std::fmt::Write;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StringViewBuilder, TimestampMicrosecondArray};
use chrono::format::{Item, ParseResult, Parsed, StrftimeItems, parse};
use chrono::{NaiveDateTime, Weekday};
use datafusion_common::{Result, exec_datafusion_err, exec_err};

use super::calendar::moments;

/// A compiled format. It is compiled again only when a row has a different one.
#[derive(Default)]
struct Format<'a> {
    text: &'a str,
    items: Vec<Item<'static>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Direction {
    Print,
    Parse,
}

impl<'a> Format<'a> {
    fn set(&mut self, text: &'a str, direction: Direction) -> Result<()> {
        if text != self.text {
            let items = StrftimeItems::new(&to_chrono(text, direction)).parse_to_owned();
            self.items = items.map_err(|_| exec_datafusion_err!("the format '{text}' has an unknown specifier"))?;
            self.text = text;
        }
        Ok(())
    }
}

/// Replaces the specifiers that mean something else in chrono.
fn to_chrono(format: &str, direction: Direction) -> String {
    let mut translated = String::new();
    let mut characters = format.chars();
    while let Some(character) = characters.next() {
        if character != '%' {
            translated.push(character);
            continue;
        }
        let specifier = characters.next();
        // A fraction of a second may be parsed from any number of digits, for which chrono needs the point.
        if direction == Direction::Parse && matches!(specifier, Some('f' | 'g' | 'n')) && translated.ends_with('.') {
            translated.pop();
            translated += "%.f";
            continue;
        }
        match specifier {
            Some('g') => translated += "%3f",
            Some('f') => translated += "%6f",
            Some('n') => translated += "%9f",
            Some('c') => translated += "%F %T",
            Some('x') => translated += "%F",
            Some('z') if direction == Direction::Parse => translated += "%#z",
            Some('z') => translated += "%:z",
            // chrono would skip the name of a zone, and so give the wrong instant. It refuses `%!`.
            Some('Z') if direction == Direction::Parse => translated += "%!",
            other => translated.extend(std::iter::once('%').chain(other)),
        }
    }
    translated
}

/// `strftime(t, format)`.
pub fn strftime(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    use chrono::format::Fixed::TimezoneOffsetColon;
    let (mut texts, mut text, mut format) = (StringViewBuilder::new(), String::new(), Format::default());
    for row in moments(&arguments[0])?.into_iter().zip(arguments[1].as_string_view()) {
        let (Some(moment), Some(format_text)) = row else {
            texts.append_null();
            continue;
        };
        format.set(format_text, Direction::Print)?;
        text.clear();
        for item in &format.items {
            if write!(text, "{}", moment.format_with_items(std::iter::once(item))).is_err() {
                return exec_err!("the format '{format_text}' cannot be used for printing");
            }
            // An offset of whole hours is printed as +02.
            if *item == Item::Fixed(TimezoneOffsetColon) && text.ends_with(":00") {
                text.truncate(text.len() - ":00".len());
            }
        }
        texts.append_value(&text);
    }
    Ok(Arc::new(texts.finish()))
}

/// `strptime(text, format)`.
pub fn strptime(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    parse_column(arguments, false)
}

/// `try_strptime(text, format)`, which gives NULL for text that does not fit the format.
pub fn try_strptime(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    parse_column(arguments, true)
}

fn parse_column(arguments: &[ArrayRef], failure_is_null: bool) -> Result<ArrayRef> {
    let mut format = Format::default();
    let times = arguments[0].as_string_view().iter().zip(arguments[1].as_string_view()).map(|row| {
        let (Some(text), Some(format_text)) = row else { return Ok(None) };
        format.set(format_text, Direction::Parse)?;
        match parse_time(text.trim(), &format.items) {
            Ok(micros) => Ok(Some(micros)),
            Err(_) if failure_is_null => Ok(None),
            Err(cause) => exec_err!("'{text}' is not a time in the format '{format_text}': {cause}"),
        }
    });
    Ok(Arc::new(times.collect::<Result<TimestampMicrosecondArray>>()?))
}

/// Returns microseconds since 1970. If the text has an offset, the result is in UTC.
fn parse_time(text: &str, items: &[Item]) -> ParseResult<i64> {
    let mut fields = Parsed::new();
    parse(&mut fields, text, items.iter())?;
    let offset_seconds = i64::from(fields.offset().unwrap_or(0));
    Ok(with_defaults(fields)?.and_utc().timestamp_micros() - offset_seconds * 1_000_000)
}

/// Takes the fields that the format lacks from 1900-01-01 00:00:00.
fn with_defaults(mut fields: Parsed) -> ParseResult<NaiveDateTime> {
    if fields.timestamp().is_some() {
        return fields.to_naive_datetime_with_offset(fields.offset().unwrap_or(0));
    }
    match (fields.year(), fields.year_mod_100(), fields.isoyear()) {
        (None, Some(year), _) if fields.year_div_100().is_none() => {
            fields.set_year_div_100(if year >= 69 { 19 } else { 20 })?;
        }
        (None, None, None) => fields.set_year(1900)?,
        _ => {}
    }

    let has_week = fields.isoweek().or(fields.week_from_mon()).or(fields.week_from_sun()).is_some();
    if has_week && fields.weekday().is_none() && fields.day().is_none() {
        let starts_on_sunday = fields.week_from_sun().is_some();
        fields.set_weekday(if starts_on_sunday { Weekday::Sun } else { Weekday::Mon })?;
    }
    if !has_week && fields.ordinal().is_none() {
        fields.set_month(fields.month().unwrap_or(1).into())?;
        fields.set_day(fields.day().unwrap_or(1).into())?;
    }

    fields.set_ampm(fields.hour_div_12() == Some(1))?;
    if fields.hour_mod_12().is_none() {
        fields.set_hour12(12)?;
    }
    fields.set_minute(fields.minute().unwrap_or(0).into())?;
    fields.set_second(fields.second().unwrap_or(0).into())?;
    fields.to_naive_datetime_with_offset(0)
}
