//! Writes `s.stop IS NULL OR s.stop > d.day` as one comparison, in which a NULL end lies beyond every day.
//!
//! Splitting the OR is faster where it serves, so only the rules that cannot work on parts ask for this.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, ExprSchemable, binary_expr, cast, lit, when};
use datafusion_common::{DFSchema, ScalarValue};

use super::exact::without_casts;
use super::{as_comparison, is_separate};
use crate::compat::scalars::kernels::is_upper_bound;
use crate::logical::{disjuncts, is_local};

/// The digits of a decimal that has room on both sides of every BIGINT.
const DIGITS: u8 = 20;

/// Returns `condition` as one comparison, if it is such an OR over integers, dates or timestamps.
pub fn close_open_end(condition: &Expr, schema: &DFSchema) -> Option<Expr> {
    let sides = disjuncts(condition.clone());
    let ([Expr::IsNull(end), comparison] | [comparison, Expr::IsNull(end)]) = &sides[..] else { return None };
    let (left, op, right) = as_comparison(comparison)?;
    let is_end = |side: &Expr| without_casts(side, schema) == without_casts(end, schema);
    let (end, op, point) = if is_end(left) { (left, op, right) } else { (right, op.swap()?, left) };
    let data_type = end.get_type(schema).ok()?;
    let has_ticks = data_type.is_signed_integer() || matches!(data_type, DataType::Date32 | DataType::Timestamp(..));
    let is_ordered = is_upper_bound(op) || op.swap().is_some_and(is_upper_bound);
    if !is_end(end) || !has_ticks || !is_ordered || is_local(comparison) || !is_separate(end, point) {
        return None;
    }

    // A NULL point passes only a NULL end, so it lies between that and every value.
    let beyond = if is_upper_bound(op) { -10_i128.pow(19) } else { 10_i128.pow(19) };
    let closed = |side: &Expr, if_null: i128| {
        let ticks = cast(cast(side.clone(), DataType::Int64), DataType::Decimal128(DIGITS, 0));
        when(side.clone().is_null(), lit(ScalarValue::Decimal128(Some(if_null), DIGITS, 0))).otherwise(ticks).ok()
    };
    Some(binary_expr(closed(end, 2 * beyond)?, op, closed(point, beyond)?))
}
