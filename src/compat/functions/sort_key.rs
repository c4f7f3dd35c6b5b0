//! Turns a value into a key that all of DataFusion's operators put in the order that SQL gives the value.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, LargeBinaryArray, make_array};
use arrow::compute::SortOptions;
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion_common::Result;
use datafusion_common::utils::normalize_float_zero;

/// The key of a float is that float, with 0.0 for −0.0. The key of a list or a struct is a string of bytes, in which
/// a NULL inside the value is above everything else, as in PostgreSQL.
pub fn sort_key(value: Expr) -> Expr {
    function().call(vec![value])
}

/// Whether the [`sort_key`] of this type is a float.
pub fn has_float_key(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => values.is_floating(),
        other => other.is_floating(),
    }
}

/// Whether the [`sort_key`] of this type is a string of bytes.
pub fn has_nested_key(data_type: &DataType) -> bool {
    data_type.is_nested() && RowConverter::supports_fields(&[SortField::new(data_type.clone())])
}

/// Computes the [`sort_key`] of lists or structs.
pub fn nested_keys(values: &ArrayRef) -> Result<LargeBinaryArray> {
    let nulls_last = SortOptions { descending: false, nulls_first: false };
    let converter = RowConverter::new(vec![SortField::new_with_options(values.data_type().clone(), nulls_last)])?;
    let rows = converter.convert_columns(&[without_negative_zeros(values)?])?;
    let nulls = values.logical_nulls();
    let is_null = |row| nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
    Ok(rows.iter().enumerate().map(|(row, key)| if is_null(row) { None } else { Some(key.data()) }).collect())
}

/// Replaces −0.0 by 0.0, at any depth.
fn without_negative_zeros(values: &ArrayRef) -> Result<ArrayRef> {
    let data = values.to_data();
    if data.child_data().is_empty() {
        return Ok(normalize_float_zero(values));
    }
    let mut children = Vec::new();
    for child in data.child_data() {
        children.push(without_negative_zeros(&make_array(child.clone()))?.to_data());
    }
    Ok(make_array(data.into_builder().child_data(children).build()?))
}

pub fn function() -> ScalarUDF {
    ScalarUDF::new_from_impl(SortKey(Signature::any(1, Volatility::Immutable)))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct SortKey(Signature);

impl ScalarUDFImpl for SortKey {
    fn name(&self) -> &str {
        "sort_key"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, argument_types: &[DataType]) -> Result<DataType> {
        Ok(if has_float_key(&argument_types[0]) { argument_types[0].clone() } else { DataType::LargeBinary })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let values = call.args[0].to_array(call.number_rows)?;
        if has_float_key(values.data_type()) {
            return without_negative_zeros(&values).map(ColumnarValue::Array);
        }
        Ok(ColumnarValue::Array(Arc::new(nested_keys(&values)?)))
    }
}
