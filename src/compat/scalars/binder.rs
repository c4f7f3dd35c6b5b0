//! What DataFusion's binder must be told about scalar expressions.
//!
//! The binder offers a hook for binary operators only. So AT TIME ZONE and long literals are turned into operators of
//! our own in the syntax tree, and planned when the binder hands them back with their operands bound.

use std::sync::Arc;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, LogicalPlan, Operator, lit};
use datafusion::sql::parser::Statement;
use datafusion_common::{DFSchema, DataFusionError, Result, ScalarValue, internal_datafusion_err};
use sqlparser::ast::{self, BinaryOperator, UnaryOperator, Value, VisitorMut};

use super::arithmetic::{at_time_zone, temporal_arithmetic};
use super::kernels::{Decimal, LONG_LITERAL, parse_interval};
use super::types::type_of;
use super::zones::{label_result, with_default_zone};
use crate::compat::syntax::visit::{Flow, visit};

const AT_TIME_ZONE: &str = "nonesuch_at_time_zone";
const ALL_DIGITS: &str = "nonesuch_all_digits";

/// Binds `statement`, whose names are resolved, with DataFusion's binder.
pub async fn bind(state: &SessionState, mut statement: Statement) -> Result<LogicalPlan> {
    let keeps_digits = !state.config_options().sql_parser.parse_float_as_decimal;
    visit(&mut statement, &mut Preparation { keeps_digits })?;

    let zone = state.config_options().execution.time_zone.as_deref().map(Arc::from);
    let plan = match zone {
        Some(_) => state.statement_to_plan(statement).await?,
        None => with_default_zone(state)?.statement_to_plan(statement).await?,
    };
    label_result(plan, zone.as_ref())
}

/// The last pass over the syntax tree.
struct Preparation {
    keeps_digits: bool,
}

impl VisitorMut for Preparation {
    type Break = Box<DataFusionError>;

    fn post_visit_expr(&mut self, expr: &mut ast::Expr) -> Flow {
        match expr {
            ast::Expr::AtTimeZone { timestamp, time_zone } => {
                *expr = operator(timestamp.as_ref().clone(), AT_TIME_ZONE, time_zone.as_ref().clone());
            }
            ast::Expr::Interval(interval) => spell_out_interval(interval),
            _ if self.keeps_digits => keep_all_digits(expr),
            _ => {}
        }
        Flow::Continue(())
    }
}

fn operator(left: ast::Expr, name: &str, right: ast::Expr) -> ast::Expr {
    let op = BinaryOperator::PGCustomBinaryOperator(vec![name.into()]);
    ast::Expr::Nested(ast::Expr::BinaryOp { left: left.into(), op, right: right.into() }.into())
}

fn operator_name(op: &BinaryOperator) -> Option<&str> {
    match op {
        BinaryOperator::PGCustomBinaryOperator(parts) if parts.len() == 1 => Some(&parts[0]),
        _ => None,
    }
}

/// Rewrites the forms that the binder cannot read, such as `INTERVAL '01:30:00'`.
fn spell_out_interval(interval: &mut ast::Interval) {
    if let ast::Expr::Value(literal) = interval.value.as_mut()
        && let Value::SingleQuotedString(text) = &mut literal.value
        && interval.leading_field.is_none()
        && (text.contains([':', '@']) || text.ends_with("ago"))
        && let Some(parsed) = parse_interval(text)
    {
        *text = format!("{} months {} days {} nanoseconds", parsed.months, parsed.days, parsed.nanoseconds);
    }
}

/// Passes the text of a literal along with it, if a DOUBLE would lose some of its digits.
fn keep_all_digits(expr: &mut ast::Expr) {
    match expr {
        ast::Expr::Value(literal) if let Value::Number(text, _) = &literal.value => {
            if text.len() > 15 && text.parse::<u64>().is_err() && long_decimal(text).is_some() {
                let digits = ast::Expr::value(Value::SingleQuotedString(text.clone()));
                *expr = operator(expr.clone(), ALL_DIGITS, digits);
            }
        }
        // The sign belongs to the literal, whose column is named after its value.
        ast::Expr::UnaryOp { op: UnaryOperator::Minus, expr: operand } => {
            if let ast::Expr::Nested(inner) = operand.as_ref()
                && let ast::Expr::BinaryOp { left, op, .. } = inner.as_ref()
                && operator_name(op) == Some(ALL_DIGITS)
                && !left.to_string().starts_with('-')
            {
                *expr = ast::Expr::value(Value::Number(format!("-{left}"), false));
                keep_all_digits(expr);
            }
        }
        _ => {}
    }
}

/// Returns the number in `text` as a decimal, if one holds it and a DOUBLE does not.
fn long_decimal(text: &str) -> Option<ScalarValue> {
    let (number, rounded) = (Decimal::parse(text)?, Decimal::from_float(text.parse().ok()?)?);
    let precision = u8::try_from(number.whole_digits() + number.scale).ok()?;
    let is_kept = rounded.scale <= number.scale && rounded.rescaled(number.scale) == Some(number.digits);
    if is_kept || text.contains(['e', 'E']) || precision > DECIMAL128_MAX_PRECISION {
        return None;
    }
    Some(ScalarValue::Decimal128(Some(number.digits.to_i128()?), precision, number.scale as i8))
}

/// Plans the operators whose type DataFusion gets wrong or refuses, and those that [`bind`] has made.
#[derive(Debug)]
pub struct OperatorPlanner;

impl ExprPlanner for OperatorPlanner {
    fn plan_binary_op(&self, raw: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let op = match (&raw.op, operator_name(&raw.op)) {
            (_, Some(AT_TIME_ZONE)) => return at_time_zone(raw.left, raw.right, schema).map(PlannerResult::Planned),
            (_, Some(ALL_DIGITS)) => return long_literal(raw.left, &raw.right).map(PlannerResult::Planned),
            (BinaryOperator::Plus, _) => Operator::Plus,
            (BinaryOperator::Minus, _) => Operator::Minus,
            (BinaryOperator::Multiply, _) => Operator::Multiply,
            (BinaryOperator::Divide, _) => Operator::Divide,
            _ => return Ok(PlannerResult::Original(raw)),
        };
        // An operand may name an alias or a parameter that is resolved later. Coercion then plans the operator.
        let (Ok(left), Ok(right)) = (type_of(&raw.left, schema), type_of(&raw.right, schema)) else {
            return Ok(PlannerResult::Original(raw));
        };
        let planned = temporal_arithmetic([&raw.left, &raw.right], &[left, right], op, schema)?;
        Ok(planned.map_or(PlannerResult::Original(raw), PlannerResult::Planned))
    }
}

fn long_literal(rounded: Expr, text: &Expr) -> Result<Expr> {
    if !matches!(rounded, Expr::Literal(ScalarValue::Float64(_), _)) {
        return Ok(rounded);
    }
    let decimal = text.as_literal().and_then(|text| long_decimal(text.try_as_str()??));
    let decimal = decimal.ok_or_else(|| internal_datafusion_err!("{text} is not a long literal"))?;
    LONG_LITERAL.call([rounded, lit(decimal)], &DataType::Float64)
}
