//! Makes a column of each key that adds or compares, below the sort, window or aggregate that is ordered by it.
//!
//! DataFusion bounds a key's values to see whether its input is sorted. On one such as `abs(a) > 3` that fails, and it
//! then refuses its own plan.

use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator, ident};
use datafusion_common::tree_node::{Transformed, TreeNode};
use itertools::Itertools;

use super::wrap::{LogicalRule, Rewritten, anywhere, rewrite_up};
use crate::logical::{columns_of, contains, map_inputs, project, rewrite_expressions};

/// After `rule`, which is the last of a pass.
pub fn compute_first(plan: LogicalPlan, rule: LogicalRule) -> Rewritten {
    rule(plan)?.transform_data(|plan| match anywhere(&plan, &|node| !computed_keys(node).is_empty()) {
        true => rewrite_up(plan, &mut with_keys_as_columns),
        false => Ok(Transformed::no(plan)),
    })
}

fn with_keys_as_columns(node: LogicalPlan) -> Rewritten {
    let keys = computed_keys(&node);
    if keys.is_empty() {
        return Ok(Transformed::no(node));
    }
    let (name, shown) = (|place: usize| format!("key {place}: {}", keys[place]), columns_of(node.schema()));
    let as_column = |part: Expr| {
        Ok(keys
            .iter()
            .position(|key| *key == part)
            .map_or(Transformed::no(part), |place| Transformed::yes(ident(name(place)))))
    };
    let node = rewrite_expressions(node, &mut |expr, _| expr.transform_down(as_column))?.data;
    let node = map_inputs(node, &mut |input| {
        let (own, added) = (columns_of(input.schema()), keys.iter().enumerate());
        project(input, own.into_iter().chain(added.map(|(place, key)| key.clone().alias(name(place)))))
    })?;
    project(node.recompute_schema()?, shown).map(Transformed::yes)
}

fn computed_keys(node: &LogicalPlan) -> Vec<Expr> {
    let mut keys = Vec::new();
    let calls = match node {
        LogicalPlan::Sort(sort) => {
            keys.extend(sort.expr.iter().map(|key| &key.expr));
            &[][..]
        }
        LogicalPlan::Window(window) => &window.window_expr,
        LogicalPlan::Aggregate(aggregate) => &aggregate.aggr_expr,
        _ => &[],
    };
    for mut call in calls {
        while let Expr::Alias(alias) = call {
            call = &alias.expr;
        }
        match call {
            Expr::AggregateFunction(call) => keys.extend(call.params.order_by.iter().map(|key| &key.expr)),
            Expr::WindowFunction(call) => {
                keys.extend(call.params.partition_by.iter().chain(call.params.order_by.iter().map(|key| &key.expr)));
            }
            _ => {}
        }
    }
    keys.into_iter().filter(|key| contains(key, &is_bounded) && !key.is_volatile()).unique().cloned().collect()
}

fn is_bounded(expr: &Expr) -> bool {
    use Operator::{And, Gt, GtEq, Lt, LtEq, Minus, Or, Plus};
    matches!(expr, Expr::BinaryExpr(BinaryExpr { op: Plus | Minus | Lt | LtEq | Gt | GtEq | And | Or, .. }))
}
