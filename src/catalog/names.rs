//! The rules for the names of a file's columns.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use itertools::Itertools;

/// Gives every column a name of its own. An empty name becomes `column3` and a repeated one `name_3`, where 3 is the
/// column's position, counted from one.
pub fn unique_names<'a>(given: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    let (mut names, mut taken) = (Vec::new(), HashSet::new());
    for (name, position) in given.into_iter().zip(1..) {
        let base = if name.is_empty() { format!("column{position}") } else { name.to_string() };
        let mut name = base.clone();
        let mut suffix = position;
        while !taken.insert(name.clone()) {
            name = format!("{base}_{suffix}");
            suffix += 1;
        }
        names.push(name);
    }
    names
}

/// Respells the column names of one part as the earlier parts of its table spell them, so that `id` joins `ID`.
pub fn match_letter_case(names: &mut [String], earlier: &[String]) {
    if names == earlier {
        return;
    }
    let known: HashSet<_> = earlier.iter().collect();
    for index in 0..names.len() {
        if known.contains(&names[index]) {
            continue;
        }
        let is_match = |other: &&String| other.eq_ignore_ascii_case(&names[index]) && !names.contains(other);
        if let Some(other) = earlier.iter().find(is_match) {
            names[index] = other.clone();
        }
    }
}

/// Returns the names of the columns of `schema`, with a repeated name changed as [`unique_names`] changes it.
pub fn column_names(schema: &Schema) -> Vec<String> {
    let names = schema.fields().iter().map(|field| field.name().as_str());
    if names.clone().all_unique() { names.map(String::from).collect() } else { unique_names(names) }
}

/// Returns `schema` with new `names` for its columns.
pub fn with_names(schema: &Schema, names: &[String]) -> SchemaRef {
    let fields = schema.fields().iter().zip(names).map(|(field, name)| field.as_ref().clone().with_name(name));
    Arc::new(Schema::new_with_metadata(fields.collect_vec(), schema.metadata().clone()))
}
