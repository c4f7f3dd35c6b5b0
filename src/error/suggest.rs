//! Suggestions for a name that is not known.

use itertools::Itertools;

const MAX_LISTED_NAMES: usize = 12;

/// Returns the end of a message about the unknown `name`. It suggests the closest of `known` if one is close, and
/// otherwise lists the first few, as in "; the `plural` are a, b".
pub fn suggestion(name: &str, known: Vec<String>, plural: &str) -> String {
    let known = known.into_iter().unique().collect_vec();
    let closest = known.iter().filter(|other| is_close(name, other)).min_by_key(|other| distance(name, other));
    match closest {
        Some(closest) => format!("; did you mean {closest}?"),
        None if known.is_empty() => String::new(),
        None => {
            let rest = if known.len() > MAX_LISTED_NAMES { ", …" } else { "" };
            format!("; the {plural} are {}{rest}", known.iter().take(MAX_LISTED_NAMES).join(", "))
        }
    }
}

/// Whether `typed` may be a mistake for `known`. At most one character in three may differ, or one name must be the
/// start of the other, as `customer` is of `customer_id`. Qualifiers such as `t.` are ignored.
pub fn is_close(typed: &str, known: &str) -> bool {
    let unqualified = |name: &str| name.rsplit('.').next().unwrap_or_default().to_lowercase();
    let (typed, known) = (unqualified(typed), unqualified(known));
    let (typed_length, known_length) = (typed.chars().count(), known.chars().count());

    let is_prefix = typed_length.min(known_length) >= 4 && (known.starts_with(&typed) || typed.starts_with(&known));
    let allowed_edits = typed_length.min(known_length + 1) / 3;
    is_prefix || (typed_length.abs_diff(known_length) <= allowed_edits && distance(&typed, &known) <= allowed_edits)
}

fn distance(a: &str, b: &str) -> usize {
    strsim::osa_distance(&a.to_lowercase(), &b.to_lowercase())
}
