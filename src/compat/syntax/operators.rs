//! Mends expressions: the precedence of IS DISTINCT FROM, comparisons of rows, and arrays.

use datafusion::sql::parser::Statement;
use datafusion_common::{DataFusionError, Result, plan_err};
use sqlparser::ast::{
    AccessExpr, BinaryOperator, Expr, FunctionArguments, Query, SelectFlavor, SetExpr, UnaryOperator, Value, VisitorMut,
};

use super::build::{self, nested, simple_name, take};
use super::visit::{Flow, flow, visit};
use crate::compat::functions::ROW_IN;

pub fn mend(statement: &mut Statement) -> Result<()> {
    visit(statement, &mut Operators)
}

struct Operators;

impl VisitorMut for Operators {
    type Break = Box<DataFusionError>;

    fn post_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        // DataFusion would panic on looking for the column's type.
        if let Expr::Subquery(query) | Expr::InSubquery { subquery: query, .. } = expr
            && has_no_columns(&query.body)
        {
            return flow(plan_err!("a subquery that gives a value must select a column"));
        }
        join_dotted_name(expr);
        flow(compare_rows(reassociate(take(expr))).and_then(arrays).map(|mended| *expr = mended))
    }
}

#[recursive::recursive]
fn has_no_columns(body: &SetExpr) -> bool {
    match body {
        SetExpr::Select(select) => select.projection.is_empty() && select.flavor != SelectFlavor::FromFirstNoSelect,
        SetExpr::Query(query) => has_no_columns(&query.body),
        SetExpr::SetOperation { left, .. } => has_no_columns(left),
        _ => false,
    }
}

/// How loosely an unparenthesised operator binds.
fn looseness(expr: &Expr) -> u8 {
    match expr {
        Expr::BinaryOp { op: BinaryOperator::Or, .. } => 2,
        Expr::BinaryOp { op: BinaryOperator::And, .. } => 1,
        _ => 0,
    }
}

/// The parser gives IS DISTINCT FROM everything to its right, ANDs and ORs included. Hand those
/// back, here and through each NOT or AND that they were wrongly under.
fn reassociate(expr: Expr) -> Expr {
    let own = looseness(&expr);
    match expr {
        Expr::IsDistinctFrom(left, right) => sink(*right, own, |right| Expr::IsDistinctFrom(left, right)),
        Expr::IsNotDistinctFrom(left, right) => sink(*right, own, |right| Expr::IsNotDistinctFrom(left, right)),
        Expr::UnaryOp { op: op @ UnaryOperator::Not, expr } => sink(*expr, own, |expr| Expr::UnaryOp { op, expr }),
        Expr::BinaryOp { left, op: op @ BinaryOperator::And, right } => {
            sink(*right, own, |right| Expr::BinaryOp { left, op, right })
        }
        other => other,
    }
}

/// Applies `build` to the leftmost operand of `right` that binds at least as tightly as it does.
#[recursive::recursive]
fn sink(right: Expr, own: u8, build: impl FnOnce(Box<Expr>) -> Expr) -> Expr {
    let too_loose = looseness(&right) > own;
    match right {
        Expr::BinaryOp { left, op, right } if too_loose => {
            Expr::BinaryOp { left: Box::new(sink(*left, own, build)), op, right }
        }
        other => build(Box::new(other)),
    }
}

/// DataFusion compares rows as structs, where NULL equals NULL, and refuses them in a subquery.
fn compare_rows(expr: Expr) -> Result<Expr> {
    let is_row = |expr: &Expr| matches!(expr, Expr::Tuple(_));
    let (test, negated) = match expr {
        Expr::InSubquery { expr, subquery, negated } if is_row(&expr) => (row_in(*expr, subquery)?, negated),
        Expr::AnyOp { left, compare_op: BinaryOperator::Eq, ref right, .. }
            if is_row(&left)
                && let Expr::Subquery(subquery) = &**right =>
        {
            (row_in(*left, subquery.clone())?, false)
        }
        Expr::AllOp { left, compare_op: BinaryOperator::NotEq, ref right }
            if is_row(&left)
                && let Expr::Subquery(subquery) = &**right =>
        {
            (row_in(*left, subquery.clone())?, true)
        }
        Expr::InList { expr, list, negated } if is_row(&expr) && list.iter().all(is_row) => (
            balanced(
                list.into_iter().map(|row| rows_equal(expr.as_ref().clone(), row)).collect::<Result<_>>()?,
                &BinaryOperator::Or,
            ),
            negated,
        ),
        Expr::BinaryOp { left, op: op @ (BinaryOperator::Eq | BinaryOperator::NotEq), right }
            if is_row(&left) && is_row(&right) =>
        {
            (rows_equal(*left, *right)?, op == BinaryOperator::NotEq)
        }
        Expr::BinaryOp {
            left,
            op: op @ (BinaryOperator::Lt | BinaryOperator::LtEq | BinaryOperator::Gt | BinaryOperator::GtEq),
            right,
        } if is_row(&left) && is_row(&right) => (rows_ordered(pairs(*left, *right)?, op), false),
        other => return Ok(other),
    };
    Ok(if negated { nested(Expr::UnaryOp { op: UnaryOperator::Not, expr: nested(test).into() }) } else { nested(test) })
}

fn binary(left: Expr, op: BinaryOperator, right: Expr) -> Expr {
    Expr::BinaryOp { left: nested(left).into(), op, right: nested(right).into() }
}

fn fields(row: Expr) -> Vec<Expr> {
    if let Expr::Tuple(fields) = row { fields } else { vec![row] }
}

fn pairs(left: Expr, right: Expr) -> Result<Vec<(Expr, Expr)>> {
    let (left, right) = (fields(left), fields(right));
    if left.len() != right.len() {
        return plan_err!("a row of {} values is compared with a row of {}", left.len(), right.len());
    }
    Ok(left.into_iter().zip(right).collect())
}

fn rows_equal(left: Expr, right: Expr) -> Result<Expr> {
    let equal = pairs(left, right)?.into_iter().map(|(left, right)| {
        compare_rows(Expr::BinaryOp { left: wrapped(left), op: BinaryOperator::Eq, right: wrapped(right) })
    });
    Ok(balanced(equal.collect::<Result<_>>()?, &BinaryOperator::And))
}

/// Parenthesised, unless it is a row, which must stay recognisable.
fn wrapped(expr: Expr) -> Box<Expr> {
    Box::new(if matches!(expr, Expr::Tuple(_)) { expr } else { nested(expr) })
}

/// Lexicographic order. Halving keeps the tree shallow however wide the rows are.
fn rows_ordered(mut pairs: Vec<(Expr, Expr)>, op: BinaryOperator) -> Expr {
    if pairs.len() <= 1 {
        return pairs.pop().map_or(Expr::value(Value::Null), |(left, right)| binary(left, op, right));
    }
    let later = pairs.split_off(pairs.len() / 2);
    let strict =
        if matches!(op, BinaryOperator::Lt | BinaryOperator::LtEq) { BinaryOperator::Lt } else { BinaryOperator::Gt };
    let tied = balanced(
        pairs.iter().cloned().map(|(left, right)| binary(left, BinaryOperator::Eq, right)).collect(),
        &BinaryOperator::And,
    );
    binary(rows_ordered(pairs, strict), BinaryOperator::Or, binary(tied, BinaryOperator::And, rows_ordered(later, op)))
}

fn balanced(mut operands: Vec<Expr>, op: &BinaryOperator) -> Expr {
    if operands.len() <= 1 {
        return operands.pop().unwrap_or(Expr::value(Value::Boolean(*op == BinaryOperator::And)));
    }
    let later = operands.split_off(operands.len() / 2);
    binary(balanced(operands, op), op.clone(), balanced(later, op))
}

fn row_in(row: Expr, subquery: Box<Query>) -> Result<Expr> {
    build::call(ROW_IN, std::iter::once(Expr::Exists { subquery, negated: false }).chain(fields(row)))
}

fn arrays(expr: Expr) -> Result<Expr> {
    match expr {
        // The binder lets no element of `[…]` see an outer query or a CTE.
        Expr::Array(array) if !array.elem.iter().all(|element| matches!(element, Expr::Value(_))) => {
            build::call("make_array", array.elem)
        }
        Expr::Function(call) if simple_name(&call.name) == "array" => match call.args {
            FunctionArguments::Subquery(elements) => {
                let elements = build::derived(elements, Some(build::alias("elements", &["element"])), false);
                let list = build::select(r#"coalesce(array_agg(element), []) AS "array""#, build::alone(elements))?;
                Ok(Expr::Subquery(build::query(SetExpr::Select(list.into()))))
            }
            _ => Ok(Expr::Function(call)),
        },
        other => Ok(other),
    }
}

/// The parser splits the column of `t.tags[1]` into a root and a field.
fn join_dotted_name(expr: &mut Expr) {
    let Expr::CompoundFieldAccess { root, access_chain } = expr else { return };
    let Expr::Identifier(first) = root.as_ref() else { return };
    let mut parts = vec![first.clone()];
    while let Some(AccessExpr::Dot(Expr::Identifier(part))) = access_chain.first() {
        parts.push(part.clone());
        access_chain.remove(0);
    }
    if parts.len() > 1 {
        **root = Expr::CompoundIdentifier(parts);
    }
}
