//! Integer arithmetic that fails where DataFusion's would wrap round.

use std::fmt::Display;

use arrow::compute::kernels::numeric;
use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Expr, ExprSchemable, Operator, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Volatility, lit,
};
use datafusion::physical_expr_common::datum::apply;
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, DataFusionError, Result, ScalarValue};

use crate::compat::scalars::{use_own_name, with_exact_decimals};
use crate::error::{Error, ErrorKind};

/// The error for a result that its type cannot hold.
pub fn overflow(what: impl Display, data_type: &DataType) -> DataFusionError {
    Error::new(
        ErrorKind::Overflow,
        format!("overflow: {what} does not fit in {data_type}; cast to a wider type, such as DECIMAL(38) or DOUBLE"),
    )
    .into()
}

/// Makes `expr` ready to run, once planning is over. Arithmetic on decimals and literals becomes exact, and integer
/// arithmetic fails on overflow.
pub fn with_exact_operations(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let exact = with_exact_decimals(expr, schema)?;
    exact.transform_data(|expr| expr.transform_up(|part| finish_operation(part, schema)))
}

/// Replaces `expr` by a checked function if it is integer arithmetic. A call of one of our kernels gets its own name.
fn finish_operation(mut expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let is_integer = |expr: &Expr| expr.get_type(schema).is_ok_and(|data_type| data_type.is_integer());
    let checked = |op, left, right| Ok(Transformed::yes(checked(op).call(vec![left, right])));
    match &mut expr {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: op @ (Operator::Plus | Operator::Minus | Operator::Multiply),
            right,
        }) if is_integer(left) && is_integer(right) => checked(*op, std::mem::take(left), std::mem::take(right)),
        Expr::Negative(inner) if is_integer(inner) => {
            let zero = lit(ScalarValue::new_zero(&inner.get_type(schema)?)?);
            checked(Operator::Minus, zero, std::mem::take(inner))
        }
        Expr::ScalarFunction(call) => {
            let is_renamed = use_own_name(call);
            Ok(Transformed::new_transformed(expr, is_renamed))
        }
        _ => Ok(Transformed::no(expr)),
    }
}

/// Returns the function that computes `+`, `-` or `*` on integers, and fails on overflow.
pub fn checked(op: Operator) -> ScalarUDF {
    ScalarUDF::new_from_impl(Checked { op, signature: Signature::any(2, Volatility::Immutable) })
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Checked {
    op: Operator,
    signature: Signature,
}

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &str {
        match self.op {
            Operator::Plus => "add",
            Operator::Minus => "subtract",
            _ => "multiply",
        }
    }

    /// The operator's own name, by which the nodes above refer to the result.
    fn schema_name(&self, args: &[Expr]) -> Result<String> {
        Ok(format!("{} {} {}", args[0].schema_name(), self.op, args[1].schema_name()))
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, given: &[DataType]) -> Result<DataType> {
        Ok(given[0].clone())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let nullable = args.arg_fields.iter().any(|field| field.is_nullable());
        Ok(Field::new(self.name(), args.arg_fields[0].data_type().clone(), nullable).into())
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let kernel = match self.op {
            Operator::Plus => numeric::add,
            Operator::Minus => numeric::sub,
            _ => numeric::mul,
        };
        apply(&args.args[0], &args.args[1], kernel)
    }
}
