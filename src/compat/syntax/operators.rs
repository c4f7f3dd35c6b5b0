//! Rewrites the expressions that the parser groups wrongly, or that the binder refuses or misreads.

use datafusion::sql::parser::Statement;
use datafusion_common::{DataFusionError, Result, plan_err};
use sqlparser::ast::{
    AccessExpr, BinaryOperator, Expr, Function, FunctionArgumentClause, FunctionArguments, SelectFlavor, SetExpr,
    UnaryOperator, Value, VisitorMut,
};

use super::build::{self, simple_name, take};
use super::ident::normalized;
use super::rows::compare_rows;
use super::visit::{Flow, flow, visit};

pub fn rewrite(statement: &mut Statement) -> Result<()> {
    visit(statement, &mut Operators)
}

struct Operators;

impl VisitorMut for Operators {
    type Break = Box<DataFusionError>;

    fn post_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        flow(rewrite_expr(expr))
    }
}

fn rewrite_expr(expr: &mut Expr) -> Result<()> {
    match expr {
        // DataFusion would panic when it looked for the column's type.
        Expr::Subquery(query) | Expr::InSubquery { subquery: query, .. } if has_no_columns(&query.body) => {
            return plan_err!("a subquery that gives a value must select a column");
        }
        Expr::CompoundFieldAccess { root, access_chain } => rewrite_field_access(root, access_chain),
        Expr::Function(call) => drop_constant_order(call),
        _ => {}
    }
    *expr = rewrite_array(compare_rows(reassociate(take(expr)))?)?;
    Ok(())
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

/// The precedence of an operator that is not in parentheses, from the lowest up.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Precedence {
    Or,
    And,
    Other,
}

fn precedence(expr: &Expr) -> Precedence {
    match expr {
        Expr::BinaryOp { op: BinaryOperator::Or, .. } => Precedence::Or,
        Expr::BinaryOp { op: BinaryOperator::And, .. } => Precedence::And,
        _ => Precedence::Other,
    }
}

/// The parser reads `a IS DISTINCT FROM b AND c` as `a IS DISTINCT FROM (b AND c)`. This lifts such an AND or OR back
/// above the IS DISTINCT FROM, and above each NOT or AND that it has thereby got under.
fn reassociate(expr: Expr) -> Expr {
    let own = precedence(&expr);
    match expr {
        Expr::IsDistinctFrom(left, right) => apply_leftmost(*right, own, |right| Expr::IsDistinctFrom(left, right)),
        Expr::IsNotDistinctFrom(left, right) => {
            apply_leftmost(*right, own, |right| Expr::IsNotDistinctFrom(left, right))
        }
        Expr::UnaryOp { op: op @ UnaryOperator::Not, expr } => {
            apply_leftmost(*expr, own, |expr| Expr::UnaryOp { op, expr })
        }
        Expr::BinaryOp { left, op: op @ BinaryOperator::And, right } => {
            apply_leftmost(*right, own, |right| Expr::BinaryOp { left, op, right })
        }
        other => other,
    }
}

/// Applies `operator`, whose precedence is `own`, to the leftmost part of `operand` that binds at least as tightly.
#[recursive::recursive]
fn apply_leftmost(operand: Expr, own: Precedence, operator: impl FnOnce(Box<Expr>) -> Expr) -> Expr {
    let binds_less_tightly = precedence(&operand) < own;
    match operand {
        Expr::BinaryOp { left, op, right } if binds_less_tightly => {
            Expr::BinaryOp { left: Box::new(apply_leftmost(*left, own, operator)), op, right }
        }
        other => operator(Box::new(other)),
    }
}

fn rewrite_array(expr: Expr) -> Result<Expr> {
    match expr {
        // The binder lets no element of `[…]` see an outer query or a CTE.
        Expr::Array(array) if !array.elem.iter().all(|element| matches!(element, Expr::Value(_))) => {
            build::call("make_array", array.elem)
        }
        // The binder drops the query of `ARRAY(SELECT …)`.
        Expr::Function(Function { name, args: FunctionArguments::Subquery(elements), .. })
            if simple_name(&name) == "array" =>
        {
            let elements = build::derived(elements, Some(build::alias("elements", &["element"])), false);
            let list = build::select(r#"coalesce(array_agg(element), []) AS "array""#, build::alone(elements))?;
            Ok(Expr::Subquery(build::query(SetExpr::Select(list.into()))))
        }
        other => Ok(other),
    }
}

/// The parser reads `t.tags[1].name` as `t` and three accesses. This makes `t.tags` the column again, and makes
/// `name` a string, which is the only kind of field name that the binder takes there.
fn rewrite_field_access(root: &mut Expr, accesses: &mut Vec<AccessExpr>) {
    if let Expr::Identifier(first) = root {
        let mut parts = vec![first.clone()];
        while let Some(AccessExpr::Dot(Expr::Identifier(part))) = accesses.first() {
            parts.push(part.clone());
            accesses.remove(0);
        }
        if parts.len() > 1 {
            *root = Expr::CompoundIdentifier(parts);
        }
    }
    for access in accesses {
        if let AccessExpr::Dot(Expr::Identifier(field)) = access {
            *access = AccessExpr::Dot(Expr::value(Value::SingleQuotedString(normalized(field))));
        }
    }
}

/// The 1 of `array_agg(x ORDER BY 1)` is a constant, which orders nothing. The binder takes it for the table's first
/// column.
fn drop_constant_order(call: &mut Function) {
    let FunctionArguments::List(list) = &mut call.args else { return };
    list.clauses.retain_mut(|clause| {
        let FunctionArgumentClause::OrderBy(keys) = clause else { return true };
        keys.retain(|key| build::position(&key.expr).is_none());
        !keys.is_empty()
    });
}
