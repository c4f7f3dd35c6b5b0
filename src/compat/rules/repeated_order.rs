//! Drops a key that an aggregate's ORDER BY has twice, as that of DISTINCT ON can. DataFusion's `first_value` panics on it.

use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion_common::tree_node::{Transformed, TreeNode};
use itertools::Itertools;

use super::wrap::{LogicalRule, Rewritten, anywhere, rewrite_up};
use crate::logical::{contains, rewrite_expressions};

/// After `rule`, which is the last of a pass.
pub fn drop_repeats(plan: LogicalPlan, rule: LogicalRule) -> Rewritten {
    let repeats = |expr: &Expr| matches!(expr, Expr::AggregateFunction(call) if !call.params.order_by.iter().map(|key| &key.expr).all_unique());
    let has_repeats = |node: &LogicalPlan| {
        matches!(node, LogicalPlan::Aggregate(node)
            if node.aggr_expr.iter().any(|call| contains(call, &repeats)))
    };
    let once = |mut part: Expr| {
        let changed = repeats(&part);
        if let Expr::AggregateFunction(call) = &mut part {
            call.params.order_by = call.params.order_by.drain(..).unique_by(|key| key.expr.clone()).collect();
        }
        Ok(Transformed::new_transformed(part, changed))
    };
    rule(plan)?.transform_data(|plan| match anywhere(&plan, &has_repeats) {
        true => rewrite_up(plan, &mut |node| rewrite_expressions(node, &mut |expr, _| expr.transform_up(once))),
        false => Ok(Transformed::no(plan)),
    })
}
