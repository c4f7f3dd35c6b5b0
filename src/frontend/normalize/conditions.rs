//! Normalizes the subqueries, the null-safe equalities and the semiring aggregates inside an expression.

use std::sync::Arc;

use datafusion::logical_expr::expr::{SetQuantifier, WindowFunctionDefinition};
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, Result, plan_datafusion_err, plan_err};

use super::normalize_subquery;
use super::quantified::{Needs, any};
use crate::compat::functions::{ROW_IN, RowIn};
use crate::functions::{SemiringAggregate, as_first_value, expand_semiring, implementation};
use crate::logical::{Kind, call, contains};

/// Returns whether [`normalize_expr`] may have work to do on this one node of an expression.
pub fn may_need_normalizing(expr: &Expr) -> bool {
    matches!(
        expr,
        Expr::Exists(_)
            | Expr::InSubquery(_)
            | Expr::SetComparison(_)
            | Expr::ScalarSubquery(_)
            | Expr::AggregateFunction(_)
            | Expr::WindowFunction(_)
            | Expr::IsNull(_)
    )
}

/// Replaces each subquery in `expr` by a call, and expands each semiring aggregate. `scope` is the schema that `expr`
/// reads, and `needs` says what its context needs to know about its value.
#[recursive::recursive]
pub fn normalize_expr(expr: Expr, needs: Needs, scope: &DFSchema) -> Result<Transformed<Expr>> {
    let inner = |subquery: &datafusion::logical_expr::Subquery| normalize_subquery(subquery.subquery.as_ref().clone());
    let value =
        |expr: Expr| Ok::<_, datafusion_common::DataFusionError>(normalize_expr(expr, Needs::Value, scope)?.data);
    let operands = |expr: Expr, needs| expr.map_children(|operand| normalize_expr(operand, needs, scope));
    let quantified = |left: Vec<Expr>, op, plan, negated: bool| {
        let any = any(left, op, plan, if negated { needs.flipped() } else { needs }, scope)?;
        Ok(Transformed::yes(if negated { !any } else { any }))
    };

    match expr {
        _ if needs == Needs::True
            && let Some(equality) = as_null_safe_equality(&expr) =>
        {
            Ok(Transformed::yes(equality))
        }
        Expr::BinaryExpr(BinaryExpr { op: Operator::And | Operator::Or, .. }) => operands(expr, needs),
        Expr::Not(_) => operands(expr, needs.flipped()),
        Expr::Exists(exists) => {
            let found = call(Kind::Exists, inner(&exists.subquery)?, scope, &[])?;
            Ok(Transformed::yes(if exists.negated { !found } else { found }))
        }
        Expr::ScalarSubquery(subquery) => Ok(Transformed::yes(call(Kind::Scalar, inner(&subquery)?, scope, &[])?)),
        Expr::InSubquery(test) => {
            quantified(vec![value(*test.expr)?], Operator::Eq, inner(&test.subquery)?, test.negated)
        }
        Expr::SetComparison(test) => {
            // `x op ALL (S)` is `NOT (x negated-op ANY (S))`.
            let all = test.quantifier == SetQuantifier::All;
            let op = if all {
                test.op.negate().ok_or_else(|| plan_datafusion_err!("{} ALL is not supported", test.op))?
            } else {
                test.op
            };
            quantified(vec![value(*test.expr)?], op, inner(&test.subquery)?, all)
        }
        // `(x, y) IN (S)` reaches us as a call whose arguments are `EXISTS (S)`, `x` and `y`.
        Expr::ScalarFunction(mut function) if implementation::<RowIn>(function.func.inner().as_ref()).is_some() => {
            let Expr::Exists(exists) = function.args.remove(0) else {
                return plan_err!("{ROW_IN} is not for use in SQL");
            };
            let values = function.args.into_iter().map(value).collect::<Result<_>>()?;
            quantified(values, Operator::Eq, inner(&exists.subquery)?, false)
        }
        other => operands(other, Needs::Value)?.transform_data(|expr| normalize_aggregate(expr, scope)),
    }
}

/// Returns `a IS NOT DISTINCT FROM b` for `a = b OR (a IS NULL AND b IS NULL)`, which is true on the same rows.
fn as_null_safe_equality(expr: &Expr) -> Option<Expr> {
    let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) = expr else { return None };
    let (equal, both_null) =
        [(left, right), (right, left)].into_iter().find_map(|sides| match (&**sides.0, &**sides.1) {
            (Expr::BinaryExpr(equal), Expr::BinaryExpr(both))
                if (equal.op, both.op) == (Operator::Eq, Operator::And) =>
            {
                Some((equal, both))
            }
            _ => None,
        })?;
    let (Expr::IsNull(first), Expr::IsNull(second)) = (&*both_null.left, &*both_null.right) else { return None };

    // Coercion may have cast a side of the equality, which does not change whether it is NULL.
    let is_side =
        |side: &Expr, tested: &Expr| side == tested || matches!(side, Expr::Cast(cast) if *cast.expr == *tested);
    let tests_both = |first, second| is_side(&equal.left, first) && is_side(&equal.right, second);
    let must_run_once =
        |part: &Expr| part.is_volatile_node() || !matches!(part, Expr::IsNull(_)) && may_need_normalizing(part);
    ((tests_both(first, second) || tests_both(second, first)) && !contains(expr, &must_run_once))
        .then(|| Expr::BinaryExpr(BinaryExpr { op: Operator::IsNotDistinctFrom, ..equal.clone() }))
}

/// Normalizes `expr` if it is an aggregate, whether or not it is over a window.
///
/// A semiring that plain SQL can express is expanded, so that `min_plus(a, b)` becomes `min(a + b)`. Any other semiring
/// gets an instance of its own for this query.
fn normalize_aggregate(mut expr: Expr, scope: &DFSchema) -> Result<Transformed<Expr>> {
    if let Expr::AggregateFunction(call) = &expr
        && let Some(first) = as_first_value(call, scope)?
    {
        return Ok(Transformed::yes(Expr::AggregateFunction(first)));
    }
    let (function, weights) = match &mut expr {
        Expr::AggregateFunction(call) => (&mut call.func, &mut call.params.args),
        Expr::WindowFunction(call) => match (&mut call.fun, &mut call.params.args) {
            (WindowFunctionDefinition::AggregateUDF(function), weights) => (function, weights),
            _ => return Ok(Transformed::no(expr)),
        },
        _ => return Ok(Transformed::no(expr)),
    };

    if let Some(named) = implementation::<SemiringAggregate>(function.inner().as_ref()) {
        *function = Arc::new(named.for_one_query());
        return Ok(Transformed::yes(expr));
    }
    let changed = expand_semiring(function, weights, scope)?;
    Ok(Transformed::new_transformed(expr, changed))
}
