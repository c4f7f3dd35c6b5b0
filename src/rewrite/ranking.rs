//! Decides whether a block selects the few rows that are asked of it, or enumerates them all for the operator above.

use datafusion::logical_expr::LogicalPlan;
use datafusion_common::Result;

use super::blocks::PlannedBlock;
use super::findings;
use super::policy::Policy;
use super::position::Position;
use super::walk::Planner;
use crate::faq::{Engine, Growth, ReplanReason, RowSelection, as_node};
use crate::frontend::{
    GroupLimit, OuterJoins, RankedRows, RankingRequest, SelectNode, WhyUnranked, find_ranked_block, rank,
    select_by_window, sorted_by_place,
};
use crate::logical::{columns_of, fence, project};

impl Planner {
    /// If `node` asks for a few rows of a join, plans it over a block that selects them.
    pub fn push_down_ranking(&mut self, node: &LogicalPlan, position: Position) -> Result<Option<LogicalPlan>> {
        if !self.policy_at(position).ranks {
            return Ok(None);
        }
        let part = as_node::<SelectNode>(node);
        let position = if part.is_some() { position.in_parts() } else { position };
        if let Some(ranked) = rank(node, &mut |rows, request| self.ranked_rows(rows, request, position))? {
            return self.visit(ranked, position.outside_block()).map(Some);
        }

        // A part of a decomposed ranking has no operator above it that would select its rows.
        let Some(SelectNode { input, request, .. }) = part else { return Ok(None) };
        self.note_sort();
        let sorted = Position { reader: Some("A window function"), ..position.block_input() };
        select_by_window(self.visit(input.clone(), sorted)?, request).map(Some)
    }

    /// If `node` is a LIMIT on groups that are sorted by their keys, and aggregating them all would enumerate a large
    /// join, returns a plan that aggregates only the first groups.
    pub fn push_down_group_limit(&mut self, node: &LogicalPlan, position: Position) -> Result<Option<LogicalPlan>> {
        let policy = self.policy_at(position);
        if !policy.ranks {
            return Ok(None);
        }
        let Some(limit) = GroupLimit::of(node)? else { return Ok(None) };
        let keys_can_fail = limit.keys_can_fail();
        if keys_can_fail && policy.hazards.early_evaluation_fails
            || !self.enumerates_large_join(limit.groups, policy)?
        {
            return Ok(None);
        }
        if keys_can_fail {
            self.checks.insert(ReplanReason::EarlyEvaluationFailed);
        }
        limit.pushed_down().map(Some)
    }

    /// Whether the aggregate `groups` would have us enumerate a join that may be large. A join that DataFusion is to try
    /// first does not count, and is monitored instead.
    fn enumerates_large_join(&mut self, groups: &LogicalPlan, policy: Policy) -> Result<bool> {
        let analysis = self.blocks.take(groups, policy)?;
        let mut is_large = false;
        if let Some(PlannedBlock { block, .. }) = &analysis.planned
            && block.caveat.is_some()
        {
            if policy.tries_joins && !block.hints.may_explode() {
                self.checks.insert(ReplanReason::JoinGrew);
            } else {
                is_large = block.hints.growth != Growth::None;
            }
        }
        self.blocks.keep(groups, policy, analysis);
        Ok(is_large)
    }

    /// Returns the requested rows of the plan `rows`, if a block can select them and that is worth while.
    fn ranked_rows(
        &mut self,
        rows: &LogicalPlan,
        request: &RankingRequest,
        position: Position,
    ) -> Result<Option<RankedRows>> {
        let policy = self.policy_at(position);
        let is_page = matches!(request.selection, RowSelection::Page { .. });
        if is_page && !policy.uses_direct_access {
            return Ok(None);
        }
        // If an OFFSET was refused direct access just before, that reason must outlast a decomposition.
        let why_no_page = self.why_unranked.clone();
        let (planned, outer_joins) = self.linear_ranking(rows, request, policy)?;
        // A sample may be a block of one table, which hides what that table is made of.
        let is_linear = |planned: &PlannedBlock| planned.plan.avoids_loop() && planned.block.query.atoms.len() > 1;
        if (!planned.as_ref().is_some_and(is_linear) || outer_joins.any_is_enumerated)
            && let Some(ranked) = self.decompose_ranking(rows, request, &outer_joins, position)?
        {
            self.why_unranked = why_no_page;
            return Ok(Some(ranked));
        }
        if is_page && outer_joins.any_is_enumerated {
            self.why_unranked.get_or_insert(WhyUnranked::OuterJoin);
        }

        let planned = match planned {
            None if request.is_sample() && policy.is_seeded => self.sample_of_table(rows, request, policy)?,
            planned if request.is_sample() && policy.is_seeded => planned,
            planned => planned.filter(|planned| self.is_worth_ranking(planned)),
        };
        let Some(planned) = planned else { return Ok(None) };

        self.note_cost(&planned, position, None);
        // If a reason is left here, direct access for OFFSET was refused and we fell back to top-k. Tell the user that
        // the skipped rows are enumerated.
        if let Some(why) = self.why_unranked.take() {
            self.note(|| findings::of_offset(&planned.block, &why));
        }

        let ranking = planned.block.query.ranking.as_ref();
        let is_exact = !ranking.is_some_and(|ranking| ranking.is_rounded());
        let is_one_group = ranking.is_some_and(|ranking| ranking.partition.is_empty());
        let (mut node, above) = self.block_node(planned, Engine::Linear, position)?;
        if is_one_group {
            // The block declares this order, so DataFusion drops the sort. The operators above then keep the order.
            node = sorted_by_place(node);
        }
        Ok(Some(RankedRows { plan: above.over(node)?, is_exact }))
    }

    /// Whether our engine should rank the block, and not DataFusion sort its rows. If DataFusion gets a join that
    /// may grow, that join is monitored.
    fn is_worth_ranking(&mut self, planned: &PlannedBlock) -> bool {
        let block = &planned.block;
        if block.hints.growth == Growth::None || block.query.fits_one_table(&block.query.free()) {
            return false;
        }
        if !planned.is_ours() {
            self.checks.insert(ReplanReason::JoinGrew);
        }
        planned.is_ours()
    }

    /// Only our engine can repeat a sample. So if it cannot sample the join itself, it samples the finished `rows`.
    fn sample_of_table(
        &mut self,
        rows: &LogicalPlan,
        request: &RankingRequest,
        policy: Policy,
    ) -> Result<Option<PlannedBlock>> {
        let input = if let LogicalPlan::Projection(projection) = rows { &projection.input } else { rows };
        Ok(self.linear_ranking(&project(fence(input.clone()), columns_of(rows.schema()))?, request, policy)?.0)
    }

    /// Returns the block that answers `request` on `rows` without enumerating them, if there is one, and what became of the
    /// outer joins.
    fn linear_ranking(
        &mut self,
        rows: &LogicalPlan,
        request: &RankingRequest,
        policy: Policy,
    ) -> Result<(Option<PlannedBlock>, OuterJoins)> {
        let (block, outer_joins) = find_ranked_block(rows, request, policy.hazards)?;
        self.note_assumptions(&outer_joins);
        let planned = match block.map(|block| block.map(|block| PlannedBlock::new(block, policy))) {
            Ok(Some(planned)) if !planned.plan.can_rank() => {
                self.why_unranked = planned.plan.obstacle.map(WhyUnranked::Obstacle);
                None
            }
            // A ranking must not hide a block that the engine `linear` refuses.
            Ok(Some(_)) if policy.engine == Engine::Linear && self.is_refused(rows, policy)? => None,
            Ok(planned) => planned,
            Err(why) => {
                self.why_unranked = Some(why);
                None
            }
        };
        Ok((planned, outer_joins))
    }

    /// Whether the engine `linear` would refuse the block of `rows` without its ranking.
    fn is_refused(&mut self, rows: &LogicalPlan, policy: Policy) -> Result<bool> {
        let analysis = self.blocks.take(rows, policy)?;
        let is_outside_class =
            |planned: &PlannedBlock| planned.block.caveat.is_some() || planned.plan.obstacle.is_some();
        let is_refused = analysis.planned.as_ref().is_some_and(is_outside_class);
        self.blocks.keep(rows, policy, analysis);
        Ok(is_refused)
    }
}
