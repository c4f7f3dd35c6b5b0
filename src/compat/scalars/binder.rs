//! What DataFusion's binder must be told about scalar expressions.
//!
//! The binder offers a hook for binary operators only. So AT TIME ZONE, negation, `= ANY` and long literals are turned
//! into operators of our own in the syntax tree, and planned when the binder hands them back with their operands bound.

use std::sync::Arc;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::execution::SessionState;
use datafusion::functions_nested::expr_fn::{array_has, array_position};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, LogicalPlan, Operator, binary_expr, lit};
use datafusion::sql::parser::Statement;
use datafusion_common::{DFSchema, DataFusionError, Result, ScalarValue, internal_datafusion_err};
use sqlparser::ast::{self, BinaryOperator, UnaryOperator, Value, VisitorMut};

use super::arithmetic::{at_time_zone, negate, temporal_arithmetic};
use super::comparisons::make_comparable;
use super::kernels::{Decimal, LONG_LITERAL, parse_interval};
use super::types::{is_span, is_time, type_of};
use super::zones::{label_result, with_default_zone};
use crate::compat::syntax::build::take;
use crate::compat::syntax::visit::{Flow, visit};

const AT_TIME_ZONE: &str = "nonesuch_at_time_zone";
const EQUALS_ANY: &str = "nonesuch_equals_any";
const NEGATE: &str = "nonesuch_negate";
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
                *expr = operator(take(timestamp), AT_TIME_ZONE, take(time_zone));
            }
            ast::Expr::AnyOp { left, compare_op: BinaryOperator::Eq, right, .. }
                if !matches!(**right, ast::Expr::Subquery(_)) =>
            {
                *expr = operator(take(left), EQUALS_ANY, take(right));
            }
            ast::Expr::Interval(interval) => spell_out_interval(interval),
            ast::Expr::UnaryOp { op: UnaryOperator::Minus, expr: operand }
                if !matches!(**operand, ast::Expr::Value(_) | ast::Expr::Interval(_)) =>
            {
                *expr = negation(take(operand));
            }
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
    if let ast::Expr::Value(literal) = expr
        && let Value::Number(text, _) = &literal.value
        && text.len() > 15
        && long_decimal(text).is_some()
    {
        let digits = ast::Expr::value(Value::SingleQuotedString(text.clone()));
        *expr = operator(expr.clone(), ALL_DIGITS, digits);
    }
}

/// Returns the literal that [`keep_all_digits`] has wrapped in `expr`.
fn wrapped_literal(expr: &ast::Expr) -> Option<String> {
    let ast::Expr::Nested(inner) = expr else { return None };
    match inner.as_ref() {
        ast::Expr::BinaryOp { left, op, .. } if operator_name(op) == Some(ALL_DIGITS) => Some(left.to_string()),
        _ => None,
    }
}

/// Returns `-operand` in the form that the binder is to see.
fn negation(operand: ast::Expr) -> ast::Expr {
    match wrapped_literal(&operand) {
        // The sign belongs to the literal, whose column is named after its value.
        Some(digits) if !digits.starts_with('-') => {
            let mut negative = ast::Expr::value(Value::Number(format!("-{digits}"), false));
            keep_all_digits(&mut negative);
            negative
        }
        _ => operator(operand, NEGATE, ast::Expr::value(Value::Null)),
    }
}

/// Returns the number in `text` as a decimal, if one holds it and a DOUBLE does not.
fn long_decimal(text: &str) -> Option<ScalarValue> {
    let (number, rounded) = (Decimal::parse(text)?, Decimal::from_float(text.parse().ok()?)?);
    let precision = u8::try_from(number.whole_digits() + number.scale).ok()?;
    let is_kept = rounded.scale <= number.scale && rounded.rescaled(number.scale) == Some(number.digits);
    let is_integer = text.parse::<u64>().is_ok() || text.parse::<i64>().is_ok();
    if is_kept || is_integer || text.contains(['e', 'E']) || precision > DECIMAL128_MAX_PRECISION {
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
            (_, Some(EQUALS_ANY)) => return Ok(PlannerResult::Planned(equals_any(raw.left, raw.right))),
            (_, Some(NEGATE)) => return negate(raw.left, schema).map(PlannerResult::Planned),
            (BinaryOperator::Lt, _) => Operator::Lt,
            (BinaryOperator::LtEq, _) => Operator::LtEq,
            (BinaryOperator::Gt, _) => Operator::Gt,
            (BinaryOperator::GtEq, _) => Operator::GtEq,
            (BinaryOperator::Eq, _) => Operator::Eq,
            (BinaryOperator::NotEq, _) => Operator::NotEq,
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
        // The binder would refuse `ended - began < '2 days'`, and times of day that count different units.
        if !op.is_numerical_operators() && (is_span(&left) && right.is_string() || is_time(&left) && is_time(&right)) {
            let (mut left, mut right) = (raw.left, raw.right);
            make_comparable(vec![(&mut left, schema), (&mut right, schema)])?;
            return Ok(PlannerResult::Planned(binary_expr(left, op, right)));
        }
        let planned = temporal_arithmetic([&raw.left, &raw.right], &[left, right], op, schema)?;
        Ok(planned.map_or(PlannerResult::Original(raw), PlannerResult::Planned))
    }
}

/// Plans `value = ANY (list)`, which is NULL if nothing matches and the list holds a NULL. DataFusion makes that false.
fn equals_any(value: Expr, list: Expr) -> Expr {
    let matches = array_has(list.clone(), value);
    let name = matches.schema_name().to_string();
    let holds_null = array_position(list, lit(ScalarValue::Null), lit(1_i64)).is_not_null();
    matches.or(holds_null.and(lit(ScalarValue::Boolean(None)))).alias(name)
}

fn long_literal(rounded: Expr, text: &Expr) -> Result<Expr> {
    let decimal = text.as_literal().and_then(|text| long_decimal(text.try_as_str()??));
    let decimal = decimal.ok_or_else(|| internal_datafusion_err!("{text} is not a long literal"))?;
    LONG_LITERAL.call([rounded, lit(decimal)], &DataType::Float64)
}
