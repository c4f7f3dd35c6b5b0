//! Ranks for ROW_NUMBER, RANK and DENSE_RANK, where a filter such as `rank <= 3` keeps only the first few rows of each
//! partition.

use std::ops::Range;
use std::sync::Arc;

use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{Expr, ExprSchemable, JoinType, LogicalPlan, Window, lit};
use datafusion_common::tree_node::Transformed;
use datafusion_common::{Column, Result};

use super::RankBlock;
use super::bounds::{RowBound, constant_bound, solve_for_constant};
use super::rows::{ColumnSet, all_columns, read_by, select_rows};
use crate::faq::{RowSelection, Ties};
use crate::frontend::lowering::RankingRequest;
use crate::logical::{
    any_node_with_subqueries, columns_of, conjuncts, filter, map_inputs, named_as, project, with_fresh_schema,
};

/// Returns the only function of `window` and its way with ties, if that function is ROW_NUMBER, RANK or DENSE_RANK.
fn ranking_function(window: &Window) -> Option<(Box<WindowFunction>, Ties)> {
    let [call] = &window.window_expr[..] else { return None };
    let Expr::WindowFunction(call) = call.clone().unalias_nested().data else { return None };
    let ties = match call.fun.name() {
        "row_number" => Ties::Broken,
        "rank" => Ties::Shared,
        "dense_rank" => Ties::Dense,
        _ => return None,
    };
    Some((call, ties))
}

/// Copies each constant bound on a rank to a filter right above its window. The original condition stays where it is.
pub fn push_down_rank_bounds(plan: LogicalPlan) -> Result<LogicalPlan> {
    let ranks = |node: &LogicalPlan| matches!(node, LogicalPlan::Window(window) if ranking_function(window).is_some());
    if !any_node_with_subqueries(&plan, &ranks) {
        return Ok(plan);
    }
    let pushed = plan.transform_down_with_subqueries(|mut node| {
        let Some((condition, filtered_inputs)) = condition_of(&node) else { return Ok(Transformed::no(node)) };
        for (column, max_rank) in conjuncts(condition).iter().filter_map(constant_bound) {
            let mut numbers = 0..;
            node = map_inputs(node, &mut |input| match numbers.next() {
                Some(number) if filtered_inputs.contains(&number) => push_bound(input, column, max_rank),
                _ => Ok(input),
            })?;
        }
        Ok(Transformed::yes(node))
    });
    Ok(pushed?.data)
}

/// Returns the condition of a filter or a join, and the numbers of the inputs whose rows it drops. A filter that is right
/// above a window is already in its place, and is left out.
fn condition_of(node: &LogicalPlan) -> Option<(Expr, Range<usize>)> {
    match node {
        LogicalPlan::Filter(rows) if !matches!(*rows.input, LogicalPlan::Window(_)) => {
            Some((rows.predicate.clone(), 0..1))
        }
        LogicalPlan::Join(join) => {
            // An ON does not drop the rows of a side that the join keeps.
            let sides = match join.join_type {
                JoinType::Inner => 0..2,
                JoinType::Left => 1..2,
                JoinType::Right => 0..1,
                _ => return None,
            };
            Some((join.filter.clone()?, sides))
        }
        _ => None,
    }
}

/// Returns `plan`, whose rows are needed only where `column` is at most `max_rank`, with that filter above the window
/// that computes the column.
#[recursive::recursive]
fn push_bound(plan: LogicalPlan, column: &Column, mut max_rank: f64) -> Result<LogicalPlan> {
    let Some(index) = plan.schema().maybe_index_of_column(column) else { return Ok(plan) };
    let is_ranked = |node: &LogicalPlan| {
        matches!(node, LogicalPlan::Window(window)
            if ranking_function(window).is_some() && index == window.input.schema().fields().len())
    };
    let bound = Expr::Column(column.clone()).lt_eq(lit(max_rank as u64));
    let below = match &plan {
        _ if is_ranked(&plan) => return filter(plan, [bound]),
        // A second filter under this one would have this one's bounds pushed down again, without end.
        LogicalPlan::Filter(node) if is_ranked(&node.input) => {
            return filter(node.input.as_ref().clone(), [node.predicate.clone(), bound]);
        }
        LogicalPlan::Projection(node) => {
            let value = node.expr[index].clone().unalias_nested().data;
            let Some((operand, limit)) = solve_for_constant(&value, max_rank) else { return Ok(plan) };
            max_rank = limit;
            Some(operand.clone())
        }
        LogicalPlan::SubqueryAlias(node) => Some(node.input.schema().qualified_field(index).into()),
        LogicalPlan::Filter(_) => Some(column.clone()),
        LogicalPlan::Sort(sort) if sort.fetch.is_none() => Some(column.clone()),
        LogicalPlan::Join(join) if join.join_type == JoinType::Inner || join.join_type.is_outer() => {
            Some(column.clone())
        }
        _ => None,
    };
    let Some(below) = below else { return Ok(plan) };
    map_inputs(plan, &mut |input| push_bound(input, &below, max_rank))
}

/// Whether `plan` only drops rows, or computes and names columns.
fn is_plain(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Filter(_))
}

/// Returns `plan` over a ranked block, if only projections and filters lie between it and a window whose rank they
/// bound.
pub fn rank_filtered_window(plan: &LogicalPlan, rank_block: RankBlock) -> Result<Option<LogicalPlan>> {
    let mut below = plan;
    while is_plain(below) {
        below = below.inputs()[0];
    }
    if !is_plain(plan) || !matches!(below, LogicalPlan::Window(_)) {
        return Ok(None);
    }
    down_to_window(plan, all_columns(plan), Vec::new(), rank_block)
}

/// Goes down to the window. It tracks which columns of `plan` are `needed`, so that the block need not return the others,
/// and the `bounds` that the filters above put on them.
#[recursive::recursive]
fn down_to_window(
    plan: &LogicalPlan,
    mut needed: ColumnSet,
    mut bounds: Vec<RowBound>,
    rank_block: RankBlock,
) -> Result<Option<LogicalPlan>> {
    // Express both in terms of the input.
    let (input, mut conditions) = (plan.inputs()[0], Vec::new());
    if let LogicalPlan::Filter(node) = plan {
        needed.extend(read_by([&node.predicate], input.schema())?);
        conditions = conjuncts(node.predicate.clone());
        bounds.extend(conditions.iter().flat_map(RowBound::all_in));
    } else {
        let columns = match plan {
            LogicalPlan::Projection(node) => node.expr.iter().map(|expr| expr.clone().unalias()).collect(),
            _ => columns_of(input.schema()),
        };
        needed = read_by(needed.iter().map(|&index| &columns[index]), input.schema())?;
        for bound in std::mem::take(&mut bounds) {
            bounds.extend(bound.inlined(plan.schema(), &columns)?);
        }
    }

    let ranked = match input {
        LogicalPlan::Window(window) => rank_bounded_window(window, &conditions, bounds, needed, rank_block)?,
        _ => down_to_window(input, needed, bounds, rank_block)?,
    };
    let Some(ranked) = ranked else { return Ok(None) };
    with_fresh_schema(map_inputs(plan.clone(), &mut |_| Ok(ranked.clone()))?).map(Some)
}

/// Replaces `window` by a ranked block, if the `conditions` right above it or the `bounds` from further up limit its rank.
fn rank_bounded_window(
    window: &Window,
    conditions: &[Expr],
    bounds: Vec<RowBound>,
    needed: ColumnSet,
    rank_block: RankBlock,
) -> Result<Option<LogicalPlan>> {
    let Some(rank) = window.schema.columns().pop() else { return Ok(None) };
    let constants = conditions.iter().filter_map(constant_bound).filter(|(column, _)| **column == rank);
    let count = constants.map(|(_, max_rank)| max_rank as u64).min();
    let size = bounds.into_iter().find(|bound| bound.column == rank && !bound.limit.column_refs().contains(&rank));

    // If the block cannot evaluate the size, a constant bound may still serve alone.
    if let Some(size) = size
        && let Some(ranked) =
            rank_window(window, count.unwrap_or(u64::MAX), Some(size.limit), needed.clone(), rank_block)?
    {
        return Ok(Some(ranked));
    }
    let Some(count) = count else { return Ok(None) };
    rank_window(window, count, None, needed, rank_block)
}

/// Replaces `window` by a block that selects the rows with a rank up to `count` and to their `size`, and returns that rank
/// as their place.
fn rank_window(
    window: &Window,
    count: u64,
    size: Option<Expr>,
    mut needed: ColumnSet,
    rank_block: RankBlock,
) -> Result<Option<LogicalPlan>> {
    let (Some((call, ties)), schema) = (ranking_function(window), window.input.schema()) else { return Ok(None) };
    let selection = RowSelection::TopK { count, ties };
    let request =
        RankingRequest { size, ..RankingRequest::new(call.params.partition_by, call.params.order_by, selection) };
    needed.remove(&schema.fields().len());

    // If floats are added, the block's order is not exact. The window then stays above it, and needs its own columns.
    if request.order.iter().any(|key| key.expr.get_type(schema).is_ok_and(|data_type| data_type.is_floating())) {
        needed.extend(read_by(request.exprs(), schema)?);
    }
    let Some(ranked) = select_rows(&window.input, &needed, request, rank_block)? else { return Ok(None) };
    if !ranked.is_exact {
        let rows = Arc::new(ranked.without_marks()?);
        return Ok(Some(LogicalPlan::Window(Window::try_new(window.window_expr.clone(), rows)?)));
    }
    let columns = named_as(columns_of(ranked.plan.schema()), &window.schema);
    project(ranked.plan, columns).map(Some)
}
