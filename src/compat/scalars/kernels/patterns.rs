//! Translates the patterns of SIMILAR TO and LIKE … ESCAPE into those that Arrow matches, and finds the range of the
//! texts that have a prefix.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryViewArray, StringArray, StringViewArray};
use arrow::datatypes::DataType;
use datafusion_common::{Result, exec_err};

use super::{Call, Kernel, Replaces};

/// Gives the regular expression for a pattern of SIMILAR TO and its escape character.
pub static SIMILAR_PATTERN: Kernel =
    Kernel { name: "similar_pattern", replaces: Replaces::Cast, evaluate: |call| translate(call, similar_to_regex) };

/// Takes a pattern of LIKE and its escape character, and gives the same pattern with a backslash as that character.
pub static LIKE_PATTERN: Kernel =
    Kernel { name: "like_pattern", replaces: Replaces::Cast, evaluate: |call| translate(call, with_backslashes) };

/// Gives what comes before the first wildcard or backslash in a pattern of LIKE. Every match starts with that.
pub static LITERAL_PREFIX: Kernel =
    Kernel { name: "literal_prefix", replaces: Replaces::Nothing, evaluate: literal_prefix };

/// Gives bytes that sort after every text which starts with the argument, and before every later text.
pub static PREFIX_END: Kernel = Kernel { name: "prefix_end", replaces: Replaces::Nothing, evaluate: prefix_end };

fn literal_prefix(call: &Call) -> Result<ArrayRef> {
    let patterns = call.array_as(0, &DataType::Utf8View)?;
    let prefixes = patterns.as_string_view().iter().map(|pattern| pattern?.split(['%', '_', '\\']).next());
    Ok(Arc::new(prefixes.collect::<StringViewArray>()))
}

fn prefix_end(call: &Call) -> Result<ArrayRef> {
    let prefixes = call.array_as(0, &DataType::Utf8View)?;
    // UTF-8 never has the byte 0xFF.
    let ends = prefixes.as_string_view().iter().map(|prefix| Some([prefix?.as_bytes(), &[0xFF]].concat()));
    Ok(Arc::new(ends.collect::<BinaryViewArray>()))
}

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
