//! Solves a comparison for one of its terms, as `b.t - a.t <= 5` is solved by `b.t <= a.t + 5`.
//!
//! The plain sum `a.t + 5` will not do, since it can overflow or round where the comparison as written does not. So each
//! kernel takes an operator as its first argument, and returns the *bound*: for `<` and `<=` the greatest value of the
//! term that passes the comparison, and for `>` and `>=` the least. If no value passes, the bound is NULL.

use std::cmp::Ordering;
use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Decimal128Array, Float64Array, Int64Array};
use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Decimal128Type, Float64Type, Int64Type, i256};
use datafusion::logical_expr::{Expr, Operator, ident};
use datafusion_common::{Result, ScalarValue, internal_err};
use itertools::Itertools;

use super::calendar::from_ticks;
use super::{Call, Kernel, Replaces};
use crate::compat::scalars::types::precision_and_scale;
use crate::functions::cast;
use crate::logical::{display, replace};

/// `bound(op, k, k1, t1, k2, t2, …)` solves `k * x op k1 * t1 + k2 * t2 + …` for an `x` of the result's type. Each `k` is
/// a constant, the first of them positive. `x` and the terms count in their own [ticks](tick_range). The operator may
/// also be `=`.
pub static EXACT_BOUND: Kernel = Kernel { name: "bound", replaces: Replaces::Nothing, evaluate: exact_bound };

/// `float_bound(op, y, c)` solves `x + y op c` for `x`, where the sum is rounded to the type of `y`.
pub static FLOAT_BOUND: Kernel = Kernel { name: "float_bound", replaces: Replaces::Nothing, evaluate: float_bound };

/// `integer_bound(op, c)` solves `CAST(x AS DOUBLE) op c` for an integer `x`.
pub static INTEGER_BOUND: Kernel =
    Kernel { name: "integer_bound", replaces: Replaces::Nothing, evaluate: integer_bound };

/// Returns the values of `data_type` in *ticks*, the integers by which Arrow stores them: a DATE counts days, and a
/// DECIMAL(10, 2) hundredths. Returns `None` for a type that has no such ticks.
pub fn tick_range(data_type: &DataType) -> Option<RangeInclusive<i128>> {
    let signed = |bits: usize| -(1 << (bits - 1))..=(1 << (bits - 1)) - 1;
    match data_type {
        DataType::Date32 => Some(signed(32)),
        DataType::Timestamp(..) | DataType::Duration(_) => Some(signed(64)),
        DataType::Decimal32(digits, _) | DataType::Decimal64(digits, _) | DataType::Decimal128(digits, _) => {
            let end = 10_i128.pow((*digits).into());
            Some(1 - end..=end - 1)
        }
        _ if data_type.is_signed_integer() => Some(signed(8 * data_type.primitive_width()?)),
        _ if data_type.is_unsigned_integer() => Some(0..=(1 << (8 * data_type.primitive_width()?)) - 1),
        _ => None,
    }
}

/// Reads `values` in the ticks of their type.
pub fn to_ticks(values: &dyn Array) -> Result<Decimal128Array> {
    let scale = match values.data_type() {
        DataType::Decimal128(..) => return Ok(values.as_primitive().clone()),
        DataType::UInt64 => 0,
        other if let Some((_, scale)) = precision_and_scale(other) => scale,
        _ => return Ok(cast(values, &DataType::Int64)?.as_primitive::<Int64Type>().unary(i128::from)),
    };
    Ok(cast(values, &DataType::Decimal128(DECIMAL128_MAX_PRECISION, scale))?.as_primitive::<Decimal128Type>().clone())
}

/// Undoes [`to_ticks`].
pub fn of_ticks(ticks: Decimal128Array, data_type: &DataType) -> Result<ArrayRef> {
    let scale = match data_type {
        DataType::Decimal128(..) => return Ok(Arc::new(ticks.with_data_type(data_type.clone()))),
        DataType::UInt64 => 0,
        other if let Some((_, scale)) = precision_and_scale(other) => scale,
        _ => {
            let narrow: Int64Array = ticks.unary(|tick| tick as i64);
            return from_ticks(&narrow, data_type);
        }
    };
    cast(&ticks.with_data_type(DataType::Decimal128(DECIMAL128_MAX_PRECISION, scale)), data_type)
}

/// Whether `op` bounds its left side from above.
pub fn is_upper_bound(op: Operator) -> bool {
    matches!(op, Operator::Lt | Operator::LtEq)
}

/// Returns the bound in `range` for the operator `op`. `passes` must change its answer at most once over the range. The
/// search gallops from `guess`, so it takes a step or two if that is close.
pub fn search_bound(
    op: Operator,
    range: RangeInclusive<i128>,
    guess: i128,
    mut passes: impl FnMut(i128) -> bool,
) -> Option<i128> {
    // A lower bound is an upper bound on the negated values.
    let (start, end) = (*range.start(), *range.end());
    let (sign, start, end) = if is_upper_bound(op) { (1, start, end) } else { (-1, -end, -start) };
    let (mut passed, mut failed) = (start - 1, end + 1);
    let (mut probe, mut step) = (guess.saturating_mul(sign).clamp(start, end), 1_i128);
    while passed + 1 < failed {
        if passes(sign * probe) {
            (passed, probe) = (probe, probe.saturating_add(step));
        } else {
            (failed, probe) = (probe, probe.saturating_sub(step));
        }
        step = step.saturating_mul(2);
        if probe <= passed || probe >= failed {
            probe = passed.midpoint(failed);
        }
    }
    if passed < start { None } else { Some(sign * passed) }
}

/// The places of all doubles in their order.
pub const FLOAT_PLACES: RangeInclusive<i128> = i64::MIN as i128..=i64::MAX as i128;

/// Returns the place of `value` in the order of all doubles.
pub fn float_place(value: f64) -> i128 {
    let bits = value.to_bits() as i64;
    (if bits < 0 { bits ^ i64::MAX } else { bits }).into()
}

/// Undoes [`float_place`].
pub fn float_at(place: i128) -> f64 {
    let place = place as i64;
    f64::from_bits((if place < 0 { place ^ i64::MAX } else { place }) as u64)
}

/// Compares as SQL does, where the two zeros are equal.
fn floats_pass(left: f64, op: Operator, right: f64) -> bool {
    match if left == right { Ordering::Equal } else { left.total_cmp(&right) } {
        Ordering::Equal => matches!(op, Operator::LtEq | Operator::GtEq),
        Ordering::Less => is_upper_bound(op),
        Ordering::Greater => !is_upper_bound(op),
    }
}

/// Writes `expr` for EXPLAIN, with each bound in it as the arithmetic that it stands for.
pub fn display_bounds(expr: &Expr) -> String {
    let shown = replace(expr.clone(), |part| {
        let text = match (EXACT_BOUND.arguments(part), FLOAT_BOUND.arguments(part), INTEGER_BOUND.arguments(part)) {
            (Some([op, divisor, terms @ ..]), ..) => display_sum(op, divisor, terms),
            (_, Some([_, addend, limit]), _) => format!("{} - {}", display_bounds(limit), display_bounds(addend)),
            (.., Some([_, limit])) => display_bounds(limit),
            _ => return Ok(None),
        };
        Ok(Some(ident(text)))
    });
    display(shown.as_ref().unwrap_or(expr))
}

fn display_sum(op: &Expr, divisor: &Expr, terms: &[Expr]) -> String {
    let product = |(factor, term): (&Expr, &Expr)| match (display_bounds(factor).as_str(), display_bounds(term)) {
        ("1", term) => term,
        ("-1", term) if !term.contains(' ') => format!("-{term}"),
        (factor, term) => format!("{factor} * ({term})"),
    };
    let step = match display_bounds(op).as_str() {
        "<" => Some("-1".to_string()),
        ">" => Some("1".to_string()),
        _ => None,
    };
    let terms = terms.iter().tuples().sorted_by_key(|(_, term): &(_, &Expr)| !term.any_column_refs());
    let sum = terms.map(product).chain(step).join(" + ").replace("+ -", "- ");
    match display_bounds(divisor).as_str() {
        "1" => sum,
        divisor => format!("({sum}) / {divisor}"),
    }
}

fn operator(call: &Call) -> Result<Operator> {
    Ok(match call.constant(0).and_then(|symbol| symbol.try_as_str()?) {
        Some("<") => Operator::Lt,
        Some("<=") => Operator::LtEq,
        Some(">") => Operator::Gt,
        Some(">=") => Operator::GtEq,
        Some("=") => Operator::Eq,
        _ => return internal_err!("a bound has no operator"),
    })
}

fn coefficient(call: &Call, index: usize) -> Result<i256> {
    match call.constant(index) {
        Some(ScalarValue::Int64(Some(factor))) => Ok(i256::from(*factor)),
        _ => internal_err!("a coefficient of a bound is not a constant"),
    }
}

fn exact_bound(call: &Call) -> Result<ArrayRef> {
    let (op, divisor) = (operator(call)?, coefficient(call, 1)?);
    let Some(range) = tick_range(call.result) else { return internal_err!("{} has no exact bound", call.result) };
    let (least, greatest) = (i256::from_i128(*range.start()), i256::from_i128(*range.end()));

    // Each product has at most 192 bits, so the sum cannot wrap. Among integers, `x < s` is `x <= s - 1`.
    let start = match op {
        Operator::Lt => i256::MINUS_ONE,
        Operator::Gt => i256::ONE,
        _ => i256::ZERO,
    };
    let mut sums = vec![Some(start); call.rows];
    for index in (2..call.arguments.len() - 1).step_by(2) {
        let (factor, ticks) = (coefficient(call, index)?, to_ticks(&call.array(index + 1)?)?);
        let add = |(sum, tick): (i256, i128)| sum.wrapping_add(factor.wrapping_mul(i256::from_i128(tick)));
        sums.iter_mut().zip(&ticks).for_each(|(sum, tick)| *sum = sum.zip(tick).map(add));
    }

    let solve = |sum: i256| {
        let (quotient, rest) = if divisor == i256::ONE { (sum, i256::ZERO) } else { (sum / divisor, sum % divisor) };
        let bound = match op {
            Operator::Eq if rest != i256::ZERO => return None,
            Operator::Eq => quotient,
            Operator::Lt | Operator::LtEq => (quotient - i256::from(i64::from(rest.is_negative()))).min(greatest),
            _ => (quotient + i256::from(i64::from(rest.is_positive()))).max(least),
        };
        if (least..=greatest).contains(&bound) { bound.to_i128() } else { None }
    };
    of_ticks(sums.into_iter().map(|sum| solve(sum?)).collect(), call.result)
}

fn float_bound(call: &Call) -> Result<ArrayRef> {
    let (op, is_single) = (operator(call)?, call.arguments[1].data_type() == DataType::Float32);
    let (addends, limits) = (call.array_as(1, &DataType::Float64)?, call.array_as(2, &DataType::Float64)?);
    // Rounding keeps the order of the sums. A sum of two REALs is the same if it is first rounded to a double.
    let solve = |(addend, limit): (f64, f64)| {
        let rounded = |sum: f64| if is_single { f64::from(sum as f32) } else { sum };
        let guess = if (limit - addend).is_finite() { float_place(limit - addend) } else { 0 };
        let passes = |place| floats_pass(rounded(float_at(place) + addend), op, limit);
        search_bound(op, FLOAT_PLACES, guess, passes).map(float_at)
    };
    let pairs = addends.as_primitive::<Float64Type>().iter().zip(limits.as_primitive::<Float64Type>());
    Ok(Arc::new(pairs.map(|(addend, limit)| solve(addend.zip(limit)?)).collect::<Float64Array>()))
}

fn integer_bound(call: &Call) -> Result<ArrayRef> {
    let (op, limits) = (operator(call)?, call.array_as(1, &DataType::Float64)?);
    let Some(range) = tick_range(call.result) else { return internal_err!("{} has no exact bound", call.result) };
    let solve = |limit: f64| search_bound(op, range.clone(), limit as i128, |x| floats_pass(x as f64, op, limit));
    of_ticks(limits.as_primitive::<Float64Type>().iter().map(|limit| solve(limit?)).collect(), call.result)
}
