//! ORDER BY, LIMIT, OFFSET and DISTINCT ON.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::logical_expr::{DistinctOn, Expr, Limit, LogicalPlan, Sort, SortExpr};
use datafusion_common::{Result, ScalarValue};

use super::Lower;
use super::rows::{all, pick, read_by};
use crate::faq::Ties;
use crate::frontend::lowering::{Take, Wanted};
use crate::logical::{constant, map_inputs, with_fresh_schema};

/// Fewer rows are simply walked past, which works in any order and needs no widening.
const FEWEST_JUMPED: u64 = 32;

/// The rows that `limit` skips and keeps, if those are constants.
pub fn bounds(limit: &Limit) -> Option<(u64, u64)> {
    let bound =
        |given: &Option<Box<Expr>>, unbounded| match given.as_deref().map(|given| constant(given, &DataType::Int64)) {
            None | Some(Some(ScalarValue::Int64(None))) => Some(unbounded),
            Some(Some(ScalarValue::Int64(Some(rows)))) => u64::try_from(rows).ok(),
            _ => None,
        };
    bound(&limit.skip, 0).zip(bound(&limit.fetch, u64::MAX))
}

/// The first node from `plan` down that does more than compute and name columns.
pub fn under_projections(mut plan: &LogicalPlan) -> &LogicalPlan {
    while let LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) = plan {
        plan = plan.inputs()[0];
    }
    plan
}

/// `plan` with `new` in place of what is [`under_projections`].
#[recursive::recursive]
pub fn replace_under_projections(plan: &LogicalPlan, new: &LogicalPlan) -> Result<LogicalPlan> {
    match plan {
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => {
            with_fresh_schema(map_inputs(plan.clone(), &mut |input| replace_under_projections(&input, new))?)
        }
        _ => Ok(new.clone()),
    }
}

pub fn limited(limit: &Limit, lower: Lower) -> Result<Option<LogicalPlan>> {
    let Some((skip, count @ 1..)) = bounds(limit) else { return Ok(None) };
    let over = |rows: &LogicalPlan, skip| {
        let input = Arc::new(replace_under_projections(&limit.input, rows)?);
        Ok(Some(LogicalPlan::Limit(Limit { skip, fetch: limit.fetch.clone(), input })))
    };
    let (rows, sort) = match under_projections(&limit.input) {
        LogicalPlan::Sort(sort) if sort.fetch.is_none() => (sort.input.as_ref(), Some(sort)),
        LogicalPlan::Sort(_) => return Ok(None),
        rows => (rows, None),
    };
    let order: Vec<SortExpr> = sort.map_or(Vec::new(), |sort| sort.expr.clone());
    let page = Wanted { partition: Vec::new(), order, take: Take::Page { skip, count } };
    if skip >= FEWEST_JUMPED
        && let Some(page) = pick(rows, &all(rows), page, lower)?
    {
        return over(&page.in_order()?, None);
    }
    match sort.map(|sort| sorted(sort, skip.saturating_add(count), lower)).transpose()?.flatten() {
        Some(first) => over(&first, limit.skip.clone()),
        None => Ok(None),
    }
}

/// At least the first `count` rows of `sort`.
pub fn sorted(sort: &Sort, count: u64, lower: Lower) -> Result<Option<LogicalPlan>> {
    let wanted =
        Wanted { partition: Vec::new(), order: sort.expr.clone(), take: Take::Best { count, ties: Ties::Broken } };
    let Some(ranked) = pick(&sort.input, &all(&sort.input), wanted, lower)? else { return Ok(None) };
    if ranked.is_exact {
        return ranked.in_order().map(Some);
    }
    Ok(Some(LogicalPlan::Sort(Sort { input: Arc::new(ranked.without_marks()?), ..sort.clone() })))
}

pub fn distinct_on(plan: &LogicalPlan, node: &DistinctOn, lower: Lower) -> Result<Option<LogicalPlan>> {
    let (partition, order) = (node.on_expr.clone(), node.sort_expr.clone().unwrap_or_default());
    let wanted = Wanted { partition, order, take: Take::Best { count: 1, ties: Ties::Broken } };
    let needed = read_by(wanted.exprs().chain(&node.select_expr), node.input.schema())?;
    let Some(ranked) = pick(&node.input, &needed, wanted, lower)? else { return Ok(None) };
    let rows = ranked.without_marks()?;
    map_inputs(plan.clone(), &mut |_| Ok(rows.clone())).map(Some)
}
