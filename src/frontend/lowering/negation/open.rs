//! Flattens an EXISTS to a body in the outer query's terms, and splits such a body at its ORs.

use datafusion::logical_expr::{BinaryExpr, Expr, FetchType, LogicalPlan, Operator, SkipType};
use datafusion_common::{DFSchema, Result};
use itertools::Itertools;

use super::sort::{is_outer, on_outer_values};
use crate::frontend::lowering::body::{Body, JoinId, Reader, Scope};
use crate::frontend::lowering::outer_join::simplify_outer_joins;
use crate::frontend::normalize::exists;
use crate::frontend::ranges::Solver;
use crate::logical::Call;
use crate::logical::{conjuncts, disjuncts, is_correlated, is_local, tables_of};

/// An OR over a join is split into at most this many bodies, since each has plans of its own.
const MAX_ALTERNATIVES: usize = 16;
/// The bodies over a single table share its scan, so there may be more. This many serve a NOT IN of five nullable
/// columns.
const MAX_ALTERNATIVES_OF_ONE_TABLE: usize = 243;

/// Returns the body of the EXISTS `call`, with its arguments in place. Returns `None` if a part that cannot be
/// flattened is correlated.
pub fn open(call: Call, scope: &mut Scope) -> Result<Option<Body>> {
    let plan = without_select_list(&call.subquery.plan)?;
    loop {
        let (mut body, _) = scope.flatten(plan, Reader::Set)?;
        if body.tables.iter().any(|table| is_correlated(&table.source)) {
            return Ok(None);
        }

        // Put the outer query's expressions in place of the subquery's parameters.
        for condition in body.expressions_mut() {
            *condition = call.instantiate(std::mem::take(condition))?;
        }
        body.conditions = body.conditions.into_iter().flat_map(conjuncts).collect();
        simplify_outer_joins(&mut body, &mut [], scope)?;

        // Boxes are fewest over a plain outer value. One outer table needs none, and searches the inner values.
        let needs_boxes = call.arguments.iter().flat_map(tables_of).unique().count() > 1;
        let prefers = |alias: &str| body.position(alias).is_none() == needs_boxes;
        body.conditions = Solver::new(&scope.schema, &body.conditions, &prefers).solve_all(&body.conditions)?;

        // A LEFT JOIN that is read must be kept whole, as one table. That takes another flattening.
        let Some(join) = drop_unread_outer_joins(&mut body) else { return Ok(Some(body)) };
        scope.opaque.insert(join);
    }
}

/// Skips the projections at the top of `plan`, and any LIMIT of one or more. Neither changes whether there is a row.
fn without_select_list(mut plan: &LogicalPlan) -> Result<&LogicalPlan> {
    loop {
        plan = match plan {
            LogicalPlan::Projection(projection) => &projection.input,
            LogicalPlan::Limit(limit) => match (limit.get_skip_type()?, limit.get_fetch_type()?) {
                (SkipType::Literal(0), FetchType::Literal(None | Some(1..))) => &limit.input,
                _ => return Ok(plan),
            },
            _ => return Ok(plan),
        };
    }
}

/// Removes the LEFT JOINs that no condition reads, since they do not change whether there is a row. It starts from the
/// last, and stops at one that is read, which it returns.
fn drop_unread_outer_joins(body: &mut Body) -> Option<JoinId> {
    while let Some(last) = body.tables.iter().rposition(|table| table.optional.is_some()) {
        let table = &body.tables[last];
        if body.conditions.iter().any(|condition| tables_of(condition).contains(table.alias.as_str())) {
            return table.optional.as_ref().map(|optional| optional.join);
        }
        body.tables.remove(last);
    }
    None
}

/// Splits `body` at its correlated ORs, so that it has a row exactly when one of the returned bodies does. For example,
/// `WHERE n.x = o.x OR n.y = o.y` gives one body for each equality. If there would be too many, it returns just `body`.
pub fn alternatives(body: Body) -> Vec<Body> {
    let max_bodies = if body.tables.len() == 1 { MAX_ALTERNATIVES_OF_ONE_TABLE } else { MAX_ALTERNATIVES };
    let (mut done, mut waiting) = (Vec::new(), vec![body.clone()]);
    while let Some(mut next) = waiting.pop() {
        let is_correlated_or = |condition: &Expr| {
            let tables = tables_of(condition);
            matches!(condition, Expr::BinaryExpr(BinaryExpr { op: Operator::Or, .. }))
                && tables.len() > 1
                && tables.iter().any(|alias| body.position(alias).is_none())
        };
        let Some(position) = next.conditions.iter().position(is_correlated_or) else {
            done.push(next);
            continue;
        };
        for side in disjuncts(next.conditions.remove(position)).into_iter().rev() {
            waiting.push(Body {
                tables: next.tables.clone(),
                conditions: [next.conditions.clone(), conjuncts(side)].concat(),
            });
        }
        if done.len() + waiting.len() > max_bodies {
            return vec![body];
        }
    }
    done
}

/// Moves the tests across outer tables out of the EXISTS `call`, if it has any. So `EXISTS (… WHERE a.x < b.y AND n.k =
/// a.k)` becomes `EXISTS (… WHERE n.k = a.k) AND a.x < b.y`.
pub fn hoisted(call: Call, outer: &DFSchema) -> Result<Option<Expr>> {
    let mut scope = Scope::beside(outer);
    let Some(body) = open(call, &mut scope)? else { return Ok(None) };
    let mut body = on_outer_values(body, &scope.schema, |_| true)?;
    let (tests, rest): (Vec<_>, _) = std::mem::take(&mut body.conditions)
        .into_iter()
        .partition(|condition| is_outer(condition, &body) && !is_local(condition));
    if tests.is_empty() {
        return Ok(None);
    }
    let remaining = exists(outer, body.to_plan()?, rest)?;
    Ok(Some(tests.into_iter().map(Expr::is_true).fold(remaining, Expr::and)))
}
