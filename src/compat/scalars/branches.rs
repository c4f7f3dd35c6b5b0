//! Expressions whose value is that of one of their operands, such as CASE, `coalesce` and `least`.

use arrow::datatypes::DataType;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{Expr, ExprSchemable, lit, when};
use datafusion_common::{DFSchema, Result, ScalarValue};

use super::comparisons::make_comparable;
use super::exact::mark_casts;
use super::kernels::{PACK_INTERVAL, PACKED_TYPE, UNPACK_INTERVAL};
use super::timestamps::{is_far_constant, unify_timestamps};
use super::types::{INTERVAL, is_interval, is_span, is_timestamp, type_of};

fn chooses_an_argument(function: &str) -> bool {
    matches!(function, "coalesce" | "nvl" | "nullif" | "least" | "greatest")
}

/// Returns the operands that `expr` chooses among, or none if it is another kind of expression.
pub fn branches(expr: &Expr) -> Vec<&Expr> {
    match expr {
        Expr::Case(case) => {
            case.when_then_expr.iter().map(|(_, then)| then).chain(&case.else_expr).map(Box::as_ref).collect()
        }
        Expr::ScalarFunction(call) if chooses_an_argument(call.name()) => call.args.iter().collect(),
        _ => Vec::new(),
    }
}

/// Returns what [`branches`] does, for changing them.
pub fn branches_mut(expr: &mut Expr) -> Vec<&mut Expr> {
    match expr {
        Expr::Case(case) => {
            case.when_then_expr.iter_mut().map(|(_, then)| then).chain(&mut case.else_expr).map(Box::as_mut).collect()
        }
        Expr::ScalarFunction(call) if chooses_an_argument(call.name()) => call.args.iter_mut().collect(),
        _ => Vec::new(),
    }
}

/// Gives the branches of `expr` a common type, where the one that DataFusion would choose loses something.
pub fn coerce_branches(mut expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let types = branches(&expr).into_iter().map(|value| type_of(value, schema)).collect::<Result<Vec<_>>>()?;
    if types.contains(&DataType::Float64) && !types.iter().any(|other| other.is_decimal() || other.is_string()) {
        mark_casts(branches_mut(&mut expr), schema)?;
    } else if types.iter().any(is_timestamp) {
        let result = unify_timestamps(branches_mut(&mut expr), schema)?;
        return if let Some(result) = result { expr.cast_to(&result, schema) } else { Ok(expr) };
    } else if types.iter().any(is_interval) && types.iter().all(|other| is_span(other) || other.is_null()) {
        return compare_by_length(expr, schema);
    }
    Ok(expr)
}

/// Treats the value and the default of `lag` and `lead` as branches.
pub fn coerce_default(call: &mut WindowFunction, schema: &DFSchema) -> Result<()> {
    if let ("lag" | "lead", [value, _, default]) = (call.fun.name(), call.params.args.as_mut_slice())
        && is_timestamp(&type_of(value, schema)?)
        && is_far_constant(default)
    {
        unify_timestamps(vec![value, default], schema)?;
    }
    Ok(())
}

/// Has `least`, `greatest` and `nullif` compare intervals by their length.
fn compare_by_length(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let Expr::ScalarFunction(mut call) = expr else { return Ok(expr) };
    match (call.func.name(), call.args.as_slice()) {
        ("least" | "greatest", _) => {
            for argument in &mut call.args {
                *argument = PACK_INTERVAL.call([std::mem::take(argument)], &PACKED_TYPE)?;
            }
            UNPACK_INTERVAL.call([Expr::ScalarFunction(call)], &INTERVAL)
        }
        ("nullif", [value, other]) if !value.is_volatile() => {
            let (mut left, mut right) = (value.clone(), other.clone());
            make_comparable(vec![(&mut left, schema), (&mut right, schema)])?;
            let null = lit(ScalarValue::IntervalMonthDayNano(None));
            when(left.eq(right), null).otherwise(value.clone().cast_to(&INTERVAL, schema)?)
        }
        _ => Ok(Expr::ScalarFunction(call)),
    }
}
