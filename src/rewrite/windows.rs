//! Decides whether an aggregate over whole partitions of a join stays a window, or becomes a GROUP BY that is joined back.
//!
//! The GROUP BY reads the tables a second time. That pays only if the join is large, and if something above keeps few of
//! its rows.

use datafusion::logical_expr::LogicalPlan;
use datafusion_common::Result;

use super::position::Position;
use super::walk::Planner;
use crate::faq::{AdaptiveNode, BlockNode, Growth, ReplanReason, is_node};
use crate::frontend::{WholePartitions, push_down_rank_bounds};
use crate::logical::{any_node, map_inputs};

impl Planner {
    /// Replaces such windows throughout the normalized `plan`.
    pub fn join_back_partitions(&mut self, plan: LogicalPlan) -> Result<LogicalPlan> {
        if !self.policy.decomposes || !any_node(&plan, &|node| WholePartitions::of(node).is_some()) {
            return Ok(plan);
        }
        let joined = self.join_back_below(plan, Position::default())?;
        // A bound on a rank may have been held up by a window that is now gone.
        if self.policy.ranks { push_down_rank_bounds(joined) } else { Ok(joined) }
    }

    #[recursive::recursive]
    fn join_back_below(&mut self, mut node: LogicalPlan, position: Position) -> Result<LogicalPlan> {
        if is_node::<BlockNode>(&node) || is_node::<AdaptiveNode>(&node) {
            return Ok(node);
        }
        if (position.reader.is_some() || position.is_limited)
            && let Some(windows) = WholePartitions::of(&node)
            && self.is_worth_joining_back(&windows, position)?
            && let Some(joined) = windows.joined_back()?
        {
            node = joined;
        }
        let positions: Vec<_> = (0..node.inputs().len()).map(|input| position.below(&node, input)).collect();
        let mut positions = positions.into_iter();
        map_inputs(node, &mut |input| self.join_back_below(input, positions.next().unwrap_or(position)))
    }

    /// Whether to replace `windows` now. It also adds the checks under which the plan must take that decision back.
    fn is_worth_joining_back(&mut self, windows: &WholePartitions, position: Position) -> Result<bool> {
        let policy = self.policy_at(position);
        let hints = self.blocks.take(windows.rows(), policy)?.planned.map(|planned| planned.block.hints);
        if hints.as_ref().is_some_and(|hints| hints.growth == Growth::None)
            || windows.keys_can_fail() && policy.hazards.early_evaluation_fails
        {
            return Ok(false);
        }
        if policy.tries_joins && !hints.is_some_and(|hints| hints.may_explode()) {
            self.checks.insert(ReplanReason::JoinGrew);
            return Ok(false);
        }
        if windows.keys_can_fail() {
            self.checks.insert(ReplanReason::EarlyEvaluationFailed);
        }
        Ok(true)
    }
}
