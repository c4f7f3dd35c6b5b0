//! An assumption that a plan checks on its own rows.

use arrow::array::AsArray;
use arrow::datatypes::{DataType, FieldRef};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion_common::Result;

use super::ReplanReason;

/// Returns an expression that has this `value`, but has the query planned again if `condition` is false on some row.
///
/// It must be evaluated below a sort or an aggregate, in a plan that checks for
/// [`ReplanReason::EarlyEvaluationFailed`]. No row has then been returned when it fails.
pub fn assume(value: Expr, condition: Expr) -> Expr {
    ScalarUDF::new_from_impl(Assume(Signature::any(2, Volatility::Immutable))).call(vec![value, condition])
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Assume(Signature);

impl ScalarUDFImpl for Assume {
    fn name(&self) -> &str {
        "assume"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments[0].clone())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        Ok(args.arg_fields[0].clone())
    }

    fn invoke_with_args(&self, mut args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        if args.args[1].to_array(args.number_rows)?.as_boolean().false_count() > 0 {
            return Err(ReplanReason::EarlyEvaluationFailed.into());
        }
        Ok(args.args.swap_remove(0))
    }
}
