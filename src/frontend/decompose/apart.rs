//! Questions whose columns or rows come from several blocks over the same join.

use datafusion::logical_expr::{
    Aggregate, Expr, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, SortExpr, binary_expr, cast, lit,
};
use datafusion_common::{Result, TableReference};
use itertools::Itertools;

use super::merge::{Grain, partial};
use super::question::{Parts, Question, numbered, union};
use crate::frontend::lowering::{Take, distinct_argument, is_distinct};
use crate::frontend::ranking::picking;
use crate::logical::{columns_of, null_like, project, qualified};

/// What an aggregate needs a block of its own for.
#[derive(PartialEq)]
enum Need {
    Distinct(Expr),
    Rows((Vec<SortExpr>, Take)),
    Nothing,
}

/// A block can take the DISTINCT values of one expression, or else pick rows in one order. So several such needs make
/// a block each, joined on their keys.
pub fn by_need(question: &Question) -> Result<Option<Parts>> {
    let (aggregates, keys) = (question.aggregates.clone().unwrap_or_default(), question.keys.len());
    let own_need = |aggregate: &Expr| match aggregate {
        _ if let Some(rows) = picking(aggregate, &question.schema) => Some(Need::Rows(rows)),
        Expr::AggregateFunction(call) if is_distinct(call) => {
            distinct_argument(call, &question.schema).map(Need::Distinct)
        }
        _ => None,
    };
    // The plain aggregates go with the first DISTINCT.
    let first_distinct = || aggregates.iter().filter_map(own_need).find(|need| matches!(need, Need::Distinct(_)));
    let (mut needs, mut shares) = (Vec::new(), Vec::<Vec<Expr>>::new());
    let mut places = Vec::from_iter((0..keys).map(|key| (0, key)));
    for aggregate in &aggregates {
        let need = own_need(aggregate).or_else(first_distinct).unwrap_or(Need::Nothing);
        let part = needs.iter().position(|other| *other == need).unwrap_or_else(|| {
            needs.push(need);
            shares.push(Vec::new());
            shares.len() - 1
        });
        places.push((part, keys + shares[part].len()));
        shares[part].push(aggregate.clone());
    }
    if shares.len() < 2 || question.sets.is_some() || !question.is_repeatable()? {
        return Ok(None);
    }
    let plans = shares
        .into_iter()
        .map(|share| Question { aggregates: Some(share), ..question.clone() }.to_plan())
        .try_collect()?;
    let combine = move |plans: Vec<LogicalPlan>| {
        let column =
            |(part, i): (usize, usize)| Expr::Column(qualified(&format!("part {part}"), &format!("column {i}")));
        let side = |(part, plan): (usize, LogicalPlan)| {
            let names = numbered("column", plan.schema().fields().len());
            LogicalPlanBuilder::new(union(vec![plan], &names)?).alias(TableReference::bare(format!("part {part}")))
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
