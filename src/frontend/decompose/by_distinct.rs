//! Rules for COUNT, SUM and AVG with DISTINCT, where the groups and the values come from two sides of a join.
//!
//! **Idea.** A value counts for a group if *some* row has it. So the monthly active users of each day are
//!
//! ```text
//! SELECT d.day, count(u.id) FROM days d, (SELECT DISTINCT user AS id FROM events) u
//! WHERE EXISTS (SELECT 1 FROM events e WHERE e.user = u.id AND e.day BETWEEN d.day - 29 AND d.day) GROUP BY d.day
//! ```
//!
//! which the engine answers by merging each user's intervals into disjoint ones.
//!
//! **Invariant.** That is right if each group has one range. A group with several, as when the key is a `week_id` that
//! turns out to repeat, is computed from the rows of the join.
//!
//! **Cost.** n log n, and the size of the join for the groups that have several ranges.

use std::sync::Arc;

use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, ident, lit,
};
use datafusion_common::Result;
use itertools::Itertools;

use super::by_aggregate::join_on_keys;
use super::by_key_pairs::MAX_COMPARISONS;
use super::flat_query::{FlatQuery, Parts, numbered, union};
use super::sides::{Cut, DerivedTable, Link, is_determined, merge_tables, reads};
use crate::frontend::lowering::{Body, Scope, is_distinct, rejects_null};
use crate::logical::{
    columns_of, conjuncts, constant, extreme, filter, has_call, index_or_push, is_local, project, table_of,
};

/// An aggregate with DISTINCT, as the values of `argument` on the rows that pass `tests`.
#[derive(Clone, PartialEq)]
struct DistinctValues {
    argument: Expr,
    tests: Vec<Expr>,
}

impl DistinctValues {
    /// Takes the tests from the FILTER of `aggregate`, and from an argument such as `CASE WHEN test THEN x END`.
    fn of(aggregate: &Expr, query: &FlatQuery) -> Option<Self> {
        let Expr::AggregateFunction(call) = aggregate else { return None };
        let ("count" | "sum" | "avg", [argument]) = (call.func.name(), &call.params.args[..]) else { return None };
        let mut tests = call.params.filter.as_deref().cloned().map_or(Vec::new(), conjuncts);
        let mut argument = argument;
        let is_null = |value: &Expr| {
            let folded = value.get_type(query.schema.as_ref()).ok().and_then(|own| constant(value, &own));
            folded.is_some_and(|value| value.is_null())
        };
        while let Expr::Case(case) = argument
            && let (None, [(test, value)]) = (&case.expr, &case.when_then_expr[..])
            && case.else_expr.as_deref().is_none_or(is_null)
        {
            tests.extend(conjuncts(test.as_ref().clone()));
            argument = value;
        }
        if is_distinct(call) && !has_call(argument) { Some(Self { argument: argument.clone(), tests }) } else { None }
    }

    /// Returns a query for `aggregates`, which all take these values. It has the groups of `query` that have any.
    fn query(&self, aggregates: &[&Expr], query: &FlatQuery) -> FlatQuery {
        let aggregates =
            aggregates.iter().map(|aggregate| with_argument(aggregate, self.argument.clone(), true)).collect();
        let mut part = FlatQuery { aggregates: Some(aggregates), ..query.clone() };
        part.body.conditions.extend(self.tests.iter().cloned());
        without_outer_joins(part, Some(&self.argument))
    }
}

/// Simplifies the LEFT JOINs of a query that ignores duplicates, and the rows in which `value` is NULL. A join that leaves
/// it NULL where there is no match becomes an inner join, and one that nothing reads is dropped.
fn without_outer_joins(mut query: FlatQuery, value: Option<&Expr>) -> FlatQuery {
    let has_value = value.cloned().map(Expr::is_not_null);
    for position in (0..query.body.tables.len()).rev() {
        let table = &query.body.tables[position];
        let Some(optional) = &table.optional else { continue };
        let of_table = |column: &Expr| table_of(column) == Some(&table.alias);
        if query.body.conditions.iter().chain(&has_value).any(|condition| rejects_null(condition, &of_table)) {
            query.body.conditions.extend(optional.on.clone());
            query.body.tables[position].optional = None;
        } else if !query.reads_left_joined(position) {
            query.body.tables.remove(position);
        }
    }
    query
}

/// Returns the function of `aggregate` over `argument`, without a FILTER.
fn with_argument(aggregate: &Expr, argument: Expr, distinct: bool) -> Expr {
    let Expr::AggregateFunction(call) = aggregate else { return aggregate.clone() };
    let function = Arc::clone(&call.func);
    Expr::AggregateFunction(AggregateFunction::new_udf(function, vec![argument], distinct, None, Vec::new(), None))
}

/// Makes a query for each argument of DISTINCT, in which its FILTER is a condition and the LEFT JOINs are gone, and joins
/// them to a query for the groups and the plain aggregates.
///
/// No part has more rows than the whole, so the rule is taken even if some part stays outside the linear class.
pub fn by_distinct_values(query: &FlatQuery) -> Result<Option<Parts>> {
    let (Some(aggregates), None) = (&query.aggregates, &query.sets) else { return Ok(None) };
    let key_count = query.keys.len();

    // Assign each aggregate to a part. The first has the plain ones.
    let (mut all_values, mut members) = (Vec::new(), vec![Vec::new()]);
    let mut sources = Vec::from_iter((0..key_count).map(|key| (0, key)));
    for aggregate in aggregates {
        let part = DistinctValues::of(aggregate, query).map_or(0, |values| 1 + index_or_push(&mut all_values, &values));
        members.resize(all_values.len() + 1, Vec::new());
        sources.push((part, key_count + members[part].len()));
        members[part].push(aggregate);
    }
    let parts = all_values.iter().zip(&members[1..]).map(|(values, own)| values.query(own, query)).collect_vec();

    let outer_joins = |query: &FlatQuery| query.body.tables.iter().filter(|table| table.optional.is_some()).count();
    let is_simpler = |(values, part): (&DistinctValues, &FlatQuery)| {
        let reads_others = values.tests.iter().any(|test| !is_local(&test.clone().and(values.argument.clone())));
        reads_others
            || outer_joins(part) < outer_joins(query)
            || DistinctRange::of(part).is_some() && DistinctRange::of(query).is_none()
    };
    if !all_values.iter().zip(&parts).any(is_simpler)
        || !query.is_repeatable()?
        || !query.may_evaluate_early(all_values.iter().flat_map(|values| &values.tests))
    {
        return Ok(None);
    }

    let groups = FlatQuery { aggregates: Some(members[0].iter().copied().cloned().collect()), ..query.clone() };
    let groups = if members[0].is_empty() { without_outer_joins(groups, None) } else { groups };
    let groups = if groups.outputs().next().is_some() { groups.to_plan()? } else { one_row()? };
    let plans = std::iter::once(Ok(groups)).chain(parts.iter().map(FlatQuery::to_plan)).try_collect()?;
    let joined = join_on_keys(plans, key_count, &sources, JoinType::Left)?;

    // A group that a part lacks has no values.
    let mut columns = columns_of(joined.schema());
    for (aggregate, column) in aggregates.iter().zip(&mut columns[key_count..]) {
        if matches!(aggregate, Expr::AggregateFunction(call) if call.func.name() == "count") {
            *column = coalesce(vec![column.clone(), lit(0i64)]);
        }
    }
    Ok(Some(Parts::finished(project(joined, columns)?)))
}

fn one_row() -> Result<LogicalPlan> {
    LogicalPlanBuilder::empty(true).project([lit(true)])?.build()
}

/// A query whose aggregates all take the DISTINCT values of one expression, which lies across a comparison from some keys.
struct DistinctRange {
    cut: Cut,
    argument: Expr,
    near_keys: Vec<Expr>,
    /// The far side's keys, and the argument.
    far_keys: Vec<Expr>,
}

impl DistinctRange {
    fn of(query: &FlatQuery) -> Option<Self> {
        let mut values = query.aggregates.as_ref()?.iter().map(|aggregate| DistinctValues::of(aggregate, query));
        let DistinctValues { argument, tests } = values.all_equal_value().ok()??;
        if !tests.is_empty() || query.sets.is_some() {
            return None;
        }
        Cut::all(query).into_iter().find_map(|cut| {
            let (near_keys, mut far_keys) = cut.split_keys(&query.keys)?;
            far_keys.push(argument.clone());
            let is_across = reads(&argument, &cut.far) && !reads(&argument, &cut.near) && !near_keys.is_empty();
            let is_range = cut.others.is_empty() && (1..=MAX_COMPARISONS).contains(&cut.comparisons().count());
            if is_across && is_range {
                Some(Self { cut, argument: argument.clone(), near_keys, far_keys })
            } else {
                None
            }
        })
    }
}

/// Aggregates each distinct value once for each group in whose range it has a row.
pub fn by_distinct_range(query: &FlatQuery) -> Result<Option<Parts>> {
    let Some(DistinctRange { cut, argument, near_keys, far_keys }) = DistinctRange::of(query) else { return Ok(None) };
    let linked = cut.links.iter().flat_map(|link| [&link.near, &link.far]);
    if !query.is_repeatable()? || !query.may_evaluate_early(near_keys.iter().chain(&far_keys).chain(linked)) {
        return Ok(None);
    }

    // A value meets a group in one row of the near side, if that row's `fixed` expressions leave none `open`.
    let mut fixed = near_keys.clone();
    let pinned = cut.equalities().filter(|link| is_determined(&link.far, &far_keys, &cut.far, &query.schema));
    fixed.extend(pinned.map(|link| link.near.clone()));
    let linked = cut.links.iter().map(|link| link.near.clone());
    let (determined, open): (Vec<_>, Vec<_>) =
        linked.unique().partition(|value| is_determined(value, &fixed, &cut.near, &query.schema));
    let fixed = fixed.into_iter().chain(determined).unique().collect_vec();

    let mut scope = Scope::beside(&query.schema);
    let aggregate = |near: &DerivedTable, far: &DerivedTable, conditions: Vec<Expr>, distinct: bool, scope: &Scope| {
        let argument = far.rename(argument.clone())?;
        let aggregates = query.aggregates.iter().flatten().map(|own| with_argument(own, argument.clone(), distinct));
        let body = Body { tables: vec![near.table.clone(), far.table.clone()], conditions };
        let (keys, schema) = (far.rename_all(&near.rename_all(&query.keys)?)?, Arc::new(scope.schema.clone()));
        Result::<_>::Ok(FlatQuery { body, schema, keys, aggregates: Some(aggregates.collect()), ..query.clone() })
    };
    if let Some(near) = widest_ranges(&cut, &fixed, &open, &mut scope)? {
        let (far, matches) = cut.far_keys(&far_keys, &near, &mut scope)?;
        return Ok(Some(Parts::one(aggregate(&near, &far, matches, false, &scope)?.to_plan()?)));
    }

    // Otherwise the groups that do have several rows are set aside, and are joined and aggregated as written.
    let near = DerivedTable::distinct(&cut.near, &[&fixed[..], &open].concat(), &mut scope)?;
    let has_several = has_several_rows(&near, &fixed, &near_keys, &cut, &mut scope)?;
    let (far, matches) = cut.far_keys(&far_keys, &near, &mut scope)?;
    let single = aggregate(&near, &far, [matches, vec![!has_several.clone()]].concat(), false, &scope)?;

    let far_values = far_keys.iter().chain(cut.links.iter().map(|link| &link.far)).cloned().collect_vec();
    let far = DerivedTable::rows_or_set(&cut.far, &far_values, &mut scope)?;
    let conditions = cut.links.iter().map(|link| link.between(&near, &far)).chain([Ok(has_several)]).try_collect()?;
    let several = aggregate(&near, &far, conditions, true, &scope)?;
    let several = merge_tables(&several, &[near.table.alias.as_str(), &far.table.alias].into())?.to_plan()?;

    let names = numbered("column", query.outputs().count());
    let combine = move |plans: Vec<LogicalPlan>| union([plans, vec![several]].concat(), &names);
    Ok(Some(Parts { plans: vec![single.to_plan()?], combine: Box::new(combine) }))
}

/// Returns the near side with one row for each value of `fixed`, if one row's range holds those of all the others. That is
/// so if nothing is `open`, or just one end of the range is.
fn widest_ranges(cut: &Cut, fixed: &[Expr], open: &[Expr], scope: &mut Scope) -> Result<Option<DerivedTable>> {
    let end = match open {
        [] => return DerivedTable::distinct(&cut.near, fixed, scope).map(Some),
        [end] => end,
        _ => return Ok(None),
    };
    let is_upper = |link: &Link| (!link.is_equality()).then_some(matches!(link.op, Operator::Gt | Operator::GtEq));
    let Ok(Some(is_upper)) = cut.links.iter().filter(|link| link.near == *end).map(is_upper).all_equal_value() else {
        return Ok(None);
    };
    let groups = group(cut.near.to_plan()?, fixed, extreme(end, is_upper, &scope.schema)?)?;
    DerivedTable::new(groups, [fixed, open].concat(), &cut.near, scope).map(Some)
}

/// Returns a test for whether the group `keys` has several rows of `near` with the same `fixed` values.
fn has_several_rows(near: &DerivedTable, fixed: &[Expr], keys: &[Expr], cut: &Cut, scope: &mut Scope) -> Result<Expr> {
    let counts = group(near.table.plan.clone(), &near.rename_all(fixed)?, count(lit(1i64)))?;
    let repeated = filter(counts, [ident("total").gt(lit(1i64))])?;
    let repeated = DerivedTable::new(repeated, fixed.to_vec(), &cut.near, scope)?;
    repeated.exists(repeated.agrees_with(near, keys)?, scope)
}

/// Returns `SELECT keys, aggregate AS total FROM rows GROUP BY keys`.
fn group(rows: LogicalPlan, keys: &[Expr], aggregate: Expr) -> Result<LogicalPlan> {
    let keys = keys.iter().zip(numbered("key", keys.len())).map(|(key, name)| key.clone().alias(name)).collect();
    Aggregate::try_new(Arc::new(rows), keys, vec![aggregate.alias("total")]).map(LogicalPlan::Aggregate)
}
