//! Solves a comparison of sums of integers, decimals, dates and timestamps.
//!
//! All of these are integers in the [ticks](tick_range) of their types, so the comparison is `k1 * t1 + k2 * t2 + … op 0`
//! for some integers `k` and terms `t` of one table each.

use std::sync::Arc;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, lit};
use datafusion_common::{DFSchema, Result};
use itertools::Itertools;

use super::{Solver, as_abs, for_both_signs, within};
use crate::compat::scalars::kernels::{
    EXACT_BOUND, INTERVAL_KEY, NANOS_PER_SECOND, tick_range, ticks_per_second, to_ticks,
};
use crate::logical::{constant, is_local, table_of};

/// Each `abs` doubles the comparisons, and the engine can search four at once.
const MAX_ABS: usize = 2;

/// Terms with their coefficients. Each term reads at most one table, or is an `abs` across tables.
type Sum<'e> = Vec<(i64, &'e Expr)>;

impl Solver<'_> {
    /// Solves `left op right`, if both sides are sums whose ticks are of the same size.
    pub(super) fn exact(&self, left: &Expr, op: Operator, right: &Expr) -> Result<Option<Expr>> {
        let (left_type, right_type) = (left.get_type(self.schema)?, right.get_type(self.schema)?);
        let mut sum = Sum::new();
        if ticks_in(&left_type, &right_type) != Some(1)
            || add(left, 1, &mut sum, self.schema).and_then(|()| add(right, -1, &mut sum, self.schema)).is_none()
        {
            return Ok(None);
        }
        self.solve_sum(sum, op, MAX_ABS)
    }

    /// Solves `sum op 0`, in which `abs` may stand `abs_left` times.
    fn solve_sum(&self, mut sum: Sum, op: Operator, abs_left: usize) -> Result<Option<Expr>> {
        let Some(position) = sum.iter().position(|(_, term)| !is_local(term)) else { return self.isolate(sum, op) };
        let (factor, term) = sum.remove(position);
        let Some(operand) = as_abs(term).filter(|_| abs_left > 0 && op != Operator::Eq) else { return Ok(None) };
        let with_sign = |sign: i64| {
            let mut sum = sum.clone();
            match add(operand, sign * factor, &mut sum, self.schema) {
                Some(()) => self.solve_sum(sum, op, abs_left - 1),
                None => Ok(None),
            }
        };
        let op_on_abs = if factor > 0 { op } else { op.swap().unwrap_or(op) };
        let solved = with_sign(1)?.zip(with_sign(-1)?);
        Ok(solved.map(|(positive, negative)| for_both_signs(positive, op_on_abs, negative)))
    }

    /// Solves `sum op 0` by keeping one table's terms on the left, and moving the rest to the right.
    fn isolate(&self, sum: Sum, op: Operator) -> Result<Option<Expr>> {
        let is_alone = |term: &Expr| sum.iter().filter(|(_, other)| table_of(other) == table_of(term)).count() == 1;
        let candidates = sum.iter().filter(|(_, term)| term.any_column_refs()).rev();
        let Some(&(factor, chosen)) = candidates.max_by_key(|(_, term)| (is_alone(term), self.merit(term))) else {
            return Ok(None);
        };

        // Make the coefficient of the chosen term positive.
        let (sign, op) = if factor > 0 { (1, op) } else { (-1, op.swap().unwrap_or(op)) };
        let (kept, moved): (Sum, Sum) = sum.iter().partition(|(_, term)| table_of(term) == table_of(chosen));
        let bound = |op: Operator, divisor: i64, terms: &Sum, sign: i64, data_type: &DataType| {
            let terms = terms.iter().flat_map(|&(factor, term)| [lit(sign * factor), term.clone()]);
            EXACT_BOUND.call([lit(op.to_string()), lit(divisor)].into_iter().chain(terms), data_type)
        };

        let (side, divisor) = if kept.len() == 1 {
            // The narrower integers are compared as BIGINT in any case.
            let is_narrow = matches!(chosen.get_type(self.schema)?, own if own.is_integer() && own != DataType::UInt64);
            let side = if is_narrow { chosen.clone().cast_to(&DataType::Int64, self.schema)? } else { chosen.clone() };
            (side, sign * factor)
        } else if self.fits_decimal(&kept) {
            (bound(Operator::Eq, 1, &kept, sign, &DataType::Decimal128(DECIMAL128_MAX_PRECISION, 0))?, 1)
        } else {
            return Ok(None);
        };
        let limit = bound(op, divisor, &moved, -sign, &side.get_type(self.schema)?)?;
        Ok(Some(within(side, op, limit)))
    }

    /// Whether every value of `sum` has fewer than 38 digits.
    fn fits_decimal(&self, sum: &Sum) -> bool {
        let size = |&(factor, term): &(i64, &Expr)| {
            Some(*tick_range(&term.get_type(self.schema).ok()?)?.end() as f64 * (factor as f64).abs())
        };
        sum.iter().map(size).sum::<Option<f64>>().is_some_and(|size| size < 1e37)
    }
}

/// Adds `factor` times the ticks of `expr` to `sum`. Returns `None` if `expr` is not such a sum.
#[recursive::recursive]
fn add<'e>(expr: &'e Expr, factor: i64, sum: &mut Sum<'e>, schema: &DFSchema) -> Option<()> {
    let data_type = expr.get_type(schema).ok()?;
    tick_range(&data_type)?;
    if factor == 0 || factor == i64::MIN {
        return None;
    }
    let mut add_operand = |operand: &'e Expr, sign: i64| {
        let ticks = ticks_in(&operand.get_type(schema).ok()?, &data_type)?;
        add(operand, (sign * factor).checked_mul(ticks)?, sum, schema)
    };
    match expr {
        _ if is_local(expr) || as_abs(expr).is_some() => {
            sum.push((factor, without_casts(expr, schema)));
            Some(())
        }
        Expr::Cast(cast) => add_operand(&cast.expr, 1),
        Expr::Negative(operand) => add_operand(operand, -1),
        Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::Plus | Operator::Minus), right }) => {
            add_operand(left, 1)?;
            add_operand(right, if *op == Operator::Plus { 1 } else { -1 })
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Multiply, right }) => {
            let (operand, multiplier) = if left.any_column_refs() { (left, right) } else { (right, left) };
            let value = constant(multiplier, &multiplier.get_type(schema).ok()?)?;
            let ticks = to_ticks(&value.to_array().ok()?).ok()?.iter().exactly_one().ok()??;
            if scale(&operand.get_type(schema).ok()?)? + scale(&value.data_type())? != scale(&data_type)? {
                return None;
            }
            add(operand, factor.checked_mul(ticks.try_into().ok()?)?, sum, schema)
        }
        // The key of a duration counts nanoseconds.
        _ if let Some([span]) = INTERVAL_KEY.arguments(expr)
            && let Ok(DataType::Duration(unit)) = span.get_type(schema) =>
        {
            add(span, factor.checked_mul(NANOS_PER_SECOND / ticks_per_second(unit))?, sum, schema)
        }
        _ => None,
    }
}

/// Returns `term` without the casts that keep its ticks, such as that of a date to its day number.
pub fn without_casts<'e>(mut term: &'e Expr, schema: &DFSchema) -> &'e Expr {
    while let Expr::Cast(cast) = term
        && let (Ok(from), to) = (cast.expr.get_type(schema), cast.field.data_type())
        && let (Some(own), Some(wider)) = (tick_range(&from), tick_range(to))
        && wider.contains(own.start())
        && wider.contains(own.end())
        && (from.is_integer() || from == DataType::Date32)
        && scale(to) == Some(0)
    {
        term = &cast.expr;
    }
    term
}

/// Returns the decimal places of an exact number.
fn scale(data_type: &DataType) -> Option<i32> {
    match *data_type {
        DataType::Decimal32(_, scale) | DataType::Decimal64(_, scale) | DataType::Decimal128(_, scale) => {
            Some(scale.into())
        }
        _ if data_type.is_integer() => Some(0),
        _ => None,
    }
}

/// Returns how many ticks of the type `fine` make one of the type `coarse`, if that is a whole number.
fn ticks_in(coarse: &DataType, fine: &DataType) -> Option<i64> {
    let zone = |data_type: &DataType| -> Option<Arc<str>> {
        if let DataType::Timestamp(_, zone) = data_type { zone.clone() } else { None }
    };
    match (coarse, fine) {
        // A cast between zones may move the time.
        (DataType::Timestamp(..), DataType::Timestamp(..)) if zone(coarse) != zone(fine) => None,
        (
            DataType::Timestamp(coarse, _) | DataType::Duration(coarse),
            DataType::Timestamp(fine, _) | DataType::Duration(fine),
        ) if coarse <= fine => Some(ticks_per_second(*fine) / ticks_per_second(*coarse)),
        _ => 10_i64.checked_pow((scale(fine)? - scale(coarse)?).try_into().ok()?),
    }
}
