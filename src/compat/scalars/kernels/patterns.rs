//! Translates the patterns of SIMILAR TO and LIKE … ESCAPE into those that Arrow matches.
//!
//! Each kernel takes a pattern and its escape character, as text.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StringArray};
use arrow::datatypes::DataType;
use datafusion_common::{Result, exec_err};

use super::{Call, Kernel, Replaces};

/// Gives the regular expression for a pattern of SIMILAR TO.
pub static SIMILAR_PATTERN: Kernel =
    Kernel { name: "similar_pattern", replaces: Replaces::Cast, evaluate: |call| translate(call, similar_to_regex) };

/// Gives the same pattern of LIKE with a backslash as its escape character.
pub static LIKE_PATTERN: Kernel =
    Kernel { name: "like_pattern", replaces: Replaces::Cast, evaluate: |call| translate(call, with_backslashes) };

/// A character of a pattern.
#[derive(Clone, Copy)]
enum Symbol {
    Plain(char),
    Escaped(char),
}

fn translate(call: &Call, translation: fn(&[Symbol]) -> String) -> Result<ArrayRef> {
    let escape = call.constant(1).and_then(|escape| escape.try_as_str()??.chars().next());
    let patterns = call.array_as(0, &DataType::Utf8View)?;
    let translate_one = |pattern| Ok(translation(&symbols(pattern, escape)?));
    let translated = patterns.as_string_view().iter().map(|pattern| pattern.map(translate_one).transpose());
    Ok(Arc::new(translated.collect::<Result<StringArray>>()?))
}

fn symbols(pattern: &str, escape: Option<char>) -> Result<Vec<Symbol>> {
    let (mut symbols, mut characters) = (Vec::new(), pattern.chars());
    while let Some(character) = characters.next() {
        if Some(character) != escape {
            symbols.push(Symbol::Plain(character));
            continue;
        }
        let Some(escaped) = characters.next() else {
            return exec_err!("the pattern '{pattern}' ends with its escape character");
        };
        symbols.push(Symbol::Escaped(escaped));
    }
    Ok(symbols)
}

/// The pattern must match the whole text. `%` and `_` are wildcards, `.`, `^` and `$` are ordinary characters, and the
/// rest is as in a regular expression.
fn similar_to_regex(pattern: &[Symbol]) -> String {
    let mut regex = String::from("(?s)^(?:");
    // A class may hold a named one, as in `[[:digit:]]`.
    let mut open_brackets = 0;
    for &symbol in pattern {
        match symbol {
            Symbol::Escaped(character @ ('<' | '>')) => regex.push(character),
            Symbol::Escaped(character) if character.is_ascii() => regex.extend(['\\', character]),
            Symbol::Plain('\\') => regex.push_str(r"\\"),
            Symbol::Plain('[') => {
                open_brackets += 1;
                regex.push('[');
            }
            Symbol::Plain(']') if open_brackets > 0 => {
                open_brackets -= 1;
                regex.push(']');
            }
            Symbol::Plain('%') if open_brackets == 0 => regex.push_str(".*"),
            Symbol::Plain('_') if open_brackets == 0 => regex.push('.'),
            Symbol::Plain(character @ ('.' | '^' | '$')) if open_brackets == 0 => regex.extend(['\\', character]),
            Symbol::Plain(character) | Symbol::Escaped(character) => regex.push(character),
        }
    }
    regex + ")$"
}

fn with_backslashes(pattern: &[Symbol]) -> String {
    let mut translated = String::new();
    for &symbol in pattern {
        match symbol {
            Symbol::Plain(character @ '\\') | Symbol::Escaped(character @ ('%' | '_' | '\\')) => {
                translated.extend(['\\', character]);
            }
            Symbol::Plain(character) | Symbol::Escaped(character) => translated.push(character),
        }
    }
    translated
}
