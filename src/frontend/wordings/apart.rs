//! Questions whose columns or rows come from several blocks over the same join.

use datafusion::logical_expr::{
    Aggregate, Expr, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, binary_expr, cast, lit,
};
use datafusion_common::{Result, TableReference};
use itertools::Itertools;

use super::merge::{Grain, partial};
use super::question::{Parts, Question, numbered, union};
use crate::frontend::expr::{columns_of, null_like, project, qualified};
use crate::frontend::lowering::{distinct_argument, is_distinct};

/// A block can take the DISTINCT values of one expression. So several make a block each, joined on their keys.
pub fn by_distinct_argument(question: &Question) -> Result<Option<Parts>> {
    let (aggregates, keys) = (question.aggregates.clone().unwrap_or_default(), question.keys.len());
    let argument = |aggregate: &Expr| match aggregate {
        Expr::AggregateFunction(call) if is_distinct(call) => distinct_argument(call, &question.schema),
        _ => None,
    };
    let arguments = aggregates.iter().filter_map(argument).unique().collect_vec();
    if arguments.len() < 2 || question.sets.is_some() || !question.is_repeatable()? {
        return Ok(None);
    }
    // The aggregates without DISTINCT go with the first.
    let (mut shares, mut places) = (vec![Vec::new(); arguments.len()], Vec::from_iter((0..keys).map(|key| (0, key))));
    for aggregate in aggregates {
        let part = arguments.iter().position(|other| Some(other) == argument(&aggregate).as_ref()).unwrap_or(0);
        places.push((part, keys + shares[part].len()));
        shares[part].push(aggregate);
    }
    let plans = shares
        .into_iter()
        .map(|share| Question { aggregates: Some(share), ..question.clone() }.to_plan())
        .try_collect()?;
    let combine = move |plans: Vec<LogicalPlan>| {
        let column =
            |(part, i): (usize, usize)| Expr::Column(qualified(&format!("distinct {part}"), &format!("column {i}")));
        let side = |(part, plan): (usize, LogicalPlan)| {
            let names = numbered("column", plan.schema().fields().len());
            LogicalPlanBuilder::new(union(vec![plan], &names)?).alias(TableReference::bare(format!("distinct {part}")))
        };
        let mut sides: Vec<_> = plans.into_iter().enumerate().map(side).try_collect()?;
        let mut joined = sides.remove(0);
        for (side, part) in sides.into_iter().zip(1..) {
            let same_key = |key| binary_expr(column((0, key)), Operator::IsNotDistinctFrom, column((part, key)));
            joined = joined.join_on(side.build()?, JoinType::Inner, (0..keys).map(same_key).chain([lit(true)]))?;
        }
        project(joined.build()?, places.into_iter().map(column))
    };
    Ok(Some(Parts { plans, combine: Box::new(combine) }))
}

/// A block for each grouping set, unless the finest groups are among them and can be regrouped.
pub fn by_grouping_set(question: &Question) -> Result<Option<Parts>> {
    let Some(sets) = &question.sets else { return Ok(None) };
    let (keys, has_aggregates) = (question.keys.len(), question.outputs().count() > question.keys.len());
    let sets = sets.iter().map(|set| set.iter().copied().sorted().dedup().collect_vec()).collect_vec();
    let can_regroup = sets.iter().any(|set| set.len() == keys)
        && partial(question, Grain::Same)?.is_some_and(|(part, _)| part.keys.len() <= keys);
    if can_regroup || !has_aggregates || keys >= u32::BITS as usize || !question.is_repeatable()? {
        return Ok(None);
    }
    let grouped_by = |set: &Vec<usize>| Question {
        keys: set.iter().map(|&key| question.keys[key].clone()).collect(),
        ..question.clone()
    };
    let plans = sets.iter().map(|set| grouped_by(set).to_plan()).try_collect()?;
    let nulls: Vec<Expr> = question.keys.iter().map(|key| null_like(key, &question.schema)).try_collect()?;
    let combine = move |plans: Vec<LogicalPlan>| {
        // DataFusion numbers a set by the keys that it lacks, and above those bits, by how often it came before.
        let repeats = |number: usize| sets[..number].iter().filter(|other| **other == sets[number]).count();
        let id_type = Aggregate::grouping_id_type(keys, (0..sets.len()).map(repeats).max().unwrap_or(0));
        let padded = |(number, plan): (usize, LogicalPlan)| {
            let (own, set) = (columns_of(plan.schema()), &sets[number]);
            let key = |key: usize| set.binary_search(&key).map_or(&nulls[key], |i| &own[i]).clone();
            let id = (0..keys).fold(repeats(number) as u64, |id, key| id << 1 | u64::from(!set.contains(&key)));
            let columns =
                (0..keys).map(key).chain([cast(lit(id), id_type.clone())]).chain(own[set.len()..].iter().cloned());
            project(plan, columns.enumerate().map(|(i, column)| column.alias(i.to_string())))
        };
        let sides: Vec<_> = plans.into_iter().enumerate().map(padded).try_collect()?;
        let names = numbered("column", sides[0].schema().fields().len());
        union(sides, &names)
    };
    Ok(Some(Parts { plans, combine: Box::new(combine) }))
}
