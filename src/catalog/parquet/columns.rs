//! The columns of a table whose parts differ.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::datasource::file_format::parquet::transform_schema_to_view;
use datafusion::logical_expr::binary::binary_numeric_coercion;
use itertools::Itertools;

use super::part::Part;
use crate::catalog::names::{column_names, match_letter_case};
use crate::error::{Error, Result, sql_type};

/// Gives each part's columns distinct names, spelled as the parts before it spell them.
pub fn align_names(parts: &mut [Part]) -> Result<()> {
    let mut known: Vec<String> = Vec::new();
    for part in parts {
        let mut names = column_names(&part.schema);
        match_letter_case(&mut names, &known);
        part.rename_columns(&names)?;
        if names != known {
            known = known.into_iter().chain(names).unique().collect();
        }
    }
    Ok(())
}

/// Returns every column that some part has, matched by name, in a type that holds the values of all parts.
pub fn stored_columns(parts: &[Part]) -> Result<Schema> {
    let mut fields: Vec<Field> = Vec::new();
    for (number, part) in parts.iter().enumerate().dedup_by(|a, b| a.1.schema == b.1.schema) {
        let own = transform_schema_to_view(&part.schema);
        for field in own.fields() {
            let Some(known) = fields.iter_mut().find(|known| known.name() == field.name()) else {
                fields.push(field.as_ref().clone().with_nullable(field.is_nullable() || number > 0));
                continue;
            };
            *known = common_field(known, field).ok_or_else(|| {
                let (name, here, there) = (field.name(), sql_type(field.data_type()), sql_type(known.data_type()));
                Error::file(&part.path, format!("its column {name} is {here}, but {there} in the parts before it"))
            })?;
        }
        let missing = fields.iter_mut().filter(|known| own.field_with_name(known.name()).is_err());
        missing.for_each(|field| field.set_nullable(true));
    }
    Ok(Schema::new(fields))
}

/// Returns a text column for each partition key that is not also a column of the files.
pub fn key_columns(parts: &[Part], stored: &Schema) -> Vec<Arc<Field>> {
    let keys = parts.iter().flat_map(|part| &part.keys).map(|(key, _)| key).unique();
    keys.filter(|key| stored.index_of(key).is_err())
        .map(|key| Arc::new(Field::new(key, DataType::Utf8, true)))
        .collect()
}

fn common_field(a: &Field, b: &Field) -> Option<Field> {
    let mut merged = a.clone();
    if merged.try_merge(b).is_ok() {
        return Some(merged);
    }
    let data_type = common_type(a.data_type(), b.data_type())?;
    Some(a.clone().with_data_type(data_type).with_nullable(a.is_nullable() || b.is_nullable()))
}

/// Returns a type that holds the values of both `a` and `b`, if there is one.
fn common_type(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::{Dictionary, Float64, LargeList, List, Null, Struct, Timestamp, Utf8View};
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (Null, other) | (other, Null) => other.clone(),
        (Dictionary(_, values), other) | (other, Dictionary(_, values)) => common_type(values, other)?,
        _ if a.is_string() && b.is_string() => Utf8View,
        _ if a.is_numeric() && b.is_numeric() && (a.is_floating() || b.is_floating()) => Float64,
        _ if a.is_numeric() && b.is_numeric() => binary_numeric_coercion(a, b)?,
        (Timestamp(unit, zone), Timestamp(other_unit, other_zone)) if zone.is_some() == other_zone.is_some() => {
            Timestamp(*unit.max(other_unit), zone.clone())
        }
        (List(a), List(b)) => List(Arc::new(common_field(a, b)?)),
        (List(a) | LargeList(a), List(b) | LargeList(b)) => LargeList(Arc::new(common_field(a, b)?)),
        (Struct(a), Struct(b)) if a.iter().map(|field| field.name()).eq(b.iter().map(|field| field.name())) => {
            Struct(a.iter().zip(b).map(|(a, b)| common_field(a, b)).collect::<Option<_>>()?)
        }
        _ => return None,
    })
}
