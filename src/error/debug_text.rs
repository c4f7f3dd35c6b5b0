//! Replaces Arrow's type names and Rust's debug output in a message with SQL.
//!
//! DataFusion and Arrow format types, values and syntax trees straight into hundreds of messages. So this module does
//! not know the messages. It looks for a capitalized word with the brackets that follow it, and rewrites that:
//!
//! | In the message | Becomes |
//! |---|---|
//! | a type: `Utf8View`, `List(Int64)` | `VARCHAR`, `BIGINT[]` |
//! | a value: `Int64(1)`, `Utf8("a")`, `Date32("2024-03-01")` | `1`, `'a'`, `DATE '2024-03-01'` |
//! | a tree: `MatchRecognize { table: … }` | `MATCH RECOGNIZE` |

use std::str::FromStr;

use arrow::datatypes::DataType;
use itertools::Itertools;

use super::sql_type;

/// A longer message is cut. This also bounds the work of matching brackets.
const MAX_MESSAGE_BYTES: usize = 4000;

/// Returns `message` with its types, values and trees written as the table above shows.
pub fn in_sql_terms(message: &str) -> String {
    let kept = &message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)];
    let mut output = String::new();
    let mut open_quote = None;
    let mut position = 0;

    while let Some(next) = kept[position..].chars().next() {
        let (before, rest) = kept.split_at(position);
        let follows_word = before.ends_with(is_name_character);
        if next.is_ascii_uppercase() && !follows_word && !before.ends_with(['.', '/']) {
            let (word, after) = rest.split_at(rest.find(|c| !is_name_character(c)).unwrap_or(rest.len()));
            let brackets = leading_brackets(after);
            // A type in quotes is the user's own text, as in "Cannot cast string 'Int64'", unless it is
            // the target of a CAST in a quoted expression.
            let is_quoted_type = open_quote.is_some() && !before.ends_with(" AS ") && as_type(word, brackets).is_some();
            if !is_quoted_type && let Some(sql) = rewrite(word, brackets) {
                output += &sql;
                position += word.len() + brackets.len();
                continue;
            }
        }
        if open_quote == Some(next) {
            open_quote = None;
        } else if open_quote.is_none() && matches!(next, '\'' | '"') && !follows_word {
            open_quote = Some(next);
        }
        output.push(next);
        position += next.len_utf8();
    }

    if kept.len() < message.len() {
        output.push('…');
    }
    output
}

fn is_name_character(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// Returns the `(…)` or ` { … }` that `text` starts with, or nothing. Brackets in double quotes do not count.
fn leading_brackets(text: &str) -> &str {
    if !text.starts_with('(') && !text.starts_with(" { ") {
        return "";
    }
    let (mut depth, mut in_string) = (0, false);
    for (position, character) in text.char_indices() {
        match character {
            // The debug output of a syntax tree has the character literal `'"'`.
            '"' if !(text[..position].ends_with("('") && text[position..].starts_with("\"')")) => {
                in_string = !in_string;
            }
            '(' | '{' if !in_string => depth += 1,
            ')' | '}' if !in_string && depth == 1 => return &text[..=position],
            ')' | '}' if !in_string => depth -= 1,
            _ => {}
        }
    }
    text
}

/// Returns the SQL for `word` and its `brackets`, or `None` if they are ordinary text.
fn rewrite(word: &str, brackets: &str) -> Option<String> {
    if let Some(name) = as_type(word, brackets) {
        return Some(name);
    }
    if let Some(contents) = brackets.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'))
        && let Some(sql) = value(word, contents)
    {
        return Some(sql);
    }
    let is_camel_case = word.contains(|c: char| c.is_ascii_lowercase());
    if is_camel_case && brackets.contains(" { ") && brackets.contains(": ") {
        return Some(as_keywords(word));
    }
    None
}

/// Returns the SQL name of the type that Arrow prints as `word` and `brackets`.
fn as_type(word: &str, brackets: &str) -> Option<String> {
    match (word, brackets) {
        ("Decimal32" | "Decimal64" | "Decimal128" | "Decimal256", "") => Some("DECIMAL".into()),
        // This name of a type is also an English word.
        ("Binary", "") => None,
        _ => DataType::from_str(&format!("{word}{brackets}")).ok().as_ref().map(sql_type),
    }
}

/// Returns the SQL for the value that DataFusion prints as `variant(contents)`.
fn value(variant: &str, contents: &str) -> Option<String> {
    let unquoted = contents.trim_matches('"');
    let first = contents.split(',').next().unwrap_or_default();
    let family = variant.trim_end_matches(|c: char| c.is_ascii_digit());
    let sql = match family {
        "Literal" => return Some(in_sql_terms(contents.strip_suffix(", None")?)),
        "Int" | "UInt" | "Float" | "Boolean" => contents.into(),
        "Utf" | "LargeUtf" | "Utf8View" | "Binary" | "BinaryView" | "LargeBinary" => format!("'{unquoted}'"),
        "Date" => format!("DATE '{unquoted}'"),
        "Decimal" if variant != family => first.into(),
        "IntervalMonthDayNano" => interval(contents).unwrap_or_else(|| "INTERVAL".into()),
        "TimestampSecond" | "TimestampMillisecond" | "TimestampMicrosecond" | "TimestampNanosecond" => {
            "TIMESTAMP".into()
        }
        _ => return None,
    };
    Some(if contents == "NULL" { "NULL".into() } else { sql })
}

/// Turns `… { months: 0, days: 1, nanoseconds: 0 }` into `INTERVAL '1 day'`.
fn interval(fields: &str) -> Option<String> {
    let numbers = fields.split([' ', ',']).filter_map(|word| word.parse::<i64>().ok());
    let (months, days, nanoseconds) = numbers.collect_tuple()?;
    let amounts = [(months as f64, "month"), (days as f64, "day"), (nanoseconds as f64 / 1e9, "second")];
    let parts = amounts
        .iter()
        .filter(|(amount, _)| *amount != 0.0)
        .map(|(amount, unit)| format!("{amount} {unit}{}", if amount.abs() == 1.0 { "" } else { "s" }))
        .join(" ");
    Some(format!("INTERVAL '{}'", if parts.is_empty() { "0 days" } else { &parts }))
}

/// Turns `MatchRecognize` into `MATCH RECOGNIZE`.
pub fn as_keywords(camel_case: &str) -> String {
    let mut keywords = String::new();
    let mut follows_lowercase = false;
    for character in camel_case.chars() {
        if character.is_uppercase() && follows_lowercase {
            keywords.push(' ');
        }
        follows_lowercase = character.is_lowercase();
        keywords.push(character.to_ascii_uppercase());
    }
    keywords
}
