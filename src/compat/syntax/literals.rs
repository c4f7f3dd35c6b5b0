//! Rewrites the constants that DataFusion's binder would misread.

use datafusion::sql::parser::Statement;
use datafusion_common::{DataFusionError, Result};
use sqlparser::ast::{BinaryOperator, DataType, Expr, TypedString, Value, ValueWithSpan, VisitorMut};

use super::build::take;
use super::visit::{Flow, visit};
use crate::compat::scalars::is_far_timestamp;

pub fn rewrite(statement: &mut Statement) -> Result<()> {
    visit(statement, &mut Literals)
}

struct Literals;

impl VisitorMut for Literals {
    type Break = Box<DataFusionError>;

    fn post_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        widen_timestamp(expr);
        *expr = fold_decimals(take(expr));
        Flow::Continue(())
    }
}

/// A literal such as `0.06`, as its digits and how many of them follow the point.
fn decimal(expr: &Expr) -> Option<(i128, u32)> {
    match expr {
        Expr::Nested(inner) => decimal(inner),
        Expr::Value(ValueWithSpan { value: Value::Number(text, _), .. }) => {
            let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
            Some((format!("{whole}{fraction}").parse().ok()?, u32::try_from(fraction.len()).ok()?))
        }
        _ => None,
    }
}

/// DataFusion reads `0.06` as a float, so `x <= 0.06 + 0.01` would lose the rows where `x` is 0.07.
fn fold_decimals(expr: Expr) -> Expr {
    let folded = || {
        let Expr::BinaryOp { left, op, right } = &expr else { return None };
        let ((a, a_scale), (b, b_scale)) = (decimal(left)?, decimal(right)?);
        let scale = Some(a_scale.max(b_scale)).filter(|&scale| scale > 0)?;
        let aligned = |digits: i128, own: u32| digits.checked_mul(10i128.checked_pow(scale - own)?);
        let (digits, scale) = match op {
            BinaryOperator::Plus => (aligned(a, a_scale)?.checked_add(aligned(b, b_scale)?)?, scale),
            BinaryOperator::Minus => (aligned(a, a_scale)?.checked_sub(aligned(b, b_scale)?)?, scale),
            BinaryOperator::Multiply => (a.checked_mul(b)?, a_scale + b_scale),
            _ => return None,
        };
        let (unit, sign, width) = (10u128.checked_pow(scale)?, if digits < 0 { "-" } else { "" }, scale as usize);
        Some(format!("{sign}{}.{:0width$}", digits.unsigned_abs() / unit, digits.unsigned_abs() % unit))
    };
    folded().map_or(expr, |text| Expr::value(Value::Number(text, false)))
}

/// A TIMESTAMP counts nanoseconds, and so ends in 2262. A constant outside its range counts microseconds.
fn widen_timestamp(expr: &mut Expr) {
    let (value, data_type) = match expr {
        Expr::TypedString(TypedString { data_type, value, .. }) => (&*value, data_type),
        Expr::Cast { expr, data_type, .. } => match &**expr {
            Expr::Value(value) => (value, data_type),
            _ => return,
        },
        _ => return,
    };
    if let (Value::SingleQuotedString(text), DataType::Timestamp(digits @ None, _)) = (&value.value, data_type)
        && is_far_timestamp(text)
    {
        *digits = Some(6);
    }
}
