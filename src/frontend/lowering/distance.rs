//! Recognizes the distance between values of two tables, such as `abs(a.x - b.y)`.
//!
//! Once it is known which of the two is greater, a distance rises with one and falls with the other.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, lit};
use datafusion_common::{DFSchema, ScalarValue};

use super::cases::is_widening;
use super::equality::JoinPredicate;
use crate::logical::{constant, is_local};

/// The absolute value or the square of a difference.
pub struct Distance<'a> {
    pub difference: &'a Expr,
    pub is_squared: bool,
    /// Values of two tables. The sign of the difference is that of comparing the first with the second.
    pub sides: (Expr, Expr),
}

impl<'a> Distance<'a> {
    pub fn of(expr: &'a Expr, schema: &DFSchema) -> Option<Self> {
        let (difference, is_squared) = match expr {
            Expr::ScalarFunction(call) if call.name() == "abs" => (call.args.first()?, false),
            _ => (as_square(expr)?, true),
        };
        let sides = compared_by(difference, schema)?;
        JoinPredicate::of(&sides.0.clone().lt(sides.1.clone()), schema).ok()??;
        Some(Self { difference, is_squared, sides })
    }
}

/// Returns `x`, if `expr` is `x * x` or `power(x, 2)`.
pub fn as_square(expr: &Expr) -> Option<&Expr> {
    match expr {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Multiply, right }) if left == right => Some(left),
        Expr::ScalarFunction(call) if let ("power", [base, exponent]) = (call.name(), &call.args[..]) => {
            (constant(exponent, &DataType::Float64)? == 2f64.into()).then_some(base)
        }
        _ => None,
    }
}

/// Returns two values such that `expr` is not negative where the first is greater, not positive where it is less, and
/// zero where they are equal.
#[recursive::recursive]
fn compared_by(expr: &Expr, schema: &DFSchema) -> Option<(Expr, Expr)> {
    let data_type = expr.get_type(schema).ok()?;
    let is_positive = |value: &Expr| constant(value, &DataType::Float64).is_some_and(|value| value > 0f64.into());
    match expr {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Minus, right }) if data_type.is_decimal() => {
            let common = |side: &Expr| side.clone().cast_to(&data_type, schema).ok();
            let has_one_type = left.get_type(schema).ok() == right.get_type(schema).ok();
            if has_one_type { Some((*left.clone(), *right.clone())) } else { common(left).zip(common(right)) }
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Minus, right }) if !data_type.is_unsigned_integer() => {
            Some((*left.clone(), *right.clone()))
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Multiply | Operator::Divide, right })
            if is_positive(right) =>
        {
            compared_by(left, schema)
        }
        Expr::Cast(cast) if is_widening(&cast.expr.get_type(schema).ok()?, &data_type) => {
            compared_by(&cast.expr, schema)
        }
        _ => match (as_epoch(expr), as_date_diff(expr, schema)) {
            (Some(span), _) => compared_by(span, schema),
            (_, Some((_, start, end))) => Some((end.clone(), start.clone())),
            _ => None,
        },
    }
}

/// Returns `x`, if `expr` is `date_part('epoch', x)`.
pub fn as_epoch(expr: &Expr) -> Option<&Expr> {
    let Expr::ScalarFunction(call) = expr else { return None };
    let ("date_part" | "calendar_part", [part, value, ..]) = (call.name(), &call.args[..]) else { return None };
    constant(part, &DataType::Utf8)?.try_as_str()??.eq_ignore_ascii_case("epoch").then_some(value)
}

/// Returns the unit, the start and the end, if `expr` is a `date_diff` of times that have no zone. A zone's clock can
/// run backwards.
pub fn as_date_diff<'e>(expr: &'e Expr, schema: &DFSchema) -> Option<(String, &'e Expr, &'e Expr)> {
    let Expr::ScalarFunction(call) = expr else { return None };
    let ("date_diff" | "datediff", [unit, start, end]) = (call.name(), &call.args[..]) else { return None };
    let has_no_zone = |time: &Expr| matches!(time.get_type(schema), Ok(DataType::Timestamp(_, None)));
    let unit = constant(unit, &DataType::Utf8)?.try_as_str()??.to_lowercase();
    (has_no_zone(start) && has_no_zone(end)).then_some((unit, start, end))
}

/// Returns a `date_diff` as the difference of the units that have passed since 1970 at its two ends. That does not hold of
/// weeks, which are any seven days.
pub fn date_diff_as_difference(expr: &Expr, schema: &DFSchema) -> Option<Expr> {
    let (Expr::ScalarFunction(call), Some((unit, start, end))) = (expr, as_date_diff(expr, schema)) else {
        return None;
    };
    let since_1970 = |time: &Expr| {
        let origin = lit(ScalarValue::new_zero(&time.get_type(schema).ok()?).ok()?);
        Some(call.func.call(vec![call.args[0].clone(), origin, time.clone()]))
    };
    let (start, end) = (since_1970(start)?, since_1970(end)?);
    (!unit.starts_with('w') && is_local(&start) && is_local(&end)).then(|| end - start)
}
