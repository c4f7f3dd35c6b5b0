//! Integer arithmetic that fails where DataFusion's would wrap round.

use std::fmt::Display;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ArrowNativeTypeOp, AsArray, PrimitiveArray};
use arrow::buffer::NullBuffer;
use arrow::compute::kernels::numeric;
use arrow::datatypes::{ArrowPrimitiveType, DataType, Field, FieldRef, Int32Type, Int64Type};
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Expr, ExprSchemable, Operator, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Volatility, lit,
};
use datafusion::physical_expr_common::datum::apply;
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, DataFusionError, Result, ScalarValue};
use nonesuch_engine::vector::vectorized;
use num_traits::ops::overflowing::OverflowingMul;
use num_traits::{Bounded, PrimInt, Zero};

use crate::compat::scalars::{order_of_mixed_signs, use_own_name, with_exact_decimals};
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
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq,
            right,
        }) if let Some(order) = order_of_mixed_signs(left, right, schema)? => {
            (**left, **right) = (order, lit(0i8));
            Ok(Transformed::yes(expr))
        }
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
        let [left, right] = [&args.args[0], &args.args[1]];
        let computed = match left.data_type() {
            DataType::Int64 => self.without_overflow::<Int64Type>(left, right),
            DataType::Int32 => self.without_overflow::<Int32Type>(left, right),
            _ => None,
        };
        let kernel = match self.op {
            Operator::Plus => numeric::add,
            Operator::Minus => numeric::sub,
            _ => numeric::mul,
        };
        computed.map_or_else(|| apply(left, right, kernel), |values| Ok(ColumnarValue::Array(values)))
    }
}

impl Checked {
    /// Computes the result with vector instructions, where Arrow's kernels branch on each row. Returns `None` if both
    /// operands are constants, or if any row overflows, even one that is NULL.
    fn without_overflow<T>(&self, left: &ColumnarValue, right: &ColumnarValue) -> Option<ArrayRef>
    where
        T: ArrowPrimitiveType<Native: PrimInt + OverflowingMul>,
    {
        let len = [left, right].into_iter().find_map(|operand| match operand {
            ColumnarValue::Array(values) => Some(values.len()),
            ColumnarValue::Scalar(_) => None,
        })?;
        let (left, right) = (left.to_array(len).ok()?, right.to_array(len).ok()?);
        let (left, right) = (left.as_primitive_opt::<T>()?, right.as_primitive_opt::<T>()?);

        // A sum overflows if its sign differs from those of both its terms.
        let (a, b) = (&left.values()[..], &right.values()[..]);
        let values = match self.op {
            Operator::Plus => {
                combined(a, b, |a, b| (a.add_wrapping(b), (a ^ a.add_wrapping(b)) & (b ^ a.add_wrapping(b))))
            }
            Operator::Minus => combined(a, b, |a, b| (a.sub_wrapping(b), (a ^ b) & (a ^ a.sub_wrapping(b)))),
            _ => combined(a, b, |a, b| {
                let (product, overflows) = a.overflowing_mul(&b);
                (product, if overflows { Bounded::min_value() } else { Zero::zero() })
            }),
        };
        Some(Arc::new(PrimitiveArray::<T>::new(values?.into(), NullBuffer::union(left.nulls(), right.nulls()))))
    }
}

/// Applies `operation` to each pair of `a` and `b`. Beside its result, it returns a number that is negative on overflow.
fn combined<N: PrimInt>(a: &[N], b: &[N], operation: impl Fn(N, N) -> (N, N)) -> Option<Vec<N>> {
    let mut results = vec![N::zero(); a.len()];
    let signs = vectorized(
        #[inline(always)]
        || {
            let mut signs = N::zero();
            for ((result, &a), &b) in results.iter_mut().zip(a).zip(b) {
                let (value, sign) = operation(a, b);
                (*result, signs) = (value, signs | sign);
            }
            signs
        },
    );
    (signs >= N::zero()).then_some(results)
}

#[cfg(test)]
mod tests {
    use arrow::array::Int32Array;
    use itertools::iproduct;
    use nonesuch_engine::vector::Level;

    use super::*;

    #[test]
    fn vectors_give_the_exact_result_or_none() {
        let edges = [i32::MIN, i32::MIN + 1, -46_341, -1, 0, 1, 46_340, 46_341, i32::MAX - 1, i32::MAX];
        let operators = [Operator::Plus, Operator::Minus, Operator::Multiply];
        for (level, op, a, b) in iproduct!(Level::supported(), operators, edges, edges) {
            let exact = match op {
                Operator::Plus => a.checked_add(b),
                Operator::Minus => a.checked_sub(b),
                _ => a.checked_mul(b),
            };
            let among_zeros =
                |value| Arc::new(Int32Array::from_iter_values((0..200).map(|i| value * i32::from(i == 7))));
            let [a, b] = [a, b].map(|value| ColumnarValue::Array(among_zeros(value)));
            let function = Checked { op, signature: Signature::any(2, Volatility::Immutable) };
            let computed = level.limiting(|| function.without_overflow::<Int32Type>(&a, &b));
            assert_eq!(computed, exact.map(|value| among_zeros(value) as ArrayRef), "{op} at {level:?}");
        }
    }
}
