//! Selects the requested rows of a query from disjoint parts of its rows.
//!
//! **Idea.** A row among the first k of its group is among the first k of its part, and so is every row before it. So
//! each part selects k rows, and the union of those is ranked again. A sample is a top-k by a random key, which each
//! part reports for the rows that it draws. A quantile needs every row, but only counted by its value.
//!
//! **Cost.** The merge sorts k rows for each group and each part.

use datafusion::functions_aggregate::count::count;
use datafusion::functions_aggregate::min_max::max_udaf;
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, WindowFrame, ident, lit};
use datafusion_common::{Column, Result, ScalarValue};
use itertools::Itertools;

use super::flat_query::{FlatQuery, Parts, numbered, union};
use super::simplify::viable;
use crate::faq::{RowSelection, Ties};
use crate::frontend::lowering::{RankingRequest, mark_fields};
use crate::frontend::ranking::{select_by_window, select_quantile, select_sample};
use crate::logical::{Over, columns_of, project, table_of};

/// Returns the decomposition of the ranked `query` into `parts`, if their rankings can be merged. A single part needs no
/// merge.
pub fn merge(query: &FlatQuery, parts: Vec<FlatQuery>) -> Result<Option<Parts>> {
    let (parts, width) = (viable(parts)?, query.keys.len());
    if let [only] = &parts[..] {
        let combine = Box::new(move |mut plans: Vec<_>| keys_and_marks(plans.remove(0), width));
        return Ok(Some(Parts { plans: vec![only.to_plan()?], combine }));
    }
    match query.ranking.as_ref().map(|request| request.selection) {
        Some(RowSelection::Quantile { .. }) if !query.is_distinct => quantile_of_one_part(parts, width),
        _ => rank_again(query, parts),
    }
}

/// A quantile ignores NULL. So if only one part has values, as of a LEFT JOIN's right side, the quantile is that part's.
/// The other parts return one row of each group, so that no group is lost.
fn quantile_of_one_part(mut parts: Vec<FlatQuery>, width: usize) -> Result<Option<Parts>> {
    let mut with_values = 0;
    for request in parts.iter_mut().flat_map(|part| &mut part.ranking) {
        if request.order.first().and_then(|key| key.expr.as_literal()).is_some_and(ScalarValue::is_null) {
            request.selection = RowSelection::TopK { count: 1, ties: Ties::Broken };
        } else {
            with_values += 1;
        }
    }
    if with_values > 1 {
        return Ok(None);
    }
    let combine = move |plans: Vec<LogicalPlan>| {
        let names = [numbered("column", width), mark_fields().map(|mark| mark.name().clone()).into()].concat();
        union(plans.into_iter().map(|plan| keys_and_marks(plan, width)).try_collect()?, &names)
    };
    Ok(Some(Parts { plans: parts.iter().map(FlatQuery::to_plan).try_collect()?, combine: Box::new(combine) }))
}

/// Returns the decomposition that ranks the union of `parts` as `query` asks. The first columns of each part must be
/// the outputs of `query`.
pub fn rank_again(query: &FlatQuery, mut parts: Vec<FlatQuery>) -> Result<Option<Parts>> {
    let is_distinct = query.is_distinct;
    let Some(request) = query.ranking.as_ref().filter(|request| can_merge(request, is_distinct)) else {
        return Ok(None);
    };
    for part in parts.iter_mut().flat_map(|part| &mut part.ranking) {
        if let RowSelection::Sample { keeps_random, .. } = &mut part.selection {
            *keeps_random = true;
        }
    }

    let (width, output_count) = (query.keys.len(), query.outputs().count());
    let names = numbered("column", output_count + 2);
    let request = request.with_exprs(names[width..].iter().map(ident).collect());
    let combine = move |plans: Vec<LogicalPlan>| {
        let rows = union(plans.into_iter().map(|plan| keys_and_marks(plan, output_count)).try_collect()?, &names)?;
        let selected = match request.selection {
            RowSelection::Sample { .. } => {
                let keys = names[..width].iter().map(ident).collect();
                select_sample(rows, keys, &request, ident(&names[output_count + 1]))?
            }
            _ if is_distinct => {
                let outputs = project(rows, names[..output_count].iter().map(ident))?;
                select_by_window(LogicalPlan::Distinct(Distinct::All(outputs.into())), &request)?
            }
            _ => select_by_window(rows, &request)?,
        };
        keys_and_marks(selected, width)
    };
    Ok(Some(Parts { plans: parts.iter().map(FlatQuery::to_plan).try_collect()?, combine: Box::new(combine) }))
}

/// Under DISTINCT a row may be in several parts, and would then be drawn too often by a sample.
fn can_merge(request: &RankingRequest, is_distinct: bool) -> bool {
    let is_top_k = matches!(request.selection, RowSelection::TopK { .. });
    (is_top_k || request.is_sample() && !is_distinct) && !has_own_sizes(request)
}

/// Whether the rows of one group may differ in their size. A part would then not know how many rows the others need.
fn has_own_sizes(request: &RankingRequest) -> bool {
    let is_key = |column: &&Column| request.partition.contains(&Expr::Column((*column).clone()));
    request.size.as_ref().is_some_and(|size| !size.column_refs().iter().all(is_key))
}

/// Keeps the first `count` columns of the ranked `plan`, and its marks.
fn keys_and_marks(plan: LogicalPlan, count: usize) -> Result<LogicalPlan> {
    let mut columns = columns_of(plan.schema());
    columns.drain(count..columns.len() - 2);
    project(plan, columns)
}

/// Gives every row the greatest size in its group, if one table has both. The rows can then be split.
pub fn by_greatest_size(query: &FlatQuery) -> Result<Option<Vec<FlatQuery>>> {
    let Some(request @ RankingRequest { size: Some(size), partition, .. }) = &query.ranking else { return Ok(None) };
    let read = || partition.iter().chain([size]);
    let alias = read().map(table_of).all_equal_value().ok().flatten();
    let Some(position) = alias.and_then(|alias| query.body.position(alias)) else { return Ok(None) };
    if !has_own_sizes(request) || query.body.tables[position].optional.is_some() || !query.may_evaluate_early(read()) {
        return Ok(None);
    }

    let mut part = query.clone();
    let over = Over { partition, order: &[], frame: WindowFrame::new(None) };
    let greatest = part.add_window(position, &over, max_udaf(), size.clone(), "greatest size")?;
    let partition = partition.iter().cloned().chain([greatest.clone()]).collect();
    part.ranking = Some(RankingRequest { partition, size: Some(greatest), ..request.clone() });
    Ok(Some(vec![part]))
}

/// Finds a quantile from the number of rows that have each value. That count can be split as any aggregate can.
pub fn by_histogram(query: &FlatQuery) -> Result<Option<Parts>> {
    let Some(request @ &RankingRequest { selection: RowSelection::Quantile { fraction }, .. }) = query.ranking.as_ref()
    else {
        return Ok(None);
    };
    if query.is_distinct {
        return Ok(None);
    }
    let (keys, width) = (query.outputs().cloned().collect_vec(), query.keys.len());
    let names = numbered("column", keys.len() + 1);
    let request = request.with_exprs(names[width..].iter().map(ident).collect());
    let histogram = FlatQuery { keys, aggregates: Some(vec![count(lit(1i64))]), ranking: None, ..query.clone() };
    let combine = move |plans: Vec<LogicalPlan>| {
        let copies = ident(&names[names.len() - 1]);
        keys_and_marks(select_quantile(union(plans, &names)?, &request, fraction, copies)?, width)
    };
    Ok(Some(Parts { plans: vec![histogram.to_plan()?], combine: Box::new(combine) }))
}
