//! Hides from grouping sets what is known of their input's values and order.
//!
//! After `WHERE z = 1 GROUP BY ROLLUP (z)` DataFusion still takes `z` for a constant, though it is NULL in the total,
//! and so does not sort by it.

use std::sync::Arc;

use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion_common::Result;
use datafusion_common::tree_node::{Transformed, TreeNode};

use super::barrier::BarrierExec;
use super::walk::Operator;

pub fn forget_input_properties(plan: Operator) -> Result<Operator> {
    let hidden = plan.transform_up(|node| match node.downcast_ref::<AggregateExec>() {
        Some(first) if *first.mode() == AggregateMode::Partial && first.group_expr().has_grouping_set() => {
            let input = BarrierExec::over(Arc::clone(first.input()));
            replace_children_if_necessary(node, vec![input]).map(Transformed::yes)
        }
        _ => Ok(Transformed::no(node)),
    });
    Ok(hidden?.data)
}
