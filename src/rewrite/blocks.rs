//! Lowers and plans the block at a plan node once, however many steps of the planner ask about it.

use datafusion::logical_expr::LogicalPlan;
use datafusion_common::Result;

use super::policy::Policy;
use crate::faq::{Engine, Plan};
use crate::frontend::{Block, OuterJoins, find_block, hides_parts};
use crate::optimizer::{self, Choice};

/// A block with its elimination order, and the engine that suits it.
pub struct PlannedBlock {
    pub block: Block,
    pub plan: Plan,
    pub choice: Choice,
}

impl PlannedBlock {
    pub fn new(block: Block, policy: Policy) -> Self {
        let plan = optimizer::plan(&block.query, policy.engine == Engine::NestedLoop);
        let choice = match policy.engine {
            Engine::Auto => optimizer::choose(&block.query, &plan, &block.hints, policy.tries_joins),
            Engine::DataFusion => Choice::DataFusion(None),
            forced => Choice::Nonesuch(forced),
        };
        Self { block, plan, choice }
    }

    /// Whether one of our engines is to run it from the start.
    pub fn is_ours(&self) -> bool {
        matches!(self.choice, Choice::Nonesuch(_))
    }
}

/// What the planner knows about one plan node.
pub struct Analysis {
    /// The block whose top is that node, if there is one.
    pub planned: Option<PlannedBlock>,
    pub outer_joins: OuterJoins,
}

impl Analysis {
    /// Whether the analyzed `node` is linear as it stands. It is not if it needs the nested loop, or if it enumerates a
    /// join that may be far larger than its result.
    pub fn is_linear(&self, node: &LogicalPlan) -> Result<bool> {
        let is_slow = |planned: &PlannedBlock| planned.block.caveat.is_some() || !planned.plan.avoids_loop();
        Ok(!self.planned.as_ref().is_some_and(is_slow) && !self.outer_joins.any_is_enumerated && !hides_parts(node)?)
    }
}

/// Keeps the analyses of nodes that the walk has not reached yet, such as the parts of a decomposed query.
#[derive(Default)]
pub struct BlockCache(Vec<(LogicalPlan, Policy, Analysis)>);

impl BlockCache {
    /// Returns the analysis of `node`. It is computed now, unless it was [kept](Self::keep) before.
    pub fn take(&mut self, node: &LogicalPlan, policy: Policy) -> Result<Analysis> {
        if let Some(index) = self.0.iter().position(|(kept, under, _)| *under == policy && is_same_node(kept, node)) {
            return Ok(self.0.swap_remove(index).2);
        }
        let (block, outer_joins) = find_block(node, policy.hazards)?;
        Ok(Analysis { planned: block.map(|block| PlannedBlock::new(block, policy)), outer_joins })
    }

    pub fn keep(&mut self, node: &LogicalPlan, policy: Policy, analysis: Analysis) {
        self.0.push((node.clone(), policy, analysis));
    }
}

/// Whether one node is a clone of the other. Equal inputs are not enough, since an analysis names joins by their address.
fn is_same_node(a: &LogicalPlan, b: &LogicalPlan) -> bool {
    a.inputs().into_iter().zip(b.inputs()).all(|(a, b)| std::ptr::eq(a, b)) && a == b
}
