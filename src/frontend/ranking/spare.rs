//! A LIMIT on groups that are sorted by their keys.
//!
//! **Idea.** Which groups come first does not depend on their aggregates. So find those keys, and list only their rows.

use std::sync::Arc;

use datafusion::logical_expr::{
    Aggregate, Expr, Limit, LogicalPlan, LogicalPlanBuilder, Operator, Sort, SortExpr, binary_expr,
};
use datafusion_common::{Result, TableReference};
use itertools::Itertools;

use super::rows::read_by;
use super::sorted::{bounds, replace_under_projections, under_projections};
use crate::frontend::normalize::exists;
use crate::logical::has_call;
use crate::logical::{columns_of, filter, inline, is_repeatable, project};

/// `limit` over just the groups that it keeps, if the aggregate under it `lists_rows`.
pub fn spare_groups(
    limit: &Limit,
    lists_rows: &mut dyn FnMut(&LogicalPlan) -> Result<bool>,
) -> Result<Option<LogicalPlan>> {
    let (Some(_), LogicalPlan::Sort(sort)) =
        (bounds(limit).filter(|(_, count)| *count < u64::MAX), under_projections(&limit.input))
    else {
        return Ok(None);
    };
    let groups = under_projections(&sort.input);
    let LogicalPlan::Aggregate(node) = groups else { return Ok(None) };
    let (order, keys) =
        (in_terms_of(groups, &sort.input, sort.expr.clone())?, node.group_expr.iter().unique().cloned().collect_vec());
    let is_plain = |expr: &Expr| !expr.is_volatile() && !has_call(expr) && !matches!(expr, Expr::GroupingSet(_));
    if keys.is_empty()
        || node.aggr_expr.is_empty()
        || sort.fetch.is_some()
        || !keys.iter().chain(order.iter().map(|key| &key.expr)).all(is_plain)
        || read_by(order.iter().map(|key| &key.expr), groups.schema())?.iter().any(|&place| place >= keys.len())
        || !is_repeatable(&node.input)
        || !lists_rows(groups)?
    {
        return Ok(None);
    }
    let all = LogicalPlan::Aggregate(Aggregate::try_new(Arc::clone(&node.input), keys.clone(), Vec::new())?);
    let columns =
        columns_of(all.schema()).into_iter().enumerate().map(|(number, key)| key.alias(format!("key {number}")));
    let sorted = LogicalPlan::Sort(Sort { expr: order, input: Arc::new(all), fetch: None });
    let first = project(LogicalPlan::Limit(Limit { input: Arc::new(sorted), ..limit.clone() }), columns)?;
    let first = LogicalPlanBuilder::new(first).alias(TableReference::bare("first groups"))?.build()?;
    let same = keys
        .into_iter()
        .zip(columns_of(first.schema()))
        .map(|(own, kept)| binary_expr(own.unalias(), Operator::IsNotDistinctFrom, kept));
    let rows = filter(node.input.as_ref().clone(), [exists(node.input.schema(), first.clone(), same.collect())?])?;

    let groups =
        LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(rows), node.group_expr.clone(), node.aggr_expr.clone())?);
    let sorted =
        LogicalPlan::Sort(Sort { input: Arc::new(replace_under_projections(&sort.input, &groups)?), ..sort.clone() });
    let input = Arc::new(replace_under_projections(&limit.input, &sorted)?);
    Ok(Some(LogicalPlan::Limit(Limit { skip: None, fetch: limit.fetch.clone(), input })))
}

/// `order`, which reads `plan`, in terms of `groups`, which is under its projections.
fn in_terms_of(groups: &LogicalPlan, mut plan: &LogicalPlan, mut order: Vec<SortExpr>) -> Result<Vec<SortExpr>> {
    while !std::ptr::eq(plan, groups) {
        let columns = match plan {
            LogicalPlan::Projection(node) => node.expr.iter().map(|expr| expr.clone().unalias()).collect(),
            _ => columns_of(plan.inputs()[0].schema()),
        };
        order = order
            .iter()
            .map(|key| inline(&key.expr, plan.schema(), &columns).map(|expr| key.with_expr(expr)))
            .try_collect()?;
        plan = plan.inputs()[0];
    }
    Ok(order)
}
