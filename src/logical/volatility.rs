//! Tells whether a plan may give different rows when it runs again.

use datafusion::logical_expr::{Distinct, Expr, ExprSchemable, LogicalPlan};

use super::{MaterializedCteNode, any_node, as_call, is_correlated, is_work_table, node_contains};

/// Returns whether two runs of `plan` are sure to give the same rows, so that a rewrite may copy the plan.
#[recursive::recursive]
pub fn is_repeatable(plan: &LogicalPlan) -> bool {
    let has_varying_subquery =
        || node_contains(plan, &|part| as_call(part).is_some_and(|call| !is_repeatable(&call.subquery.plan)));
    MaterializedCteNode::of(plan).is_some()
        || !varies(plan) && !has_varying_subquery() && plan.inputs().into_iter().all(is_repeatable)
}

/// Returns whether the operator `node` may give other rows in a second run on the same input.
pub fn varies(node: &LogicalPlan) -> bool {
    match node {
        // A LIMIT without a bound is only a fence.
        LogicalPlan::Limit(limit) if limit.skip.is_none() && limit.fetch.is_none() => false,
        // These may break ties differently each time.
        LogicalPlan::Limit(_) | LogicalPlan::Window(_) | LogicalPlan::Distinct(Distinct::On(_)) => true,
        LogicalPlan::TableScan(_) => is_work_table(node),
        // A sum of floats depends on the order in which the threads finish, and so may many other aggregates.
        LogicalPlan::Aggregate(aggregate) if !aggregate.aggr_expr.is_empty() => {
            let is_deterministic = |expr: &Expr| match expr.clone().unalias() {
                Expr::AggregateFunction(call) => {
                    matches!(call.func.name(), "count" | "min" | "max" | "sum")
                        && !expr.get_type(aggregate.input.schema()).is_ok_and(|data_type| data_type.is_floating())
                }
                _ => false,
            };
            !aggregate.aggr_expr.iter().all(is_deterministic) || node_contains(node, &Expr::is_volatile_node)
        }
        _ => node_contains(node, &Expr::is_volatile_node),
    }
}

/// Returns whether `plan` or one of its subqueries calls a volatile function, such as `random()`.
pub fn is_volatile(plan: &LogicalPlan) -> bool {
    let is_volatile_part =
        |part: &Expr| part.is_volatile_node() || as_call(part).is_some_and(|call| is_volatile(&call.subquery.plan));
    any_node(plan, &|node| node_contains(node, &is_volatile_part))
}

/// Returns whether the subquery `plan` calls a volatile function in a correlated part. It must then run for each outer
/// row, even if two rows pass the same arguments.
pub fn is_volatile_per_row(plan: &LogicalPlan) -> bool {
    any_node(plan, &|node| node_contains(node, &Expr::is_volatile_node) && is_correlated(node))
}
