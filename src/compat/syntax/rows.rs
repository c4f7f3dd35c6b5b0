//! Rewrites comparisons of rows, such as `(a, b) < (1, 2)`, as comparisons of their fields.
//!
//! DataFusion compares rows as structs, in which NULL equals NULL, and refuses to compare them with a subquery.

use datafusion_common::{Result, not_impl_err, plan_err};
use itertools::Itertools;
use sqlparser::ast::BinaryOperator::{self, And, Eq, Gt, GtEq, Lt, LtEq, NotEq, Or};
use sqlparser::ast::{Expr, FunctionArg, FunctionArgExpr, Query, SelectItem, SetExpr, UnaryOperator, Value};

use super::build::{self, balanced, binary, nested};
use super::visit::each_expr;
use crate::compat::functions::ROW_IN;

/// The alias of a subquery whose rows are compared with a row.
const COMPARED: &str = "compared rows";

/// Returns `expr` without rows, if it compares them.
pub fn compare_rows(expr: Expr) -> Result<Expr> {
    let test = match expr {
        Expr::BinaryOp { left, op, right } if is_comparison(&op) && is_row(&left) && is_row(&right) => {
            compare(*left, op, *right)?
        }
        Expr::BinaryOp { left, op, right } if is_comparison(&op) && is_row(&left) && is_wide_subquery(&right) => {
            compare_with_each(*left, op, *right)?
        }
        Expr::Between { expr, negated, low, high } if is_row(&expr) && is_row(&low) && is_row(&high) => {
            negate_if(negated, binary(compare(*expr.clone(), GtEq, *low)?, And, compare(*expr, LtEq, *high)?))
        }
        Expr::InList { expr, list, negated } if is_row(&expr) && list.iter().all(is_row) => {
            let tests = list.into_iter().map(|row| compare(*expr.clone(), Eq, row)).try_collect()?;
            negate_if(negated, balanced(tests, &Or))
        }
        Expr::InSubquery { expr, subquery, negated } if is_row(&expr) => negate_if(negated, row_in(*expr, subquery)?),
        Expr::AnyOp { left, compare_op, right, .. } if is_row(&left) && matches!(*right, Expr::Subquery(_)) => {
            any_row(*left, compare_op, *right)?
        }
        // `x < ALL (S)` is `NOT (x >= ANY (S))`, also where there are NULLs.
        Expr::AllOp { left, compare_op, right } if is_row(&left) && matches!(*right, Expr::Subquery(_)) => {
            negate_if(true, any_row(*left, negation(&compare_op)?, *right)?)
        }
        other => return Ok(other),
    };
    Ok(nested(test))
}

fn is_row(expr: &Expr) -> bool {
    matches!(expr, Expr::Tuple(_))
}

fn is_comparison(op: &BinaryOperator) -> bool {
    matches!(op, Eq | NotEq | Lt | LtEq | Gt | GtEq)
}

/// Whether `expr` is a subquery that lists several columns. One column may be a struct, which the binder compares.
fn is_wide_subquery(expr: &Expr) -> bool {
    let Expr::Subquery(query) = expr else { return false };
    query.body.as_select().is_some_and(|select| select.projection.len() > 1)
}

fn negation(op: &BinaryOperator) -> Result<BinaryOperator> {
    Ok(match op {
        Eq => NotEq,
        NotEq => Eq,
        Lt => GtEq,
        LtEq => Gt,
        Gt => LtEq,
        GtEq => Lt,
        other => return not_impl_err!("{other} between rows"),
    })
}

fn negate_if(is_negated: bool, test: Expr) -> Expr {
    if is_negated { Expr::UnaryOp { op: UnaryOperator::Not, expr: nested(test).into() } } else { test }
}

fn fields(row: Expr) -> Vec<Expr> {
    if let Expr::Tuple(fields) = row { fields } else { vec![row] }
}

/// Compares two rows field by field. A field may be a row itself.
fn compare(left: Expr, op: BinaryOperator, right: Expr) -> Result<Expr> {
    let (left, right) = (fields(left), fields(right));
    if left.len() != right.len() {
        return plan_err!("a row of {} values is compared with a row of {}", left.len(), right.len());
    }
    let pairs = left.into_iter().zip(right).collect_vec();
    match op {
        Eq | NotEq => Ok(negate_if(op == NotEq, all_equal(pairs)?)),
        Lt | LtEq | Gt | GtEq => in_order(pairs, op),
        other => not_impl_err!("{other} between rows"),
    }
}

fn compare_fields(left: Expr, op: BinaryOperator, right: Expr) -> Result<Expr> {
    if is_row(&left) && is_row(&right) { compare(left, op, right).map(nested) } else { Ok(binary(left, op, right)) }
}

fn all_equal(pairs: Vec<(Expr, Expr)>) -> Result<Expr> {
    let tests = pairs.into_iter().map(|(left, right)| compare_fields(left, Eq, right)).try_collect()?;
    Ok(balanced(tests, &And))
}

/// Compares in lexicographic order: either the first half decides, or it is tied and the second half does. Halving
/// keeps the tree shallow however wide the rows are.
fn in_order(mut pairs: Vec<(Expr, Expr)>, op: BinaryOperator) -> Result<Expr> {
    if pairs.len() <= 1 {
        let Some((left, right)) = pairs.pop() else { return Ok(Expr::value(Value::Null)) };
        return compare_fields(left, op, right);
    }
    let second_half = pairs.split_off(pairs.len() / 2);
    let strict = if matches!(op, Lt | LtEq) { Lt } else { Gt };
    let second_decides = binary(all_equal(pairs.clone())?, And, in_order(second_half, op)?);
    Ok(binary(in_order(pairs, strict)?, Or, second_decides))
}

/// `row op ANY (subquery)`.
fn any_row(row: Expr, op: BinaryOperator, subquery: Expr) -> Result<Expr> {
    match subquery {
        Expr::Subquery(subquery) if op == Eq => row_in(row, subquery),
        other => {
            let (left, right) = (Expr::value(Value::Boolean(true)), compare_with_each(row, op, other)?);
            Ok(Expr::AnyOp { left: left.into(), compare_op: Eq, right: right.into(), is_some: false })
        }
    }
}

/// `row IN (subquery)`, as a call that the planner turns into a semi join.
fn row_in(row: Expr, subquery: Box<Query>) -> Result<Expr> {
    build::call(ROW_IN, std::iter::once(Expr::Exists { subquery, negated: false }).chain(fields(row)))
}

/// Returns `(SELECT row op (f1, f2, …) FROM subquery)`, which has one truth value for each row of `subquery`.
fn compare_with_each(mut row: Expr, op: BinaryOperator, subquery: Expr) -> Result<Expr> {
    let Expr::Subquery(subquery) = subquery else { return compare(row, op, subquery) };
    each_expr(&mut row, &mut refuse_row_counts)?;
    let width = if let Expr::Tuple(fields) = &row { fields.len() } else { 1 };
    if let Some(select) = subquery.body.as_select()
        && select.projection.iter().all(|item| build::item_expr(item).is_some())
        && select.projection.len() != width
    {
        return plan_err!("a row of {width} values is compared with a row of {}", select.projection.len());
    }

    let names = (1..=width).map(|number| format!("field {number}")).collect_vec();
    let other_row = Expr::Tuple(names.iter().map(|name| build::column(COMPARED, name)).collect());
    let alias = build::alias(COMPARED, &names.iter().map(String::as_str).collect_vec());
    let mut select = build::select("1", build::alone(build::derived(subquery, Some(alias), false)))?;
    select.projection = vec![SelectItem::UnnamedExpr(compare(row, op, other_row)?)];
    Ok(Expr::Subquery(build::query(SetExpr::Select(select.into()))))
}

/// Refuses a call such as `count(*)` or `rank() OVER (…)`, which inside the subquery would count the subquery's rows.
fn refuse_row_counts(expr: &mut Expr) -> Result<()> {
    let Expr::Function(call) = expr else { return Ok(()) };
    let is_counting = ["count", "sum"].contains(&build::simple_name(&call.name).as_str());
    let is_constant = |argument: &FunctionArg| {
        matches!(argument, FunctionArg::Unnamed(FunctionArgExpr::Wildcard | FunctionArgExpr::Expr(Expr::Value(_))))
    };
    if call.over.is_some() || is_counting && build::arguments(call).iter().all(is_constant) {
        return not_impl_err!("{call} in a row that is compared with a subquery; compute it in a derived table");
    }
    Ok(())
}
