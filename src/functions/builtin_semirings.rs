//! The built-in semirings.
//!
//! All but `log_sum_exp` are rewritten as SQL's own aggregates, as `min_plus(a, b)` is as `min(a + b)`. So they have
//! the same types, exactness and speed as those.

use std::sync::Arc;

use arrow::array::Scalar;
use arrow::compute::kernels::cmp;
use arrow::datatypes::DataType;
use arrow::util::display::array_value_to_string;
use datafusion::functions::core::expr_fn::{greatest, least};
use datafusion::functions_aggregate::{
    bool_and_or::bool_or_udaf,
    min_max::{max_udaf, min_udaf},
    sum::sum_udaf,
};
use datafusion::logical_expr::binary::{BinaryTypeCoercer, comparison_coercion};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, ColumnarValue, Expr, ExprSchemable, Operator, ScalarFunctionArgs,
    ScalarUDF, ScalarUDFImpl, Signature, Volatility, binary_expr, when,
};
use datafusion_common::{DFSchema, Result, ScalarValue, exec_err, plan_err};

use super::{implementation, named_semiring};
use crate::semiring::LogSumExp;

/// The name of each built-in semiring, and what it computes.
pub const BUILTIN_SEMIRINGS: [(&str, &str); 8] = [
    ("sum_product", "the sum of the products"),
    ("min_plus", "the least of the sums"),
    ("max_plus", "the greatest of the sums"),
    ("max_times", "the greatest of the products; no weight may be negative"),
    ("max_min", "the greatest of the rows' least weights"),
    ("min_max", "the least of the rows' greatest weights"),
    ("or_and", "whether all the weights of some row are true"),
    ("log_sum_exp", "the sum of the products, with weights and result as natural logarithms"),
];

/// Returns an aggregate for each of [`BUILTIN_SEMIRINGS`].
pub fn builtin_semirings() -> Vec<AggregateUDF> {
    let in_sql = |name, add, multiply| {
        AggregateUDF::new_from_impl(SqlSemiring {
            name,
            add,
            multiply,
            signature: Signature::user_defined(Volatility::Immutable),
        })
    };
    vec![
        in_sql("sum_product", sum_udaf(), Multiply::Operator(Operator::Multiply)),
        in_sql("min_plus", min_udaf(), Multiply::Operator(Operator::Plus)),
        in_sql("max_plus", max_udaf(), Multiply::Operator(Operator::Plus)),
        in_sql("max_times", max_udaf(), Multiply::NonNegative),
        in_sql("max_min", max_udaf(), Multiply::Least),
        in_sql("min_max", min_udaf(), Multiply::Greatest),
        in_sql("or_and", bool_or_udaf(), Multiply::And),
        named_semiring("log_sum_exp", LogSumExp),
    ]
}

/// If `function` is a built-in semiring that SQL can express, replaces it with an ordinary aggregate and `weights`
/// with their product. Returns whether it did.
pub fn expand_semiring(function: &mut Arc<AggregateUDF>, weights: &mut Vec<Expr>, schema: &DFSchema) -> Result<bool> {
    let Some(semiring) = implementation::<SqlSemiring>(function.inner().as_ref()) else { return Ok(false) };

    // A row with a NULL weight must add nothing. Arithmetic gives NULL by itself, but AND, LEAST and GREATEST do not.
    let mut null_checks = Vec::new();
    for weight in weights.iter() {
        if !matches!(semiring.multiply, Multiply::Operator(_)) && weight.nullable(schema)? {
            null_checks.push(weight.clone().is_not_null());
        }
    }

    let Some(product) = semiring.multiply.apply(std::mem::take(weights)) else {
        return plan_err!("{} takes one or more weights", semiring.name);
    };
    weights.push(match null_checks.into_iter().reduce(Expr::and) {
        Some(none_is_null) => when(none_is_null, product).end()?,
        None => product,
    });
    *function = Arc::clone(&semiring.add);
    Ok(true)
}

/// A semiring whose addition is a SQL aggregate, and whose multiplication is a SQL expression.
#[derive(Debug, PartialEq, Eq, Hash)]
struct SqlSemiring {
    name: &'static str,
    add: Arc<AggregateUDF>,
    multiply: Multiply,
    signature: Signature,
}

#[derive(Debug, PartialEq, Eq, Hash)]
enum Multiply {
    Operator(Operator),
    /// Multiplication that fails on a negative weight.
    NonNegative,
    Least,
    Greatest,
    And,
}

impl Multiply {
    /// Returns the product of `weights`, or `None` if an operator has no operand.
    fn apply(&self, weights: Vec<Expr>) -> Option<Expr> {
        let chained = |operands: Vec<Expr>, op| operands.into_iter().reduce(|a, b| binary_expr(a, op, b));
        match self {
            Self::Operator(op) => chained(weights, *op),
            Self::NonNegative => {
                let check = ScalarUDF::new_from_impl(NonNegative(Signature::any(1, Volatility::Immutable)));
                chained(weights.into_iter().map(|weight| check.call(vec![weight])).collect(), Operator::Multiply)
            }
            Self::And => chained(weights, Operator::And),
            Self::Least => Some(least(weights)),
            Self::Greatest => Some(greatest(weights)),
        }
    }
}

/// Returns the types in which numeric weights are multiplied. They stay exact unless one of them is a float.
fn numeric_types(given: &[DataType]) -> Vec<DataType> {
    if given.iter().any(DataType::is_floating) {
        return vec![DataType::Float64; given.len()];
    }
    if !given.iter().any(|given| given.is_decimal() || *given == DataType::UInt64) {
        return vec![DataType::Int64; given.len()];
    }
    let as_decimal = |given: &DataType| match *given {
        DataType::Decimal32(precision, scale) | DataType::Decimal64(precision, scale) => {
            DataType::Decimal128(precision, scale)
        }
        DataType::Decimal128(..) | DataType::Decimal256(..) => given.clone(),
        _ => DataType::Decimal128(20, 0),
    };
    given.iter().map(as_decimal).collect()
}

impl AggregateUDFImpl for SqlSemiring {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, given: &[DataType]) -> Result<Vec<DataType>> {
        let all_are = |test: fn(&DataType) -> bool| given.iter().all(|given| given.is_null() || test(given));
        let refuse = |kind: &str| plan_err!("{} takes one or more {kind} weights", self.name);
        match self.multiply {
            Multiply::And if given.is_empty() || !all_are(|given| *given == DataType::Boolean) => refuse("Boolean"),
            Multiply::And => Ok(vec![DataType::Boolean; given.len()]),
            Multiply::Least | Multiply::Greatest => {
                match given.iter().try_fold(DataType::Null, |a, b| comparison_coercion(&a, b)) {
                    Some(common) if !given.is_empty() => Ok(vec![common; given.len()]),
                    _ => refuse("comparable"),
                }
            }
            _ if given.is_empty() || !all_are(DataType::is_numeric) => refuse("numeric"),
            _ => Ok(numeric_types(given)),
        }
    }

    fn return_type(&self, weights: &[DataType]) -> Result<DataType> {
        let op = match self.multiply {
            Multiply::Operator(op) => op,
            Multiply::NonNegative => Operator::Multiply,
            _ => return Ok(weights[0].clone()),
        };
        let product = weights[1..]
            .iter()
            .try_fold(weights[0].clone(), |a, b| BinaryTypeCoercer::new(&a, &op, b).get_result_type())?;
        self.add.return_type(&[product])
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        plan_err!("{} needs a session with Nonesuch installed", self.name)
    }
}

/// A function that returns its argument, or fails if that is negative.
#[derive(Debug, PartialEq, Eq, Hash)]
struct NonNegative(Signature);

impl ScalarUDFImpl for NonNegative {
    fn name(&self) -> &str {
        "non_negative"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, given: &[DataType]) -> Result<DataType> {
        Ok(given[0].clone())
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let weights = datafusion_common::utils::normalize_float_zero(&args.args[0].to_array(args.number_rows)?);
        let zero = Scalar::new(ScalarValue::new_zero(weights.data_type())?.to_array()?);
        match cmp::lt(&weights, &zero)?.iter().position(|negative| negative == Some(true)) {
            Some(row) => exec_err!(
                "a weight is outside the domain of max_times: {} is negative",
                array_value_to_string(&weights, row)?
            ),
            None => Ok(args.args[0].clone()),
        }
    }
}
