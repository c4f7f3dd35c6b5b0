//! Ranks for ROW_NUMBER, RANK and DENSE_RANK, where a filter such as `rank <= 3` keeps only the first few rows of each
//! partition.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, JoinType, LogicalPlan, Operator, Window, lit};
use datafusion_common::tree_node::Transformed;
use datafusion_common::{Column, Result, ScalarValue};

use super::RankBlock;
use super::rows::{ColumnSet, all_columns, read_by, select_rows};
use crate::faq::{RowSelection, Ties};
use crate::frontend::lowering::RankingRequest;
use crate::logical::{
    any_node_with_subqueries, columns_of, conjuncts, constant, filter, map_inputs, named_as, project, with_fresh_schema,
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

/// If `condition` is false wherever some column is above a whole number, returns that column and the number. For
/// example, `rank < 4` and `rank IN (1, 3)` both give 3.
fn upper_bound(condition: &Expr) -> Option<(&Column, u64)> {
    let (value, limits, is_strict) = match condition {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::Lt | Operator::LtEq | Operator::Eq if left.any_column_refs() => {
                (left, vec![&**right], *op == Operator::Lt)
            }
            Operator::Gt | Operator::GtEq | Operator::Eq => (right, vec![&**left], *op == Operator::Gt),
            _ => return None,
        },
        Expr::Between(range) if !range.negated => (&range.expr, vec![&*range.high], false),
        Expr::InList(test) if !test.negated => (&test.expr, test.list.iter().collect(), false),
        _ => return None,
    };
    let value = match value.as_ref() {
        Expr::Cast(cast) if cast.field.data_type().is_numeric() => &cast.expr,
        value => value,
    };
    let max_rank = |limit: &Expr| match constant(limit, &DataType::Float64)? {
        ScalarValue::Float64(Some(limit)) if limit < 1e15 => {
            Some(if is_strict { limit.ceil() - 1.0 } else { limit } as u64)
        }
        _ => None,
    };
    Some((value.try_as_col()?, limits.into_iter().map(max_rank).collect::<Option<Vec<_>>>()?.into_iter().max()?))
}

/// Copies each upper bound on a rank to a filter right above its window. The original condition stays where it is.
pub fn push_down_rank_bounds(plan: LogicalPlan) -> Result<LogicalPlan> {
    if !any_node_with_subqueries(
        &plan,
        &|node| matches!(node, LogicalPlan::Window(window) if ranking_function(window).is_some()),
    ) {
        return Ok(plan);
    }
    let sunk = plan.transform_down_with_subqueries(|mut node| {
        // An ON does not drop the rows of a side that the join keeps.
        let (condition, sides) = match &node {
            LogicalPlan::Filter(rows) if !matches!(*rows.input, LogicalPlan::Window(_)) => {
                (Some(&rows.predicate), 0..1)
            }
            LogicalPlan::Join(join) => match join.join_type {
                JoinType::Inner => (join.filter.as_ref(), 0..2),
                JoinType::Left => (join.filter.as_ref(), 1..2),
                JoinType::Right => (join.filter.as_ref(), 0..1),
                _ => (None, 0..0),
            },
            _ => (None, 0..0),
        };
        for (column, max_rank) in condition.cloned().map_or(Vec::new(), conjuncts).iter().filter_map(upper_bound) {
            let mut numbers = 0..;
            node = map_inputs(node, &mut |input| match numbers.next() {
                Some(side) if sides.contains(&side) => push_bound(input, column, max_rank),
                _ => Ok(input),
            })?;
        }
        Ok(Transformed::yes(node))
    });
    Ok(sunk?.data)
}

/// Returns `plan`, whose rows are needed only where `column` is at most `max_rank`, with that filter above the window
/// that computes the column.
#[recursive::recursive]
fn push_bound(plan: LogicalPlan, column: &Column, max_rank: u64) -> Result<LogicalPlan> {
    let Some(index) = plan.schema().maybe_index_of_column(column) else { return Ok(plan) };
    let below = match &plan {
        LogicalPlan::Window(window)
            if ranking_function(window).is_some() && index == window.input.schema().fields().len() =>
        {
            return filter(plan, [Expr::Column(column.clone()).lt_eq(lit(max_rank))]);
        }
        LogicalPlan::Projection(node) => node.expr[index].clone().unalias_nested().data.try_as_col().cloned(),
        LogicalPlan::SubqueryAlias(node) => Some(node.input.schema().qualified_field(index).into()),
        LogicalPlan::Filter(_) => Some(column.clone()),
        LogicalPlan::Sort(sort) if sort.fetch.is_none() => Some(column.clone()),
        LogicalPlan::Join(join) if join.join_type == JoinType::Inner || join.join_type.is_outer() => {
            Some(column.clone())
        }
        _ => None,
    };
    below.map_or(Ok(plan.clone()), |below| map_inputs(plan, &mut |input| push_bound(input, &below, max_rank)))
}

/// Whether `plan` only drops rows, or computes and names columns.
fn is_plain(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Filter(_))
}

/// Returns `plan` over a ranked block, if only projections and filters lie between it and a window whose rank they
/// bound.
pub fn rank_filtered_window(plan: &LogicalPlan, rank_block: RankBlock) -> Result<Option<LogicalPlan>> {
    match std::iter::successors(Some(plan), |node| is_plain(node).then(|| node.inputs()[0])).last() {
        Some(LogicalPlan::Window(_)) if is_plain(plan) => down_to_window(plan, all_columns(plan), rank_block),
        _ => Ok(None),
    }
}

/// Goes down to the window, and tracks which columns are `needed`, so that the block need not return the others.
#[recursive::recursive]
fn down_to_window(plan: &LogicalPlan, mut needed: ColumnSet, rank_block: RankBlock) -> Result<Option<LogicalPlan>> {
    let input = plan.inputs()[0];
    match plan {
        LogicalPlan::Projection(node) => {
            needed = read_by(needed.iter().map(|&index| &node.expr[index]), input.schema())?
        }
        LogicalPlan::Filter(node) => needed.extend(read_by([&node.predicate], input.schema())?),
        _ => {}
    }
    let ranked = match (plan, input) {
        (LogicalPlan::Filter(node), LogicalPlan::Window(window)) => {
            let (conditions, index) = (conjuncts(node.predicate.clone()), input.schema().columns().pop());
            let bounds =
                conditions.iter().filter_map(upper_bound).filter(|(column, _)| Some(*column) == index.as_ref());
            bounds
                .map(|(_, max_rank)| max_rank)
                .min()
                .map(|count| rank_window(window, count, needed, rank_block))
                .transpose()?
                .flatten()
        }
        (_, LogicalPlan::Window(_)) => None,
        _ => down_to_window(input, needed, rank_block)?,
    };
    ranked.map(|ranked| with_fresh_schema(map_inputs(plan.clone(), &mut |_| Ok(ranked.clone()))?)).transpose()
}

/// Replaces `window` by a block that selects the rows with a rank up to `count`, and returns that rank as their place.
fn rank_window(
    window: &Window,
    count: u64,
    mut needed: ColumnSet,
    rank_block: RankBlock,
) -> Result<Option<LogicalPlan>> {
    let (Some((call, ties)), schema) = (ranking_function(window), window.input.schema()) else { return Ok(None) };
    let request = RankingRequest {
        partition: call.params.partition_by,
        order: call.params.order_by,
        selection: RowSelection::TopK { count, ties },
    };
    needed.remove(&schema.fields().len());

    // If floats are added, the block's order is not exact. The window then stays above it, and needs its own columns.
    if request.order.iter().any(|key| key.expr.get_type(schema).is_ok_and(|data_type| data_type.is_floating())) {
        needed.extend(read_by(request.exprs(), schema)?);
    }
    let Some(ranked) = select_rows(&window.input, &needed, request, rank_block)? else { return Ok(None) };
    if !ranked.is_exact {
        return Ok(Some(LogicalPlan::Window(Window::try_new(
            window.window_expr.clone(),
            Arc::new(ranked.without_marks()?),
        )?)));
    }
    let columns = named_as(columns_of(ranked.plan.schema()), &window.schema);
    project(ranked.plan, columns).map(Some)
}
