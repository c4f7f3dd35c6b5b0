//! Keeps DataFusion's optimizer from taking a column as unique.
//!
//! It believes constraints, which nothing enforces, takes UNIQUE to hold of NULLs, carries keys through
//! `unnest` and regrouping, and matches them by name, so that `CAST(x AS INT)` passes for `x`. Then it drops
//! a DISTINCT, a join, or keys of GROUP BY and ORDER BY. The rules that do so are shown no keys at all.

use std::sync::Arc;

use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, Projection};
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, FunctionalDependencies};

use super::wrap::{LogicalRule, Rewritten, anywhere, rewrite_up};

/// For the rules that look at the input of a DISTINCT or a sort.
pub fn hide_from_node(node: LogicalPlan, rule: LogicalRule) -> Rewritten {
    match node {
        LogicalPlan::Distinct(_) | LogicalPlan::Sort(_) => node.map_children(without_keys)?.transform_data(rule),
        _ => rule(node),
    }
}

/// For the rules that walk the plan, and look at the inputs of each aggregate or join.
pub fn hide_from_plan(plan: LogicalPlan, rule: LogicalRule) -> Rewritten {
    let sees_keys = |node: &LogicalPlan| {
        matches!(node, LogicalPlan::Aggregate(_) | LogicalPlan::Join(_)) && node.inputs().into_iter().any(has_keys)
    };
    if !anywhere(&plan, &sees_keys) {
        return rule(plan);
    }
    let hide = &mut |node| if sees_keys(&node) { node.map_children(without_keys) } else { Ok(Transformed::no(node)) };
    rewrite_up(plan, hide)?.transform_data(rule)
}

fn has_keys(plan: &LogicalPlan) -> bool {
    !plan.schema().functional_dependencies().is_empty()
}

#[recursive::recursive]
fn without_keys(mut plan: LogicalPlan) -> Rewritten {
    if !has_keys(&plan) {
        return Ok(Transformed::no(plan));
    }
    let bare = Arc::new(DFSchema::clone(plan.schema()).with_functional_dependencies(FunctionalDependencies::empty())?);
    match &mut plan {
        LogicalPlan::Projection(node) => node.schema = bare,
        LogicalPlan::SubqueryAlias(node) => node.schema = bare,
        LogicalPlan::Aggregate(node) => node.schema = bare,
        LogicalPlan::Window(node) => node.schema = bare,
        LogicalPlan::Join(node) => node.schema = bare,
        LogicalPlan::TableScan(node) => node.projected_schema = bare,
        // These have their input's schema.
        LogicalPlan::Filter(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Distinct(Distinct::All(_)) => return plan.map_children(without_keys),
        _ => {
            let columns = bare.columns().into_iter().map(Expr::Column).collect();
            plan = LogicalPlan::Projection(Projection::try_new_with_schema(columns, Arc::new(plan), bare)?);
        }
    }
    Ok(Transformed::yes(plan))
}
