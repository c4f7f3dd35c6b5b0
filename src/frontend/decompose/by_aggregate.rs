//! Rules for a query whose columns or groups come from several blocks over the same join.

use datafusion::logical_expr::{Aggregate, Expr, JoinType, LogicalPlan, LogicalPlanBuilder, SortExpr, cast, lit};
use datafusion_common::{DFSchema, Result, TableReference};
use itertools::Itertools;

use super::flat_query::{FlatQuery, Parts, numbered, union};
use super::merge::{Grain, partial};
use super::sides::same;
use crate::faq::RowSelection;
use crate::frontend::lowering::{distinct_argument, is_distinct};
use crate::frontend::ranking::rows_needed_by;
use crate::logical::{columns_of, index_or_push, null_like, project, qualified};

/// What an aggregate needs of its block. One block can meet only one such need.
#[derive(Clone, PartialEq)]
enum Need {
    /// The DISTINCT values of this expression.
    Distinct(Expr),
    /// A few rows in this order, as MEDIAN does.
    Rows((Vec<SortExpr>, RowSelection)),
    Nothing,
}

fn need_of(aggregate: &Expr, schema: &DFSchema) -> Need {
    if let Some(rows) = rows_needed_by(aggregate, schema) {
        return Need::Rows(rows);
    }
    match aggregate {
        Expr::AggregateFunction(call) if is_distinct(call) => {
            distinct_argument(call, schema).map_or(Need::Nothing, Need::Distinct)
        }
        _ => Need::Nothing,
    }
}

/// Makes a block for each [`Need`] among the aggregates, and joins the blocks on their keys. So
/// `count(DISTINCT a.x), count(DISTINCT b.y), median(b.z)` takes three.
pub fn by_aggregate(query: &FlatQuery) -> Result<Option<Parts>> {
    let Some(aggregates) = &query.aggregates else { return Ok(None) };
    let key_count = query.keys.len();
    let needs = aggregates.iter().map(|aggregate| need_of(aggregate, &query.schema)).collect_vec();
    let first_distinct = needs.iter().find(|need| matches!(need, Need::Distinct(_)));

    // Assign each aggregate to a part. `sources` says in which part and column each column of the query is found.
    let (mut part_needs, mut part_aggregates) = (Vec::new(), Vec::<Vec<Expr>>::new());
    let mut sources = Vec::from_iter((0..key_count).map(|key| (0, key)));
    for (aggregate, need) in aggregates.iter().zip(&needs) {
        // The plain aggregates go with the first DISTINCT.
        let need = if *need == Need::Nothing { first_distinct.unwrap_or(need) } else { need };
        let part = index_or_push(&mut part_needs, need);
        part_aggregates.resize(part_needs.len(), Vec::new());
        sources.push((part, key_count + part_aggregates[part].len()));
        part_aggregates[part].push(aggregate.clone());
    }
    if part_aggregates.len() < 2 || query.sets.is_some() || !query.is_repeatable()? {
        return Ok(None);
    }

    let with_only = |aggregates| FlatQuery { aggregates: Some(aggregates), ..query.clone() }.to_plan();
    let plans = part_aggregates.into_iter().map(with_only).try_collect()?;
    Ok(Some(Parts { plans, combine: Box::new(move |plans| join_on_keys(plans, key_count, &sources, JoinType::Inner)) }))
}

/// Joins `plans` on their first `key_count` columns. Returns the columns `sources`, each given by its plan and its
/// index.
pub fn join_on_keys(
    plans: Vec<LogicalPlan>,
    key_count: usize,
    sources: &[(usize, usize)],
    join_type: JoinType,
) -> Result<LogicalPlan> {
    let column =
        |(part, index): (usize, usize)| Expr::Column(qualified(&format!("part {part}"), &format!("column {index}")));
    let aliased = |(part, plan): (usize, LogicalPlan)| {
        let names = numbered("column", plan.schema().fields().len());
        LogicalPlanBuilder::new(union(vec![plan], &names)?).alias(TableReference::bare(format!("part {part}")))
    };
    let mut sides: Vec<_> = plans.into_iter().enumerate().map(aliased).try_collect()?;

    let mut joined = sides.remove(0);
    for (side, part) in sides.into_iter().zip(1..) {
        let same_key = |key| same(column((0, key)), column((part, key)));
        joined = joined.join_on(side.build()?, join_type, (0..key_count).map(same_key).chain([lit(true)]))?;
    }
    project(joined.build()?, sources.iter().copied().map(column))
}

/// Makes a block for each grouping set, unless one set has all the keys and the others can be merged from its groups.
pub fn by_grouping_set(query: &FlatQuery) -> Result<Option<Parts>> {
    let Some(sets) = &query.sets else { return Ok(None) };
    let sets = sets.iter().map(|set| set.iter().copied().sorted().dedup().collect_vec()).collect_vec();
    let key_count = query.keys.len();
    let has_aggregates = query.outputs().count() > key_count;
    let can_regroup = sets.iter().any(|set| set.len() == key_count)
        && partial(query, Grain::Same)?.is_some_and(|(part, _)| part.keys.len() <= key_count);
    if can_regroup || !has_aggregates || key_count >= u32::BITS as usize || !query.is_repeatable()? {
        return Ok(None);
    }

    let grouped_by = |set: &Vec<usize>| {
        FlatQuery { keys: set.iter().map(|&key| query.keys[key].clone()).collect(), ..query.clone() }.to_plan()
    };
    let plans = sets.iter().map(grouped_by).try_collect()?;
    let nulls: Vec<Expr> = query.keys.iter().map(|key| null_like(key, &query.schema)).try_collect()?;
    Ok(Some(Parts { plans, combine: Box::new(move |plans| union_of_sets(plans, &sets, &nulls)) }))
}

/// Returns the union of `plans`, one for each of `sets`, with the columns that DataFusion gives grouping sets: every
/// key, the grouping id, and the aggregates. `nulls` stand in for the keys that a set lacks.
fn union_of_sets(plans: Vec<LogicalPlan>, sets: &[Vec<usize>], nulls: &[Expr]) -> Result<LogicalPlan> {
    // A grouping id has a bit for each key that the set lacks. Its higher bits count the earlier sets that are equal to
    // it.
    let repeats = |number: usize| sets[..number].iter().filter(|other| **other == sets[number]).count();
    let id_type = Aggregate::grouping_id_type(nulls.len(), (0..sets.len()).map(repeats).max().unwrap_or(0));

    let mut sides = Vec::new();
    for (number, (plan, set)) in plans.into_iter().zip(sets).enumerate() {
        let own = columns_of(plan.schema());
        let mut columns = Vec::new();
        let mut id = repeats(number) as u64;
        for (key, null) in nulls.iter().enumerate() {
            columns.push(set.binary_search(&key).map_or(null, |index| &own[index]).clone());
            id = id << 1 | u64::from(!set.contains(&key));
        }
        columns.push(cast(lit(id), id_type.clone()));
        columns.extend_from_slice(&own[set.len()..]);
        sides.push(project(
            plan,
            columns.into_iter().enumerate().map(|(index, column)| column.alias(index.to_string())),
        )?);
    }
    let names = numbered("column", sides[0].schema().fields().len());
    union(sides, &names)
}
