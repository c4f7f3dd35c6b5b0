//! Solves `f(x) op constant` for a function `f` that never decreases, such as `extract(epoch FROM x) / 60`.
//!
//! The values of `x` that pass then lie on one side of a threshold. The planner finds it by a binary search that evaluates
//! the comparison itself, so no rounding in `f` can make it inexact.

use std::sync::Arc;

use arrow::array::{Array, AsArray, Decimal128Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, binary_expr, ident, lit};
use datafusion::physical_expr::create_physical_expr;
use datafusion_common::{DFSchema, Result, ScalarValue};

use super::Solver;
use crate::compat::functions::with_exact_operations;
use crate::compat::scalars::kernels::{
    CONVERT, DATE_PART, FLOAT_PLACES, INTERVAL_KEY, float_at, float_place, is_upper_bound, of_ticks, search_bound,
    tick_range,
};
use crate::logical::{constant, replace};

impl Solver<'_> {
    /// Solves `value op limit`, if `limit` is a constant and `value` is such a function of something that can be solved.
    pub(super) fn monotone(&self, value: &Expr, op: Operator, limit: &Expr) -> Result<Option<Expr>> {
        let operands = std::iter::successors(Some(value), |outer| increases_with(outer, self.schema));
        let Some(operand) = operands.skip(1).last() else { return Ok(None) };
        let Some(limit) = constant(limit, &limit.get_type(self.schema)?) else { return Ok(None) };

        let function = replace(value.clone(), |part| Ok((part == operand).then(|| ident("x"))))?;
        let test = binary_expr(function, op, lit(limit));
        let Some(threshold) = threshold(test, op, operand.get_type(self.schema)?) else { return Ok(None) };
        self.comparison(operand, if is_upper_bound(op) { Operator::LtEq } else { Operator::GtEq }, &lit(threshold))
    }
}

/// Returns the operand of `expr`, if `expr` never decreases as that grows, and its other operands are constants.
fn increases_with<'e>(expr: &'e Expr, schema: &DFSchema) -> Option<&'e Expr> {
    let is_number = |expr: &Expr| expr.get_type(schema).is_ok_and(|data_type| data_type.is_numeric());
    let is_duration = |expr: &Expr| matches!(expr.get_type(schema), Ok(DataType::Duration(_)));
    let number = |expr: &Expr| f64::try_from(constant(expr, &DataType::Float64)?).ok().filter(|own| own.is_finite());
    let is_positive = |expr: &Expr| number(expr).is_some_and(|own| own > 0.0);
    if !is_number(expr) {
        return None;
    }
    match expr {
        Expr::Cast(cast) if is_number(&cast.expr) => Some(&cast.expr),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::Plus | Operator::Minus if number(right).is_some() => Some(left),
            Operator::Plus if number(left).is_some() => Some(right),
            Operator::Multiply | Operator::Divide if is_positive(right) => Some(left),
            Operator::Multiply if is_positive(left) => Some(right),
            _ => None,
        },
        _ if let Some([operand]) = CONVERT.arguments(expr) => Some(operand).filter(|operand| is_number(operand)),
        _ if let Some([span]) = INTERVAL_KEY.arguments(expr) => Some(span).filter(|span| is_duration(span)),
        // A difference of timestamps has no months, so its days count all its length.
        _ if let Some([part, span]) = DATE_PART.arguments(expr) => {
            let part = constant(part, &DataType::Utf8)?.try_as_str()??.to_lowercase();
            if is_duration(span) && matches!(part.as_str(), "epoch" | "day" | "days") { Some(span) } else { None }
        }
        Expr::ScalarFunction(call) if matches!(call.name(), "floor" | "ceil" | "round" | "trunc") => {
            let (operand, places) = call.args.split_first()?;
            if places.iter().all(|places| number(places).is_some()) { Some(operand) } else { None }
        }
        _ => None,
    }
}

/// Returns the last or the first value of the column `x` that passes `test`, which is a comparison by `op`.
fn threshold(test: Expr, op: Operator, data_type: DataType) -> Option<ScalarValue> {
    let schema = DFSchema::try_from(Schema::new(vec![Field::new("x", data_type.clone(), false)])).ok()?;
    let test = with_exact_operations(test, &schema).ok()?.data;
    let test = create_physical_expr(&test, &schema, &Default::default(), &Default::default()).ok()?;

    let range = if data_type.is_floating() { FLOAT_PLACES } else { tick_range(&data_type)? };
    let value_at = |place: i128| match data_type {
        _ if data_type.is_floating() => ScalarValue::from(float_at(place)).cast_to(&data_type),
        _ => ScalarValue::try_from_array(&of_ticks(Decimal128Array::from(vec![place]), &data_type)?, 0),
    };
    let evaluate = |place: i128| {
        let row =
            RecordBatch::try_new(Arc::clone(schema.inner()), vec![value_at(place).ok()?.to_array().ok()?]).ok()?;
        let result = test.evaluate(&row).ok()?.into_array(1).ok()?;
        if result.is_valid(0) { Some(result.as_boolean_opt()?.value(0)) } else { None }
    };

    // A value on which the function overflows lies beyond the threshold, on the side of its sign.
    let passes = |place: i128| evaluate(place).unwrap_or((place < 0) == is_upper_bound(op));
    let guess = if data_type.is_floating() { float_place(1.0) } else { 0 };
    let found = search_bound(op, range.clone(), guess, passes)?;
    let beyond = if is_upper_bound(op) { found + 1 } else { found - 1 };
    let is_confirmed = evaluate(found)? && range.contains(&beyond) && !evaluate(beyond)?;
    if is_confirmed { value_at(found).ok() } else { None }
}
