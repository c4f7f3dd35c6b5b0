//! Ranks for ORDER BY, LIMIT, OFFSET and DISTINCT ON.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::logical_expr::{DistinctOn, Expr, Limit, LogicalPlan, Sort, SortExpr};
use datafusion_common::{Result, ScalarValue};

use super::RankBlock;
use super::rows::{all_columns, read_by, select_rows};
use crate::faq::{RowSelection, Ties};
use crate::frontend::lowering::RankingRequest;
use crate::logical::{constant, map_inputs, with_fresh_schema};

/// A shorter OFFSET just enumerates the rows that it skips, which works in any order and needs no widening.
const MIN_DIRECT_OFFSET: u64 = 32;

/// Returns how many rows `limit` skips and how many it keeps, if those are constants. `u64::MAX` stands for all.
pub fn bounds(limit: &Limit) -> Option<(u64, u64)> {
    Some((row_count(limit.skip.as_deref(), 0)?, row_count(limit.fetch.as_deref(), u64::MAX)?))
}

/// Returns the constant number of rows in a LIMIT or an OFFSET, or `default` if the clause is missing or NULL.
fn row_count(clause: Option<&Expr>, default: u64) -> Option<u64> {
    let Some(clause) = clause else { return Some(default) };
    match constant(clause, &DataType::Int64)? {
        ScalarValue::Int64(None) => Some(default),
        ScalarValue::Int64(Some(rows)) => u64::try_from(rows).ok(),
        _ => None,
    }
}

/// Returns the first node from `plan` down that does more than compute and rename columns.
pub fn under_projections(mut plan: &LogicalPlan) -> &LogicalPlan {
    while let LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) = plan {
        plan = plan.inputs()[0];
    }
    plan
}

/// Returns `plan` with `new` in place of the node that is [`under_projections`].
#[recursive::recursive]
pub fn replace_under_projections(plan: &LogicalPlan, new: &LogicalPlan) -> Result<LogicalPlan> {
    match plan {
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => {
            with_fresh_schema(map_inputs(plan.clone(), &mut |input| replace_under_projections(&input, new))?)
        }
        _ => Ok(new.clone()),
    }
}

/// Returns `limit` over a ranked block. A long OFFSET is skipped by direct access if possible. Otherwise the block
/// selects its top k, which includes the skipped rows.
pub fn rank_limit(limit: &Limit, rank_block: RankBlock) -> Result<Option<LogicalPlan>> {
    let Some((skip, count @ 1..)) = bounds(limit) else { return Ok(None) };
    let limit_over = |rows: &LogicalPlan, skip| {
        let input = Arc::new(replace_under_projections(&limit.input, rows)?);
        Ok(Some(LogicalPlan::Limit(Limit { skip, fetch: limit.fetch.clone(), input })))
    };
    let (rows, sort) = match under_projections(&limit.input) {
        LogicalPlan::Sort(sort) if sort.fetch.is_none() => (sort.input.as_ref(), Some(sort)),
        LogicalPlan::Sort(_) => return Ok(None),
        rows => (rows, None),
    };

    // Direct access returns just the page, so the LIMIT above it skips nothing.
    let order: Vec<SortExpr> = sort.map_or(Vec::new(), |sort| sort.expr.clone());
    let page = RankingRequest::new(Vec::new(), order, RowSelection::Page { skip, count });
    if skip >= MIN_DIRECT_OFFSET
        && let Some(page) = select_rows(rows, &all_columns(rows), page, rank_block)?
    {
        return limit_over(&page.in_order()?, None);
    }

    let Some(sort) = sort else { return Ok(None) };
    let Some(first_rows) = rank_sort(sort, skip.saturating_add(count), rank_block)? else { return Ok(None) };
    limit_over(&first_rows, limit.skip.clone())
}

/// Returns a plan with at least the first `count` rows of `sort`, in order.
pub fn rank_sort(sort: &Sort, count: u64, rank_block: RankBlock) -> Result<Option<LogicalPlan>> {
    let request = RankingRequest::new(Vec::new(), sort.expr.clone(), RowSelection::TopK { count, ties: Ties::Broken });
    let Some(ranked) = select_rows(&sort.input, &all_columns(&sort.input), request, rank_block)? else {
        return Ok(None);
    };
    if ranked.is_exact {
        return ranked.in_order().map(Some);
    }
    Ok(Some(LogicalPlan::Sort(Sort { input: Arc::new(ranked.without_marks()?), ..sort.clone() })))
}

/// Returns `plan`, which is the DISTINCT ON `node`, over a block that selects the first row for each of its keys.
pub fn rank_distinct_on(plan: &LogicalPlan, node: &DistinctOn, rank_block: RankBlock) -> Result<Option<LogicalPlan>> {
    let (partition, order) = (node.on_expr.clone(), node.sort_expr.clone().unwrap_or_default());
    let request = RankingRequest::new(partition, order, RowSelection::TopK { count: 1, ties: Ties::Broken });
    let needed = read_by(request.exprs().chain(&node.select_expr), node.input.schema())?;
    let Some(ranked) = select_rows(&node.input, &needed, request, rank_block)? else { return Ok(None) };
    let rows = ranked.without_marks()?;
    map_inputs(plan.clone(), &mut |_| Ok(rows.clone())).map(Some)
}
