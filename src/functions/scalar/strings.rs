//! Kernels that split, search and compare text.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, Int64Array, ListBuilder, StringViewArray, StringViewBuilder};
use arrow::datatypes::Int64Type;
use datafusion::functions::regex::compile_and_cache_regex;
use datafusion_common::{Result, exec_err};
use itertools::izip;

use crate::error::sql_type;

/// Iterates over the first two arguments, which are text. A row is `None` if either is NULL.
fn text_pairs(arguments: &[ArrayRef]) -> impl Iterator<Item = Option<(&str, &str)>> {
    arguments[0].as_string_view().iter().zip(arguments[1].as_string_view()).map(|(first, second)| first.zip(second))
}

/// `string_split(text, separator)`. An empty separator splits between characters, and a NULL one does not split.
pub fn split(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let mut lists = ListBuilder::new(StringViewBuilder::new());
    for row in arguments[0].as_string_view().iter().zip(arguments[1].as_string_view()) {
        match row {
            (None, _) => lists.append_null(),
            (Some(text), None) => lists.append_value([Some(text)]),
            (Some(text), Some("")) => lists.append_value(text.split_inclusive(|_| true).map(Some)),
            (Some(text), Some(separator)) => lists.append_value(text.split(separator).map(Some)),
        }
    }
    Ok(Arc::new(lists.finish()))
}

/// `regexp_split_to_array(text, pattern)`. An empty match at either end of the text does not split it.
pub fn regexp_split(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let (mut lists, mut compiled) = (ListBuilder::new(StringViewBuilder::new()), HashMap::new());
    for row in text_pairs(arguments) {
        if let Some((text, pattern)) = row {
            let mut start = 0;
            for separator in compile_and_cache_regex(pattern, None, &mut compiled)?.find_iter(text) {
                if separator.end() > 0 && separator.start() < text.len() {
                    lists.values().append_value(&text[start..separator.start()]);
                    start = separator.end();
                }
            }
            // An empty pattern splits into characters, and empty text has none.
            if !text.is_empty() || !pattern.is_empty() {
                lists.values().append_value(&text[start..]);
            }
        }
        lists.append(row.is_some());
    }
    Ok(Arc::new(lists.finish()))
}

/// The text of one group in each match of a pattern. It is `None` for a match in which the group took no part.
type Groups<'a, 'text> = &'a mut dyn Iterator<Item = Option<&'text str>>;

/// Calls `visit` for each row of the arguments `(text, pattern, group, flags)`, with `None` if any of them is NULL.
fn for_each_search(arguments: &[ArrayRef], mut visit: impl FnMut(Option<Groups>)) -> Result<()> {
    let mut compiled = HashMap::new();
    for row in izip!(text_pairs(arguments), arguments[2].as_primitive::<Int64Type>(), arguments[3].as_string_view()) {
        let (Some((text, pattern)), Some(group), Some(flags)) = row else {
            visit(None);
            continue;
        };
        let regex = compile_and_cache_regex(pattern, Some(flags), &mut compiled)?;
        match usize::try_from(group) {
            Ok(0) => visit(Some(&mut regex.find_iter(text).map(|found| Some(found.as_str())))),
            Ok(group) if group < regex.captures_len() => {
                visit(Some(&mut regex.captures_iter(text).map(|groups| Some(groups.get(group)?.as_str()))));
            }
            _ => return exec_err!("the pattern '{pattern}' has no group {group}"),
        }
    }
    Ok(())
}

/// `regexp_extract(text, pattern, group, flags)`: the group in the first match, or empty text if there is none.
pub fn regexp_extract(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let mut texts = StringViewBuilder::new();
    for_each_search(arguments, |groups| {
        texts.append_option(groups.map(|groups| groups.next().flatten().unwrap_or_default()));
    })?;
    Ok(Arc::new(texts.finish()))
}

/// `regexp_extract_all(text, pattern, group, flags)`: a list of the group in each match.
pub fn regexp_extract_all(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let mut lists = ListBuilder::new(StringViewBuilder::new());
    for_each_search(arguments, |groups| lists.append_option(groups))?;
    Ok(Arc::new(lists.finish()))
}

pub fn damerau_levenshtein(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let distances = text_pairs(arguments).map(|row| row.map(|(a, b)| strsim::damerau_levenshtein(a, b) as i64));
    Ok(Arc::new(distances.collect::<Int64Array>()))
}

pub fn jaro(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    Ok(similarities(arguments, strsim::jaro))
}

pub fn jaro_winkler(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    Ok(similarities(arguments, strsim::jaro_winkler))
}

/// As in DuckDB, empty text is not similar to anything, even to itself.
fn similarities(arguments: &[ArrayRef], measure: fn(&str, &str) -> f64) -> ArrayRef {
    let similarity = |(a, b): (&str, &str)| if a.is_empty() { 0.0 } else { measure(a, b) };
    Arc::new(text_pairs(arguments).map(|row| row.map(similarity)).collect::<Float64Array>())
}

/// `typeof(value)`.
pub fn type_of(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let name = sql_type(arguments[0].data_type());
    Ok(Arc::new(StringViewArray::from_iter_values(std::iter::repeat_n(&name, arguments[0].len()))))
}
