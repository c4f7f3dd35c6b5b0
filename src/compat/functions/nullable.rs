//! A function that only tells DataFusion that its argument may be NULL.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion_common::Result;

/// DataFusion takes a scalar subquery of a NOT NULL column for never NULL, though it may have no row.
pub fn nullable(value: Expr) -> Expr {
    nullable_function().call(vec![value])
}

pub fn nullable_function() -> ScalarUDF {
    ScalarUDF::new_from_impl(Nullable(Signature::any(1, Volatility::Immutable)))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Nullable(Signature);

impl ScalarUDFImpl for Nullable {
    fn name(&self) -> &str {
        "nullable"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, given: &[DataType]) -> Result<DataType> {
        Ok(given[0].clone())
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(call.args.remove(0))
    }
}
