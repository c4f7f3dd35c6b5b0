//! The built-in semirings by name. All but one are spelled out in SQL's own aggregates, and so
//! share their types, their exactness and their speed.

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

/// Each name, and what it computes.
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

pub fn builtin_semirings() -> Vec<AggregateUDF> {
    let spelled = |name, add, multiply| {
        AggregateUDF::new_from_impl(Spelled {
            name,
            add,
            multiply,
            signature: Signature::user_defined(Volatility::Immutable),
        })
    };
    vec![
        spelled("sum_product", sum_udaf(), Multiply::Operator(Operator::Multiply)),
        spelled("min_plus", min_udaf(), Multiply::Operator(Operator::Plus)),
        spelled("max_plus", max_udaf(), Multiply::Operator(Operator::Plus)),
        spelled("max_times", max_udaf(), Multiply::NonNegative),
        spelled("max_min", max_udaf(), Multiply::Least),
        spelled("min_max", min_udaf(), Multiply::Greatest),
        spelled("or_and", bool_or_udaf(), Multiply::And),
        named_semiring("log_sum_exp", LogSumExp),
    ]
}

/// If `function` is one of these, replaces it and its `weights` by an ordinary aggregate of one argument.
pub fn expand_semiring(function: &mut Arc<AggregateUDF>, weights: &mut Vec<Expr>, schema: &DFSchema) -> Result<bool> {
    let Some(spelled) = implementation::<Spelled>(function.inner().as_ref()) else { return Ok(false) };
    let mut nullable = Vec::new();
    for weight in weights.iter() {
        if weight.nullable(schema)? {
            nullable.push(weight.clone().is_not_null());
        }
    }
    let all = std::mem::take(weights);
    let chained = |all: Vec<Expr>, op| all.into_iter().reduce(|a, b| binary_expr(a, op, b));
    let checked =
        |weight| ScalarUDF::new_from_impl(NonNegative(Signature::any(1, Volatility::Immutable))).call(vec![weight]);
    let product = match spelled.multiply {
        Multiply::Operator(op) => {
            nullable.clear();
            chained(all, op)
        }
        Multiply::NonNegative => chained(all.into_iter().map(checked).collect(), Operator::Multiply),
        Multiply::And => chained(all, Operator::And),
        Multiply::Least => Some(least(all)),
        Multiply::Greatest => Some(greatest(all)),
    };
    let Some(product) = product else { return plan_err!("{} takes one or more weights", spelled.name) };
    weights.push(match nullable.into_iter().reduce(Expr::and) {
        Some(all_present) => when(all_present, product).end()?,
        None => product,
    });
    *function = Arc::clone(&spelled.add);
    Ok(true)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Spelled {
    name: &'static str,
    add: Arc<AggregateUDF>,
    multiply: Multiply,
    signature: Signature,
}

#[derive(Debug, PartialEq, Eq, Hash)]
enum Multiply {
    Operator(Operator),
    NonNegative,
    Least,
    Greatest,
    And,
}

impl AggregateUDFImpl for Spelled {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, given: &[DataType]) -> Result<Vec<DataType>> {
        let all =
            |test: fn(&DataType) -> bool| !given.is_empty() && given.iter().all(|given| given.is_null() || test(given));
        let (common, wanted) = match self.multiply {
            Multiply::And => (all(|given| *given == DataType::Boolean).then_some(DataType::Boolean), "Boolean"),
            Multiply::Least | Multiply::Greatest => (
                given.iter().try_fold(DataType::Null, |a, b| comparison_coercion(&a, b)).filter(|_| !given.is_empty()),
                "comparable",
            ),
            _ if !all(DataType::is_numeric) => (None, "numeric"),
            _ if given.iter().any(DataType::is_floating) => (Some(DataType::Float64), "numeric"),
            _ if given.iter().any(|given| given.is_decimal() || *given == DataType::UInt64) => {
                let decimal =
                    |given: &DataType| if given.is_decimal() { given.clone() } else { DataType::Decimal128(20, 0) };
                let wide = |given: DataType| match given {
                    DataType::Decimal32(p, s) | DataType::Decimal64(p, s) => DataType::Decimal128(p, s),
                    other => other,
                };
                return Ok(given.iter().map(decimal).map(wide).collect());
            }
            _ => (Some(DataType::Int64), "numeric"),
        };
        common.map_or_else(
            || plan_err!("{} takes one or more {wanted} weights", self.name),
            |common| Ok(vec![common; given.len()]),
        )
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

/// Passes its argument on, or fails if that is negative.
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
