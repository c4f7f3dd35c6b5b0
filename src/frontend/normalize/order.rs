//! Keeps the order of a derived table, CTE or view wherever it can be seen.
//!
//! SQL does not promise that an inner ORDER BY has any effect, but people rely on it, and PostgreSQL keeps it. The
//! order can be seen in five places:
//!
//! - in the rows that the statement returns or copies;
//! - by a LIMIT or an OFFSET;
//! - by an aggregate such as `array_agg`;
//! - by a window such as `row_number() OVER ()`;
//! - by a DISTINCT ON that has no ORDER BY of its own.
//!
//! Neither DataFusion's parallel operators nor ours keep the order of their input. So the sort keys are carried up as
//! extra columns, and the sort is done where it is seen. A sort that nothing can see is dropped.

use std::sync::Arc;

use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{
    Aggregate, Distinct, DistinctOn, Expr, Limit, LogicalPlan, LogicalPlanBuilder, Sort, SortExpr, Window,
    WindowFrameUnits, WindowFunctionDefinition,
};
use datafusion_common::tree_node::Transformed;
use datafusion_common::{DFSchema, Result};

use super::hoist::hoist_from_window;
use crate::logical::{columns_of, filter, map_inputs, node_has_call, project, rewrite_expressions};

/// The aggregates whose value depends on the order of their rows.
const ORDERED_AGGREGATES: [&str; 5] = ["array_agg", "string_agg", "first_value", "last_value", "nth_value"];
/// The window functions that tell rows apart only by the window's own ORDER BY. With none, all the rows are peers.
const PEER_RANKINGS: [&str; 4] = ["rank", "dense_rank", "percent_rank", "cume_dist"];

/// Keeps the order of the inputs of `node` if the node can see it, and drops that order if nothing above can.
pub fn settle_order(node: LogicalPlan) -> Result<LogicalPlan> {
    if !node.inputs().into_iter().any(is_sorted) {
        return Ok(node);
    }
    match node {
        LogicalPlan::Aggregate(aggregate) if aggregate.aggr_expr.iter().any(aggregate_needs_order) => {
            aggregate_in_order(aggregate)
        }
        LogicalPlan::Window(window) => window_in_order(window),
        LogicalPlan::Distinct(Distinct::On(node)) if node.sort_expr.is_none() => distinct_on_in_order(node),
        LogicalPlan::Aggregate(_)
        | LogicalPlan::Join(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Distinct(Distinct::All(_)) => map_inputs(node, &mut without_order),
        LogicalPlan::Limit(_) | LogicalPlan::Copy(_) => map_inputs(node, &mut in_order),
        other => Ok(other),
    }
}

/// Returns the input of `node`, if the node passes the order of that input on.
fn ordered_input(node: &LogicalPlan) -> Option<&LogicalPlan> {
    match node {
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Limit(_) => {
            node.inputs().pop()
        }
        _ => None,
    }
}

/// Yields `plan`, and then each node below it whose order reaches `plan`.
fn descent(plan: &LogicalPlan) -> impl Iterator<Item = &LogicalPlan> {
    std::iter::successors(Some(plan), |node| ordered_input(node))
}

/// Returns the keys by which `node` itself sorts its rows, if it does.
fn own_order(node: &LogicalPlan) -> Option<&[SortExpr]> {
    match node {
        LogicalPlan::Sort(sort) if sort.fetch.is_none() => Some(&sort.expr),
        // The first keys are the ON expressions. No two output rows agree on those, so the other keys decide nothing.
        LogicalPlan::Distinct(Distinct::On(DistinctOn { on_expr, sort_expr: Some(keys), .. })) => {
            keys.get(..on_expr.len())
        }
        _ => None,
    }
}

/// Returns whether the rows of `plan` have an order, from an ORDER BY in it or below it.
pub fn is_sorted(plan: &LogicalPlan) -> bool {
    descent(plan).any(|node| own_order(node).is_some())
}

/// Removes the sort that gives `plan` its order. A sort that decides which rows there are, under LIMIT or in DISTINCT
/// ON, stays.
#[recursive::recursive]
pub fn without_order(plan: LogicalPlan) -> Result<LogicalPlan> {
    match plan {
        LogicalPlan::Sort(Sort { input, fetch: None, .. }) => Ok(Arc::unwrap_or_clone(input)),
        LogicalPlan::Limit(_) | LogicalPlan::Distinct(_) => Ok(plan),
        _ if is_sorted(&plan) => map_inputs(plan, &mut without_order),
        _ => Ok(plan),
    }
}

/// Makes sure that a sorted `plan` yields its rows in order. If there is a filter or a subquery above the sort, which
/// may reorder rows, the sort moves to the top.
pub fn in_order(plan: LogicalPlan) -> Result<LogicalPlan> {
    let may_reorder = |node: &LogicalPlan| {
        matches!(node, LogicalPlan::Filter(_)) || ordered_input(node).is_some() && node_has_call(node)
    };
    if !is_sorted(&plan) || !descent(&plan).any(may_reorder) {
        return Ok(plan);
    }
    let (rows, keys) = with_sort_keys(&plan)?;
    project(sorted(rows, keys), columns_of(plan.schema()))
}

fn sorted(rows: LogicalPlan, keys: Vec<SortExpr>) -> LogicalPlan {
    LogicalPlan::Sort(Sort { expr: keys, input: Arc::new(rows), fetch: None })
}

/// Returns the rows of a sorted `plan` in any order, with one more column for each sort key. Also returns the keys that
/// sort by those columns.
#[recursive::recursive]
pub fn with_sort_keys(plan: &LogicalPlan) -> Result<(LogicalPlan, Vec<SortExpr>)> {
    let (input, keys) = match (own_order(plan), ordered_input(plan)) {
        (Some(keys), _) => (plan.inputs()[0].clone(), keys.to_vec()),
        (_, Some(input)) => with_sort_keys(input)?,
        _ => return Ok((plan.clone(), Vec::new())),
    };
    let values = key_values(&keys, plan.schema());
    let rows = match plan {
        LogicalPlan::Sort(sort) => project(input, columns_of(sort.input.schema()).into_iter().chain(values))?,
        LogicalPlan::Distinct(Distinct::On(node)) => distinct_on(node, input, values, node.sort_expr.clone())?,
        LogicalPlan::Projection(node) => project(input, node.expr.iter().cloned().chain(values))?,
        LogicalPlan::Filter(node) => filter(input, [node.predicate.clone()])?,
        LogicalPlan::SubqueryAlias(node) => LogicalPlanBuilder::new(input).alias(node.alias.clone())?.build()?,
        LogicalPlan::Limit(node) => {
            LogicalPlan::Limit(Limit { input: sorted(input, keys.clone()).into(), ..node.clone() })
        }
        _ => input,
    };
    let keys = on_last_columns(&keys, rows.schema());
    Ok((rows, keys))
}

/// Returns the expression of each of `keys`, under a name that `schema` does not have.
fn key_values(keys: &[SortExpr], schema: &DFSchema) -> Vec<Expr> {
    let value = |(index, key): (usize, &SortExpr)| {
        let mut name = format!("sort key {}", index + 1);
        while schema.has_column_with_unqualified_name(&name) {
            name.push('\'');
        }
        key.expr.clone().unalias().alias(name)
    };
    keys.iter().enumerate().map(value).collect()
}

/// Returns keys with the directions of `keys`, which sort by the last columns of `schema`.
fn on_last_columns(keys: &[SortExpr], schema: &DFSchema) -> Vec<SortExpr> {
    let columns = columns_of(schema).split_off(schema.fields().len() - keys.len());
    keys.iter().zip(columns).map(|(key, column)| key.with_expr(column)).collect()
}

/// Returns `node` over another `input`, with some `extra` output columns and the given `order`.
fn distinct_on(
    node: &DistinctOn,
    input: LogicalPlan,
    extra: Vec<Expr>,
    order: Option<Vec<SortExpr>>,
) -> Result<LogicalPlan> {
    let outputs = [node.select_expr.clone(), extra].concat();
    let wider = DistinctOn::try_new(node.on_expr.clone(), outputs, None, input.into())?;
    Ok(LogicalPlan::Distinct(Distinct::On(DistinctOn { sort_expr: order, ..wider })))
}

/// Makes a DISTINCT ON with no ORDER BY keep the first of each group in the order of its input, and pass that order on.
fn distinct_on_in_order(node: DistinctOn) -> Result<LogicalPlan> {
    let (rows, keys) = with_sort_keys(&node.input)?;
    let order = node.on_expr.iter().map(|expr| expr.clone().sort(true, false)).chain(keys.clone()).collect();
    let firsts = distinct_on(&node, rows, key_values(&keys, &node.schema), Some(order))?;
    let keys = on_last_columns(&keys, firsts.schema());
    project(sorted(firsts, keys), columns_of(&node.schema))
}

/// Returns whether `expr` is an aggregate that depends on the order of its rows, and has no ORDER BY of its own.
fn aggregate_needs_order(expr: &Expr) -> bool {
    matches!(expr.clone().unalias(), Expr::AggregateFunction(call)
        if ORDERED_AGGREGATES.contains(&call.func.name()) && call.params.order_by.is_empty() && !call.params.distinct)
}

/// Gives the order of the input to each aggregate that depends on it.
fn aggregate_in_order(aggregate: Aggregate) -> Result<LogicalPlan> {
    let (rows, keys) = with_sort_keys(&aggregate.input)?;
    let node = map_inputs(LogicalPlan::Aggregate(aggregate), &mut |_| Ok(rows.clone()))?;
    let ordered = rewrite_expressions(node, &mut |expr, _| {
        if !aggregate_needs_order(&expr) {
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

/// Returns whether `call` depends on the order of its rows, and has no ORDER BY of its own.
fn window_needs_order(call: &WindowFunction) -> bool {
    let frame = &call.params.window_frame;
    let depends_on_order = match &call.fun {
        WindowFunctionDefinition::WindowUDF(function) => !PEER_RANKINGS.contains(&function.name()),
        WindowFunctionDefinition::AggregateUDF(function) => {
            let is_whole_partition = frame.start_bound.is_unbounded() && frame.end_bound.is_unbounded();
            !is_whole_partition || ORDERED_AGGREGATES.contains(&function.name())
        }
    };
    // A frame of ROWS, which is the default without an ORDER BY, means the same once an order is added.
    depends_on_order && call.params.order_by.is_empty() && frame.units == WindowFrameUnits::Rows
}

/// Gives the order of the input to each window call that depends on it. If no call partitions or sorts the rows, the
/// window also passes that order on.
fn window_in_order(window: Window) -> Result<LogicalPlan> {
    let (mut rows, keys) = with_sort_keys(&window.input)?;
    let names = &window.schema.fields()[window.input.schema().fields().len()..];
    let (mut ordered, mut others, mut passes_order) = (Vec::new(), Vec::new(), true);
    for (expr, field) in window.window_expr.iter().zip(names) {
        let mut expr = expr.clone().unalias();
        let mut calls = &mut others;
        if let Expr::WindowFunction(call) = &mut expr {
            passes_order &= call.params.partition_by.is_empty() && call.params.order_by.is_empty();
            if window_needs_order(call) {
                call.params.order_by.clone_from(&keys);
                calls = &mut ordered;
            }
        }
        calls.push(expr.alias(field.name()));
    }
    if ordered.is_empty() && !passes_order {
        return Ok(LogicalPlan::Window(window));
    }

    // All the calls of one window node must sort alike, so the two kinds of call get a node each.
    for calls in [others, ordered] {
        if !calls.is_empty() {
            rows = hoist_from_window(Window::try_new(calls, rows.into())?)?;
        }
    }
    project(if passes_order { sorted(rows, keys) } else { rows }, columns_of(&window.schema))
}
