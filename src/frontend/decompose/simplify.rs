//! Simplifies the parts of a query by their conditions, and drops those that can have no row.

use datafusion::logical_expr::Expr;
use datafusion_common::{DFSchema, Result};
use itertools::Itertools;

use super::flat_query::FlatQuery;
use super::split::as_exists;
use crate::frontend::lowering::{Facts, JoinKeys, Scope, can_fail, is_unique_on, open, simplify_outer_joins, truth};
use crate::frontend::normalize::exists;
use crate::logical::{
    any_node, as_call, conjuncts, contains, has_call, is_local, is_outer_reference, node_contains, replace,
};

/// Returns `query` itself, if simplifying it has changed it. That alone may have brought it into the class.
pub fn by_simplifying(query: &FlatQuery) -> Result<Option<Vec<FlatQuery>>> {
    Ok(query.is_simplified.then(|| vec![query.clone()]))
}

/// Whether one of `parts` has a constant that fails, and that `query` does not have. The NULLs of an outer join make one of
/// `CAST(coalesce(b.x, 'none') AS INT)`, which DataFusion would evaluate even if the part had no row.
pub fn adds_failing_constant(query: &FlatQuery, parts: &[FlatQuery]) -> bool {
    let any_in = |query: &FlatQuery, test: &dyn Fn(&Expr) -> bool| {
        query.outputs().chain(&query.body.conditions).any(|expr| contains(expr, test))
    };
    let is_new_failure = |part: &Expr| {
        let is_operation = matches!(part, Expr::Cast(_) | Expr::BinaryExpr(_) | Expr::ScalarFunction(_));
        let is_constant = is_operation && !part.any_column_refs() && !has_call(part);
        is_constant && can_fail(part, &query.schema) && !any_in(query, &|written| written == part)
    };
    parts.iter().any(|part| any_in(part, &is_new_failure))
}

/// Simplifies `parts`, and drops those whose conditions contradict each other. It always keeps one.
pub fn viable(parts: Vec<FlatQuery>) -> Result<Vec<FlatQuery>> {
    let mut parts: Vec<_> = parts.into_iter().map(simplified).try_collect()?;
    let is_empty = |part: &FlatQuery| part.body.conditions.iter().any(|condition| condition.as_literal().is_some());
    if parts.iter().all(is_empty) {
        parts.truncate(1);
    } else {
        parts.retain(|part| !is_empty(part));
    }
    Ok(parts)
}

/// Simplifies each expression of `query` by its conditions. A condition that is a literal afterwards is not true.
pub fn simplified(mut query: FlatQuery) -> Result<FlatQuery> {
    let mut outputs = query.outputs().cloned().collect_vec();
    simplify_outer_joins(&mut query.body, &mut outputs, &Scope::beside(&query.schema))?;

    let before = query.body.clone();
    let mut facts = Facts::of(&before, &query.schema);
    query.body.conditions.clear();
    for condition in facts.simplify_conditions(&before.conditions)? {
        let condition = map_outer_choices(&condition, &query.schema, &mut |choice| facts.simplify(choice))?;
        query.body.conditions.extend(conjuncts(condition).into_iter().filter(|part| truth(part) != Some(true)));
    }
    let joins = query.body.tables.iter_mut().filter_map(|table| table.optional.as_mut());
    for expr in joins.flat_map(|optional| &mut optional.on).chain(&mut outputs) {
        *expr = facts.simplify(expr)?;
    }

    let mut query = query.with_outputs(outputs);
    drop_unread_lookups(&mut query);
    // A LEFT JOIN gives the same rows if it comes after all the inner joins, and there it keeps none of them apart.
    query.body.tables.sort_by_key(|table| table.optional.is_some());
    Ok(query)
}

/// Removes each LEFT JOIN on a key whose columns nothing reads, since it neither drops nor repeats a row.
fn drop_unread_lookups(query: &mut FlatQuery) {
    for position in (0..query.body.tables.len()).rev() {
        let table = &query.body.tables[position];
        let Some(optional) = &table.optional else { continue };
        if !query.reads_left_joined(position)
            && is_unique_on(&table.plan, &JoinKeys::of(&optional.on, table.plan.schema()).own)
        {
            query.body.tables.remove(position);
        }
    }
}

/// If `condition` is a `[NOT] EXISTS` that chooses between values of several outer tables, as `n.k = least(a.k, b.k)`
/// does, replaces each such choice by what `rewrite` returns for it. The outer tables have the columns `schema`.
pub fn map_outer_choices(
    condition: &Expr,
    schema: &DFSchema,
    rewrite: &mut dyn FnMut(&Expr) -> Result<Expr>,
) -> Result<Expr> {
    let is_choice = |part: &Expr| match part {
        Expr::ScalarFunction(call) => matches!(call.name(), "least" | "greatest" | "coalesce"),
        other => matches!(other, Expr::Case(_)),
    };
    let reads_outer = |part: &Expr| is_choice(part) && contains(part, &is_outer_reference);
    let mut scope = Scope::beside(schema);
    if let Some(test) = as_exists(condition).filter(|test| !is_local(test))
        && let Some(call) = as_call(test)
        && any_node(&call.subquery.plan, &|node| node_contains(node, &reads_outer))
        && let Some(mut body) = open(call, &mut scope)?
    {
        let is_outer = |part: &Expr| part.column_refs().iter().all(|column| schema.has_column(column));
        let mut rewritten =
            |part: &Expr| (is_choice(part) && !is_local(part) && is_outer(part)).then(|| rewrite(part)).transpose();
        let before = std::mem::take(&mut body.conditions);
        let after: Vec<_> = before.iter().map(|inner| replace(inner.clone(), &mut rewritten)).try_collect()?;
        if after != before {
            let found = exists(schema, body.to_plan()?, after)?;
            return Ok(if test == condition { found } else { !found });
        }
    }
    Ok(condition.clone())
}
