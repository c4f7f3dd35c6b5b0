//! Makes SQL values of a statement's parameters. `nonesuch/_parameters.py` has already chosen their types.

use nonesuch::ScalarValue;
use nonesuch::arrow::datatypes::DataType;
use nonesuch::datafusion::error::{DataFusionError, Result};
use nonesuch::datafusion::logical_expr::type_coercion::binary::type_union_resolution;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

use crate::errors;

#[derive(FromPyObject)]
pub enum Parameter {
    Bytes(PyBackedBytes),
    /// The name of an Arrow type and the value as text, such as `("Date32", "2026-01-31")`.
    Typed(String, String),
    List(Vec<Parameter>),
}

pub fn to_values(parameters: Vec<Parameter>) -> PyResult<Vec<ScalarValue>> {
    let numbered = parameters.into_iter().zip(1..);
    numbered
        .map(|(parameter, number)| {
            to_value(parameter)
                .map_err(|error| errors::conversion(format_args!("parameter {number}: {}", error.message())))
        })
        .collect()
}

fn to_value(parameter: Parameter) -> Result<ScalarValue> {
    match parameter {
        Parameter::Bytes(bytes) => Ok(ScalarValue::Binary(Some(bytes.to_vec()))),
        Parameter::Typed(data_type, text) => match data_type.parse()? {
            DataType::Null => Ok(ScalarValue::Null),
            data_type => ScalarValue::try_from_string(text, &data_type),
        },
        Parameter::List(items) => to_list(items.into_iter().map(to_value).collect::<Result<_>>()?),
    }
}

fn to_list(items: Vec<ScalarValue>) -> Result<ScalarValue> {
    let types: Vec<_> = items.iter().map(ScalarValue::data_type).filter(|data_type| !data_type.is_null()).collect();
    let item_type = if types.is_empty() { Some(DataType::Null) } else { type_union_resolution(&types) };
    let item_type =
        item_type.ok_or_else(|| DataFusionError::Plan("the items of the list have no common type".into()))?;
    let items = items.iter().map(|item| item.cast_to(&item_type)).collect::<Result<Vec<_>>>()?;
    Ok(ScalarValue::List(ScalarValue::new_list_nullable(&items, &item_type)))
}
