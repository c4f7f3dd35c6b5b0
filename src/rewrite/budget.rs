//! Bounds the work of decomposing the queries of one statement.
//!
//! Work is counted in plan nodes, including those of the parts that are tried and discarded. Once the budget is spent,
//! the rest of the statement is planned as it is written.

use datafusion::logical_expr::LogicalPlan;
use datafusion_common::tree_node::{TreeNode, TreeNodeRecursion};

use super::blocks::PlannedBlock;
use super::search::MAX_PARTS;
use crate::logical::as_call;

/// A node counts once more for each this many of its columns and of the nodes of its expressions.
const ITEMS_PER_NODE: usize = 16;

#[derive(Default)]
pub struct Budget(usize);

impl Budget {
    /// Allows for every node of a small `query` to be repeated in [`MAX_PARTS`] parts, and in as many on the way to those.
    /// A large one gets fewer parts.
    pub fn for_query(query: &LogicalPlan) -> Self {
        let nodes = count_nodes(query);
        Self((1024 + 2 * MAX_PARTS * nodes).min(8192 + 4 * nodes))
    }

    pub fn is_spent(&self) -> bool {
        self.0 == 0
    }

    /// Pays for `parts`, and returns whether there was enough left.
    pub fn spend(&mut self, parts: &[LogicalPlan]) -> bool {
        self.0 = self.0.saturating_sub(parts.iter().map(count_nodes).sum());
        !self.is_spent()
    }

    /// Pays for planning a block. If it needs the nested loop, the optimizer has tried many subsets of its comparisons.
    pub fn spend_on_block(&mut self, planned: Option<&PlannedBlock>) {
        if let Some(planned) = planned.filter(|planned| !planned.plan.avoids_loop()) {
            self.0 = self.0.saturating_sub(4 << planned.block.query.comparisons.len().min(7));
        }
    }
}

/// Counts the nodes of `plan` and of its subqueries, whether those are normalized or not.
#[recursive::recursive]
fn count_nodes(plan: &LogicalPlan) -> usize {
    let (mut nodes, mut items) = (0, 0);
    let visit = plan.apply_with_subqueries(|node| {
        (nodes, items) = (nodes + 1, items + node.schema().fields().len());
        node.apply_expressions(|expr| {
            expr.apply(|part| {
                (nodes, items) = (nodes + as_call(part).map_or(0, |call| count_nodes(&call.subquery.plan)), items + 1);
                Ok(TreeNodeRecursion::Continue)
            })
        })
    });
    visit.map_or(0, |_| nodes + items / ITEMS_PER_NODE)
}
