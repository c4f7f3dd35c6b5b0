//! A placeholder that carries `(x, y) IN (S)` through DataFusion's binder, which refuses a row before IN.
//!
//! `compat::syntax` writes the test as `nonesuch_row_in(EXISTS (S), x, y)`, and the frontend replaces the call.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};
use datafusion_common::{Result, plan_err};

pub const ROW_IN: &str = "nonesuch_row_in";

pub fn row_in_function() -> ScalarUDF {
    ScalarUDF::new_from_impl(RowIn(Signature::variadic_any(Volatility::Stable)))
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct RowIn(Signature);

impl ScalarUDFImpl for RowIn {
    fn name(&self) -> &str {
        ROW_IN
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        plan_err!("{ROW_IN} is not for use in SQL")
    }
}
