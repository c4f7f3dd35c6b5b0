//! Keeps DataFusion's optimizer from taking a column as unique.
//!
//! It believes constraints, which nothing enforces, takes UNIQUE to hold of NULLs, carries keys through
//! `unnest` and regrouping, and matches them by name, so that `CAST(x AS INT)` passes for `x`. Then it drops
//! a DISTINCT, a join, or keys of GROUP BY and ORDER BY. The rules that do so are shown no keys at all.
//!
//! Upstream: <https://github.com/apache/datafusion/issues/23634>, <https://github.com/apache/datafusion/issues/23818>,
//! <https://github.com/apache/datafusion/issues/21507>

use std::sync::Arc;

use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, Projection};
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, FunctionalDependencies};

use super::restrict::LogicalRule;
use super::walk::{Rewritten, rewrite_up};
use crate::logical::any_node_with_subqueries;

/// Hides the keys of the input of a DISTINCT or a sort, from a rule that takes one node at a time.
pub fn hide_from_node(node: LogicalPlan, rule: LogicalRule) -> Rewritten {
    match node {
        LogicalPlan::Distinct(_) | LogicalPlan::Sort(_) => {
            node.map_children(without_keys)?.transform_data(|plan| rule.run(plan))
        }
        _ => rule.run(node),
    }
}

/// Hides the keys of the inputs of every aggregate and join, from a rule that takes the whole plan.
pub fn hide_from_plan(plan: LogicalPlan, rule: LogicalRule) -> Rewritten {
    let sees_keys = |node: &LogicalPlan| {
        matches!(node, LogicalPlan::Aggregate(_) | LogicalPlan::Join(_)) && node.inputs().into_iter().any(has_keys)
    };
    if !any_node_with_subqueries(&plan, &sees_keys) {
        return rule.run(plan);
    }
    let hide = &mut |node| if sees_keys(&node) { node.map_children(without_keys) } else { Ok(Transformed::no(node)) };
    rewrite_up(plan, hide)?.transform_data(|plan| rule.run(plan))
}

fn has_keys(plan: &LogicalPlan) -> bool {
    !plan.schema().functional_dependencies().is_empty()
}

/// Removes the functional dependencies from the schema of `plan`.
#[recursive::recursive]
fn without_keys(mut plan: LogicalPlan) -> Rewritten {
    if !has_keys(&plan) {
        return Ok(Transformed::no(plan));
    }
    let keyless =
        Arc::new(DFSchema::clone(plan.schema()).with_functional_dependencies(FunctionalDependencies::empty())?);
    match &mut plan {
        LogicalPlan::Projection(node) => node.schema = keyless,
        LogicalPlan::SubqueryAlias(node) => node.schema = keyless,
        LogicalPlan::Aggregate(node) => node.schema = keyless,
        LogicalPlan::Window(node) => node.schema = keyless,
        LogicalPlan::Join(node) => node.schema = keyless,
        LogicalPlan::TableScan(node) => node.projected_schema = keyless,
        // These have their input's schema.
        LogicalPlan::Filter(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Distinct(Distinct::All(_)) => return plan.map_children(without_keys),
        _ => {
            let columns = keyless.columns().into_iter().map(Expr::Column).collect();
            plan = LogicalPlan::Projection(Projection::try_new_with_schema(columns, Arc::new(plan), keyless)?);
        }
    }
    Ok(Transformed::yes(plan))
}
