//! Splits the rows of a join into disjoint parts, each of which is a step nearer to the linear class.
//!
//! | Rule | Obstacle | Parts |
//! |---|---|---|
//! | [`by_table`] | a table that is a UNION ALL of joins | one for each side |
//! | [`by_full_join`] | a FULL JOIN | the LEFT JOIN; the rows of the right side that have no match |
//! | [`by_condition`] | an OR across tables | where its first side holds; where it does not and another does |
//! | [`by_outer_join`] | a LEFT JOIN that cannot be an atom | the rows that have a match; those that have none |

use std::sync::Arc;

use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Join, JoinType, LogicalPlan, Operator, lit};
use datafusion_common::Result;
use itertools::Itertools;

use super::except_all::{as_copies, weighted};
use super::flat_query::FlatQuery;
use crate::frontend::lowering::{JoinKeys, JoinPredicate, Table, hoisted, is_unique_on, keep_unmatched, may_join};
use crate::frontend::normalize::{exists, join_conditions};
use crate::logical::{
    Kind, any_node, as_call, columns_of, conjuncts, disjuncts, filter, has_call, is_local, join, named_as, null_like,
    project, push_not, qualified, tables_of,
};

/// Returns the sides of `plan`, if it is a union in which some side has a join, or rows that an EXCEPT ALL repeats.
fn joined_sides(plan: &LogicalPlan) -> Option<&[Arc<LogicalPlan>]> {
    let LogicalPlan::Union(union) = plan else { return None };
    let may_be_large =
        |side: &Arc<LogicalPlan>| may_join(side, false) || any_node(side, &|node| as_copies(node).is_some());
    if union.inputs.iter().any(may_be_large) { Some(&union.inputs) } else { None }
}

/// Returns `plan` and its conditions, if it is a FULL JOIN that is not known to be on a key.
fn as_full_join(plan: &LogicalPlan) -> Option<(&Join, Vec<Expr>)> {
    let LogicalPlan::Join(join @ Join { join_type: JoinType::Full, .. }) = plan else { return None };
    let on = join_conditions(join).into_iter().flat_map(conjuncts).collect_vec();
    let keys = JoinKeys::of(&on, join.right.schema());
    let is_on_key = is_unique_on(&join.right, &keys.own) || is_unique_on(&join.left, &keys.others);
    (!is_on_key && !on.iter().any(|condition| has_call(condition) || condition.is_volatile())).then_some((join, on))
}

/// Whether the table `source` may be far larger than what it reads, and has parts that a rule can take apart.
pub fn has_parts(source: &LogicalPlan) -> bool {
    joined_sides(source).is_some() || as_copies(source).is_some() || as_full_join(source).is_some()
}

/// Whether `plan` pays too much for a table that [has parts](has_parts). An aggregate would enumerate any of them, and a
/// listing would test every pair of a FULL JOIN that is not on equalities.
pub fn hides_parts(plan: &LogicalPlan) -> Result<bool> {
    let is_grouped = matches!(plan, LogicalPlan::Aggregate(_) | LogicalPlan::Distinct(_));
    if !is_grouped {
        return Ok(as_full_join(plan).is_some_and(|(join, on)| JoinKeys::of(&on, join.right.schema()).tests_pairs));
    }
    if !any_node(plan, &has_parts) {
        return Ok(false);
    }
    let Some(query) = FlatQuery::of(plan)? else { return Ok(false) };
    let takes_weights = || weighted(&query, &lit(1i64)).is_ok_and(|aggregates| aggregates.is_some());
    let mut required = query.body.tables.iter().filter(|table| table.optional.is_none());
    Ok(required.any(|table| has_parts(&table.source) && (as_copies(&table.source).is_none() || takes_weights())))
}

/// Aggregates or ranks each side of a UNION ALL on its own. Rows that an EXCEPT ALL repeats are aggregated once, with a
/// weight.
pub fn by_table(query: &FlatQuery) -> Result<Option<Vec<FlatQuery>>> {
    if query.aggregates.is_none() && query.ranking.is_none() {
        return Ok(None);
    }
    for (position, table) in query.body.tables.iter().enumerate().filter(|(_, table)| table.optional.is_none()) {
        if let Some((rows, copies)) = as_copies(&table.source).filter(|_| query.aggregates.is_some())
            && let Some(aggregates) = weighted(query, &Expr::Column(qualified(&table.alias, copies)))?
        {
            let part = with_source(query, position, rows.clone())?;
            return Ok(Some(vec![FlatQuery { aggregates: Some(aggregates), ..part }]));
        }

        if let Some(sides) = joined_sides(&table.source) {
            let part =
                |side: &Arc<LogicalPlan>| with_rows(query, position, side.as_ref().clone(), columns_of(side.schema()));
            return sides.iter().map(part).try_collect().map(Some);
        }
    }
    Ok(None)
}

/// Splits a FULL JOIN into a LEFT JOIN, and a NOT EXISTS with NULLs in place of the left side.
pub fn by_full_join(query: &FlatQuery) -> Result<Option<Vec<FlatQuery>>> {
    let mut required = query.body.tables.iter().enumerate().filter(|(_, table)| table.optional.is_none());
    let Some((position, (full, on))) =
        required.find_map(|(position, table)| Some((position, as_full_join(&table.source)?)))
    else {
        return Ok(None);
    };
    let (left, right) = (full.left.as_ref(), full.right.as_ref());
    let kept = join(left.clone(), right.clone(), JoinType::Left, Some(on.iter().cloned().fold(lit(true), Expr::and)))?;
    let unmatched = filter(right.clone(), [!exists(right.schema(), left.clone(), on)?])?;
    let mut padded: Vec<_> =
        columns_of(left.schema()).iter().map(|column| null_like(column, left.schema())).try_collect()?;
    padded.extend(columns_of(right.schema()));
    let columns = columns_of(kept.schema());
    Ok(Some(vec![with_rows(query, position, kept, columns)?, with_rows(query, position, unmatched, padded)?]))
}

/// Returns `query` with `source` as the rows of its table at `position`.
pub fn with_source(query: &FlatQuery, position: usize, source: LogicalPlan) -> Result<FlatQuery> {
    let mut part = query.clone();
    let table = &mut part.body.tables[position];
    *table = Table { optional: table.optional.take(), ..Table::new(source, table.alias.clone())? };
    Ok(part)
}

/// Returns `query` with these `columns` of `rows` in place of the columns of its table at `position`.
fn with_rows(query: &FlatQuery, position: usize, rows: LogicalPlan, columns: Vec<Expr>) -> Result<FlatQuery> {
    with_source(query, position, project(rows, named_as(columns, query.body.tables[position].source.schema()))?)
}

/// Returns `query` on the rows that also pass `conditions`.
pub fn only_where(mut query: FlatQuery, conditions: impl IntoIterator<Item = Expr>) -> FlatQuery {
    query.body.conditions.extend(conditions.into_iter().flat_map(conjuncts));
    query
}

/// Returns the EXISTS in `condition`, if that is an EXISTS or a NOT EXISTS.
pub fn as_exists(condition: &Expr) -> Option<&Expr> {
    let inner = if let Expr::Not(inner) = condition { inner } else { condition };
    if as_call(inner)?.subquery.kind == Kind::Exists { Some(inner) } else { None }
}

/// Splits an OR across tables. It also moves a test across outer tables out of an EXISTS, which may give a new OR.
pub fn by_condition(query: &FlatQuery) -> Result<Option<Vec<FlatQuery>>> {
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

/// Splits a LEFT JOIN that lowering could not take.
pub fn by_outer_join(query: &FlatQuery) -> Result<Option<Vec<FlatQuery>>> {
    let is_opaque =
        |table: &Table| table.optional.as_ref().is_some_and(|optional| query.opaque.contains(&optional.join));
    let position = query.body.tables.iter().position(is_opaque);
    position.map(|position| Ok(matched_and_unmatched(query, position)?.into())).transpose()
}

/// Splits a LEFT JOIN that could be an atom, since the other rules may need to read its right side.
pub fn by_any_outer_join(query: &FlatQuery) -> Result<Option<Vec<FlatQuery>>> {
    let position = query.body.tables.iter().position(|table| table.optional.is_some());
    position.map(|position| Ok(matched_and_unmatched(query, position)?.into())).transpose()
}

/// Splits the LEFT JOIN of the table at `position` into an inner join, and a NOT EXISTS with NULLs in place of that table.
pub fn matched_and_unmatched(query: &FlatQuery, position: usize) -> Result<[FlatQuery; 2]> {
    // The inner join starts from that table, which may be all that ties the others together.
    let mut matched = query.clone();
    let on = matched.body.tables[position].optional.take().into_iter().flat_map(|optional| optional.on);
    matched.body.tables[..=position].rotate_right(1);

    let mut unmatched = query.clone();
    let mut outputs = query.outputs().cloned().collect_vec();
    keep_unmatched(&mut unmatched.body, position, &mut outputs, &query.schema)?;
    Ok([only_where(matched, on), unmatched.with_outputs(outputs)])
}
