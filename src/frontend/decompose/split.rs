//! Splits the rows of a join into disjoint parts, each of which is a step nearer to the linear class.
//!
//! | Rule | Obstacle | Parts |
//! |---|---|---|
//! | [`by_table`] | a table that is a UNION ALL of joins | one for each side |
//! | [`by_condition`] | an OR across tables | where its first side holds; where it does not and another does |
//! | [`by_outer_join`] | a LEFT JOIN that cannot be an atom | the rows that have a match; those that have none |
//! | [`by_test`] | an EXISTS or a comparison across tables, inside an expression | where it is true; false; unknown |

use std::sync::Arc;

use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, SubqueryAlias, lit};
use datafusion_common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion_common::{Result, ScalarValue, TableReference};
use itertools::Itertools;

use super::except_all::{as_copies, weighted};
use super::flat_query::FlatQuery;
use crate::frontend::lowering::{JoinPredicate, OuterJoins, Table, hoisted, is_plain_test, keep_unmatched, may_join};
use crate::logical::{
    Kind, any_node, as_call, columns_of, conjuncts, disjuncts, is_local, named_as, project, push_not, qualified,
    replace, tables_of,
};

/// Returns queries that together have each row of the given one once, or `None` if the rule does not apply.
type Split = fn(&FlatQuery, &OuterJoins) -> Result<Option<Vec<FlatQuery>>>;

/// The rules whose parts each read every table again. The first that applies is taken.
const SPLITS: [Split; 3] = [by_condition, by_outer_join, by_test];

/// Splits the rows of `query` by the first rule that applies.
pub fn split(query: &FlatQuery, outer_joins: &OuterJoins) -> Result<Option<Vec<FlatQuery>>> {
    if let Some(parts) = by_table(query)? {
        return Ok(Some(parts));
    }
    if !query.is_repeatable()? {
        return Ok(None);
    }
    for rule in SPLITS {
        if let Some(parts) = rule(query, outer_joins)? {
            return Ok(Some(parts));
        }
    }
    Ok(None)
}

/// Returns the sides of `plan`, if it is a union in which some side has a join, or rows that an EXCEPT ALL repeats.
fn joined_sides(plan: &LogicalPlan) -> Option<&[Arc<LogicalPlan>]> {
    let LogicalPlan::Union(union) = plan else { return None };
    let may_be_large =
        |side: &Arc<LogicalPlan>| may_join(side, false) || any_node(side, &|node| as_copies(node).is_some());
    if union.inputs.iter().any(may_be_large) { Some(&union.inputs) } else { None }
}

/// Whether `plan` aggregates a table that would be enumerated, and that [`by_table`] can take apart.
pub fn hides_parts(plan: &LogicalPlan) -> Result<bool> {
    let has_parts = |source: &LogicalPlan| joined_sides(source).is_some() || as_copies(source).is_some();
    if !matches!(plan, LogicalPlan::Aggregate(_) | LogicalPlan::Distinct(_)) || !any_node(plan, &has_parts) {
        return Ok(false);
    }
    let Some(query) = FlatQuery::of(plan)? else { return Ok(false) };
    let takes_weights = || weighted(&query, &lit(1i64)).is_ok_and(|aggregates| aggregates.is_some());
    let mut required = query.body.tables.iter().filter(|table| table.optional.is_none());
    Ok(required
        .any(|table| joined_sides(&table.source).is_some() || as_copies(&table.source).is_some() && takes_weights()))
}

/// Aggregates each side of a UNION ALL on its own. Rows that an EXCEPT ALL repeats are aggregated once, with a weight.
fn by_table(query: &FlatQuery) -> Result<Option<Vec<FlatQuery>>> {
    if query.aggregates.is_none() {
        return Ok(None);
    }
    for (position, table) in query.body.tables.iter().enumerate().filter(|(_, table)| table.optional.is_none()) {
        if let Some((rows, copies)) = as_copies(&table.source)
            && let Some(aggregates) = weighted(query, &Expr::Column(qualified(&table.alias, copies)))?
        {
            let part = with_source(query, position, rows.clone())?;
            return Ok(Some(vec![FlatQuery { aggregates: Some(aggregates), ..part }]));
        }

        let reads_nothing_else = query.body.tables.len() == 1 && query.body.conditions.is_empty();
        if let Some(sides) = joined_sides(&table.source)
            && (reads_nothing_else || query.is_repeatable()?)
        {
            let mut parts = Vec::new();
            for side in sides {
                let renamed =
                    project(side.as_ref().clone(), named_as(columns_of(side.schema()), table.source.schema()))?;
                parts.push(with_source(query, position, renamed)?);
            }
            return Ok(Some(parts));
        }
    }
    Ok(None)
}

/// Returns `query` with `source` as the rows of its table at `position`.
fn with_source(query: &FlatQuery, position: usize, source: LogicalPlan) -> Result<FlatQuery> {
    let mut part = query.clone();
    let table = &mut part.body.tables[position];
    let alias = TableReference::bare(table.alias.as_str());
    table.plan = LogicalPlan::SubqueryAlias(SubqueryAlias::try_new(Arc::new(source.clone()), alias)?);
    table.source = source;
    Ok(part)
}

/// Returns `query` on the rows that also pass `conditions`.
fn only_where(mut query: FlatQuery, conditions: impl IntoIterator<Item = Expr>) -> FlatQuery {
    query.body.conditions.extend(conditions.into_iter().flat_map(conjuncts));
    query
}

/// Returns the EXISTS in `condition`, if that is an EXISTS or a NOT EXISTS.
fn as_exists(condition: &Expr) -> Option<&Expr> {
    let inner = if let Expr::Not(inner) = condition { inner } else { condition };
    if as_call(inner)?.subquery.kind == Kind::Exists { Some(inner) } else { None }
}

/// Splits an OR across tables. It also moves a test across outer tables out of an EXISTS, which may give a new OR.
fn by_condition(query: &FlatQuery, _: &OuterJoins) -> Result<Option<Vec<FlatQuery>>> {
    for (position, condition) in query.body.conditions.iter().enumerate().filter(|(_, condition)| !is_local(condition))
    {
        let replaced_by = |conditions: Vec<Expr>| {
            let mut part = query.clone();
            part.body.conditions.remove(position);
            only_where(part, conditions)
        };
        if let Expr::BinaryExpr(BinaryExpr { op: Operator::Or, .. }) = condition {
            let (first, rest) = first_side(condition);
            return Ok(Some(vec![replaced_by(vec![first.clone()]), replaced_by(vec![not_true(first, query)?, rest])]));
        }
        if let Some(exists) = as_exists(condition)
            && let Some(call) = as_call(exists)
            && let Some(simpler) = hoisted(call, &query.schema)?
        {
            let simpler = if exists == condition { simpler } else { not_true(simpler, query)? };
            return Ok(Some(vec![replaced_by(vec![simpler])]));
        }
    }
    Ok(None)
}

/// Splits an OR into a first side and the rest. Sides that read a single table come first, and all those that read the
/// same table count as one. So `a.x < b.y OR a.p OR a.q` gives `a.p OR a.q`, and `a.x < b.y`.
fn first_side(or: &Expr) -> (Expr, Expr) {
    let mut sides = disjuncts(or.clone());
    sides.sort_by_key(|side| !is_local(side));
    let mut first = sides.remove(0);
    if is_local(&first) {
        let same_table = sides.extract_if(.., |side| tables_of(side) == tables_of(&first)).collect_vec();
        first = same_table.into_iter().fold(first, Expr::or);
    }
    (first, sides.into_iter().reduce(Expr::or).unwrap_or(lit(false)))
}

/// Returns the tests under which `predicate` is unknown, which are `side IS NULL` for each side that can be NULL.
fn null_tests(predicate: &JoinPredicate, query: &FlatQuery) -> Result<Vec<Expr>> {
    if predicate.keeps_null {
        return Ok(Vec::new());
    }
    let is_optional =
        |alias: &str| query.body.tables.iter().any(|table| table.alias == alias && table.optional.is_some());
    let mut tests = Vec::new();
    for side in &predicate.sides {
        if side.nullable(query.schema.as_ref())? || tables_of(side).into_iter().any(is_optional) {
            tests.push(side.clone().is_null());
        }
    }
    Ok(tests)
}

/// Returns `condition IS NOT TRUE` in a form that can be lowered. For `a.x < b.y` that is
/// `a.x >= b.y OR a.x IS NULL OR b.y IS NULL`.
#[recursive::recursive]
fn not_true(condition: Expr, query: &FlatQuery) -> Result<Expr> {
    Ok(match push_not(condition) {
        exists if as_exists(&exists).is_some() => push_not(!exists),
        local if is_local(&local) => local.is_not_true(),
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => {
            not_true(*left, query)?.or(not_true(*right, query)?)
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
            not_true(*left, query)?.and(not_true(*right, query)?)
        }
        Expr::IsTrue(inner) => not_true(*inner, query)?,
        other => match JoinPredicate::of(&other, &query.schema)? {
            Some(predicate) => null_tests(&predicate, query)?.into_iter().fold(push_not(!other), Expr::or),
            None => other.is_not_true(),
        },
    })
}

/// Splits a LEFT JOIN into an inner join, and a NOT EXISTS with NULLs in place of the right side.
fn by_outer_join(query: &FlatQuery, outer_joins: &OuterJoins) -> Result<Option<Vec<FlatQuery>>> {
    let is_opaque =
        |table: &Table| table.optional.as_ref().is_some_and(|optional| outer_joins.opaque.contains(&optional.join));
    let Some(position) = query.body.tables.iter().position(is_opaque) else { return Ok(None) };

    let mut matched = query.clone();
    let on = matched.body.tables[position].optional.take().into_iter().flat_map(|optional| optional.on);

    let mut unmatched = query.clone();
    let mut outputs = query.outputs().cloned().collect_vec();
    keep_unmatched(&mut unmatched.body, position, &mut outputs, &query.schema)?;
    Ok(Some(vec![only_where(matched, on), unmatched.with_outputs(outputs)]))
}

/// Splits on a test inside an expression, as in `sum(CASE WHEN a.x < b.y THEN …)`. In each part the test is a
/// condition, and its known value takes its place in the expression.
fn by_test(query: &FlatQuery, _: &OuterJoins) -> Result<Option<Vec<FlatQuery>>> {
    let Some(test) = nested_test(query)? else { return Ok(None) };
    let mut outcomes = vec![(test.clone(), Some(true)), (push_not(!test.clone()), Some(false))];
    if let Some(predicate) = JoinPredicate::of(test, &query.schema)?
        && let Some(is_unknown) = null_tests(&predicate, query)?.into_iter().reduce(Expr::or)
    {
        outcomes.push((is_unknown, None));
    }

    let mut parts = Vec::new();
    for (condition, value) in outcomes {
        let with_value =
            |expr: &Expr| replace(expr.clone(), |part| Ok((part == test).then(|| lit(ScalarValue::Boolean(value)))));
        let mut part = query.clone().with_outputs(query.outputs().map(with_value).try_collect()?);
        part.body.conditions = query.body.conditions.iter().map(with_value).try_collect()?;
        parts.push(only_where(part, [condition]));
    }
    Ok(Some(parts))
}

/// Finds the first test across tables that lies inside a condition, a group key or an aggregate.
fn nested_test(query: &FlatQuery) -> Result<Option<&Expr>> {
    let is_test = |part: &Expr| !is_local(part) && is_plain_test(part, &query.schema).unwrap_or(false);
    let conditions =
        query.body.conditions.iter().filter(|condition| !is_test(condition) && as_exists(condition).is_none());
    let mut exprs = conditions.collect_vec();
    if query.aggregates.is_some() {
        exprs.extend(query.outputs());
    }

    let mut found = None;
    for expr in exprs {
        expr.apply(|part| {
            if found.is_none() && is_test(part) && !matches!(part, Expr::Not(_)) {
                found = Some(part);
            }
            Ok(if found.is_some() { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
        })?;
    }
    Ok(found)
}
