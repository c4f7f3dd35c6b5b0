//! `array_has` that is false, and not unknown, for a value that is missing from a list with a NULL in it.
//!
//! DataFusion's simplifier turns `array_has([a, b], x)` into `x IN (a, b)`. That is right for `x = ANY([a, b])`,
//! which the binder spells with DataFusion's own function. A call by name finds this one, which becomes an IN list
//! only if that means the same.
//!
//! Upstream: <https://github.com/apache/datafusion/issues/24246>

use arrow::array::Array;
use arrow::datatypes::DataType;
use datafusion::functions_nested::array_has::ArrayHas;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    ColumnarValue, Documentation, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
};
use datafusion_common::{Result, ScalarValue};

use crate::functions::implementation;

/// Returns the replacement for `function`, if it is DataFusion's `array_has`.
pub fn membership_test(function: &ScalarUDF) -> Option<ScalarUDF> {
    implementation::<ArrayHas>(function.inner().as_ref())?;
    Some(MembershipTest(ArrayHas::new()).into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct MembershipTest(ArrayHas);

impl ScalarUDFImpl for MembershipTest {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn aliases(&self) -> &[String] {
        self.0.aliases()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn return_type(&self, argument_types: &[DataType]) -> Result<DataType> {
        self.0.return_type(argument_types)
    }

    fn simplify(&self, args: Vec<Expr>, context: &SimplifyContext) -> Result<ExprSimplifyResult> {
        if let Some(Expr::Literal(ScalarValue::List(list), _)) = args.first()
            && list.is_valid(0)
            && !list.value(0).is_empty()
            && list.value(0).logical_null_count() == 0
        {
            return self.0.simplify(args, context);
        }
        Ok(ExprSimplifyResult::Original(args))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        self.0.invoke_with_args(args)
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.0.documentation()
    }
}
