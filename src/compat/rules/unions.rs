//! Keeps a sort above a union that would not be known as sorted.
//!
//! DataFusion moves a sort into each side of a UNION ALL. Where a side has a constant or repeats a column, it may then
//! fail to derive the order of the union from those of its sides, and refuses its own plan.

use std::sync::Arc;

use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::sanity_checker::SanityCheckPlan;
use datafusion::physical_plan::union::UnionExec;
use datafusion_common::Result;
use datafusion_common::config::ConfigOptions;
use datafusion_common::tree_node::TreeNode;

use super::barrier::BarrierExec;
use super::restrict::PhysicalRule;
use super::walk::Operator;

/// Runs the rule that places the sorts. If its plan would be refused, runs it again with a barrier over each union.
pub fn keep_sorts_above(plan: Operator, rule: PhysicalRule) -> Result<Operator> {
    let placed = rule.run(Arc::clone(&plan))?;
    let has_union = plan.exists(|node| Ok(node.is::<UnionExec>()))?;
    if !has_union || SanityCheckPlan::new().optimize(Arc::clone(&placed), &ConfigOptions::default()).is_ok() {
        return Ok(placed);
    }
    rule.run(BarrierExec::over_each(plan, |node| node.is::<UnionExec>())?)
}
