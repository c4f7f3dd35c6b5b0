//! The ORDER BY of a derived table, CTE or view.
//!
//! SQL promises nothing of it, but people count on it under LIMIT, in `array_agg`, and in the
//! result. For those the sort moves up to where it is seen. Where nothing can see it, it is dropped.

use std::sync::Arc;

use datafusion::logical_expr::{Aggregate, Distinct, Expr, Limit, LogicalPlan, LogicalPlanBuilder, Sort, SortExpr};
use datafusion_common::tree_node::Transformed;
use datafusion_common::{Column, Result};

use crate::logical::as_call;
use crate::logical::{columns_of, filter, map_inputs, node_contains, project, rewrite_expressions};

/// The aggregates whose value depends on the order of their rows.
const ORDERED_AGGREGATES: [&str; 5] = ["array_agg", "string_agg", "first_value", "last_value", "nth_value"];

/// `node`, with the order of its inputs kept if it sees that, and dropped if it cannot.
pub fn settle_order(node: LogicalPlan) -> Result<LogicalPlan> {
    if !node.inputs().into_iter().any(is_sorted) {
        return Ok(node);
    }
    match node {
        LogicalPlan::Aggregate(aggregate) if aggregate.aggr_expr.iter().any(wants_order) => {
            aggregate_in_order(aggregate)
        }
        LogicalPlan::Aggregate(_)
        | LogicalPlan::Join(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Distinct(Distinct::All(_)) => map_inputs(node, &mut without_order),
        LogicalPlan::Limit(_) | LogicalPlan::Copy(_) => map_inputs(node, &mut in_order),
        other => Ok(other),
    }
}

/// The input of a node that keeps the order of its rows.
fn ordered_input(node: &LogicalPlan) -> Option<&LogicalPlan> {
    match node {
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Limit(_) => {
            node.inputs().pop()
        }
        _ => None,
    }
}

/// The nodes from `plan` down that keep the order of their input, and the one below them.
fn descent(plan: &LogicalPlan) -> impl Iterator<Item = &LogicalPlan> {
    std::iter::successors(Some(plan), |node| ordered_input(node))
}

fn is_sorted(plan: &LogicalPlan) -> bool {
    descent(plan).any(|node| matches!(node, LogicalPlan::Sort(sort) if sort.fetch.is_none()))
}

#[recursive::recursive]
pub fn without_order(plan: LogicalPlan) -> Result<LogicalPlan> {
    match plan {
        LogicalPlan::Sort(Sort { input, fetch: None, .. }) => Ok(Arc::unwrap_or_clone(input)),
        LogicalPlan::Limit(_) => Ok(plan),
        _ if is_sorted(&plan) => map_inputs(plan, &mut without_order),
        _ => Ok(plan),
    }
}

/// `plan`, sorted last if it has a filter or a subquery above its sort, as those may run in any order.
pub fn in_order(plan: LogicalPlan) -> Result<LogicalPlan> {
    let shuffles = |node: &LogicalPlan| {
        matches!(node, LogicalPlan::Filter(_))
            || ordered_input(node).is_some() && node_contains(node, &|part| as_call(part).is_some())
    };
    if !is_sorted(&plan) || !descent(&plan).any(shuffles) {
        return Ok(plan);
    }
    let (rows, keys) = with_keys(&plan)?;
    project(sorted(rows, keys), columns_of(plan.schema()))
}

fn sorted(rows: LogicalPlan, keys: Vec<SortExpr>) -> LogicalPlan {
    LogicalPlan::Sort(Sort { expr: keys, input: Arc::new(rows), fetch: None })
}

/// The rows of a sorted plan in any order, with one more column for each key of the sort; and those keys.
#[recursive::recursive]
fn with_keys(plan: &LogicalPlan) -> Result<(LogicalPlan, Vec<SortExpr>)> {
    let (rows, keys) = match (plan, ordered_input(plan)) {
        (LogicalPlan::Sort(sort), _) => (sort.input.as_ref().clone(), sort.expr.clone()),
        (_, Some(input)) => with_keys(input)?,
        (_, None) => return Ok((plan.clone(), Vec::new())),
    };
    let name = |at: usize| format!("sort key {}", at + 1);
    let values = keys.iter().enumerate().map(|(at, key)| key.expr.clone().unalias().alias(name(at)));
    let rows = match plan {
        LogicalPlan::Sort(sort) => project(rows, columns_of(sort.input.schema()).into_iter().chain(values))?,
        LogicalPlan::Projection(node) => project(rows, node.expr.iter().cloned().chain(values))?,
        LogicalPlan::Filter(node) => filter(rows, [node.predicate.clone()])?,
        LogicalPlan::SubqueryAlias(node) => LogicalPlanBuilder::new(rows).alias(node.alias.clone())?.build()?,
        LogicalPlan::Limit(node) => {
            LogicalPlan::Limit(Limit { input: sorted(rows, keys.clone()).into(), ..node.clone() })
        }
        _ => rows,
    };
    let columns: Vec<Column> = rows.schema().columns().split_off(plan.schema().fields().len());
    Ok((rows, keys.iter().zip(columns).map(|(key, column)| key.with_expr(Expr::Column(column))).collect()))
}

fn wants_order(expr: &Expr) -> bool {
    matches!(expr.clone().unalias(), Expr::AggregateFunction(call)
        if ORDERED_AGGREGATES.contains(&call.func.name()) && call.params.order_by.is_empty() && !call.params.distinct)
}

fn aggregate_in_order(aggregate: Aggregate) -> Result<LogicalPlan> {
    let (rows, keys) = with_keys(&aggregate.input)?;
    let node = map_inputs(LogicalPlan::Aggregate(aggregate), &mut |_| Ok(rows.clone()))?;
    let ordered = rewrite_expressions(node, &mut |expr, _| {
        if !wants_order(&expr) {
            return Ok(Transformed::no(expr));
        }
        let mut expr = expr.unalias();
        if let Expr::AggregateFunction(call) = &mut expr {
            call.params.order_by.clone_from(&keys);
        }
        Ok(Transformed::yes(expr))
    });
    Ok(ordered?.data)
}
