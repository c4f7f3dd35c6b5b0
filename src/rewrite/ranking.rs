//! Decides whether a block selects the few rows that are asked of it, or enumerates them all for the operator above.

use std::sync::Arc;

use datafusion::logical_expr::{Limit, LogicalPlan, Sort, ident};
use datafusion_common::Result;

use super::blocks::PlannedBlock;
use super::findings;
use super::policy::Policy;
use super::position::Position;
use super::walk::Planner;
use crate::faq::{Engine, Growth, ReplanReason, RowSelection};
use crate::frontend::{GroupLimit, RankedRows, RankingRequest, WhyUnranked, find_ranked_block, mark_fields, rank};
use crate::logical::{columns_of, project};

impl Planner {
    /// If `node` asks for a few rows of a join, returns `node` over a block that selects them.
    pub fn push_down_ranking(&mut self, node: &LogicalPlan, position: Position) -> Result<Option<LogicalPlan>> {
        if !self.policy_at(position).ranks {
            return Ok(None);
        }
        rank(node, &mut |rows, request| self.ranked_rows(rows, request, position))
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

    /// Whether the aggregate `groups` would have us enumerate a join that may be large.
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
        let planned = match request.selection {
            RowSelection::Page { .. } if !policy.uses_direct_access => None,
            RowSelection::Sample { .. } if policy.is_seeded => self.seeded_sample(rows, request, policy)?,
            _ => self.linear_ranking(rows, request, policy)?.filter(|planned| self.is_worth_ranking(planned)),
        };
        let Some(planned) = planned else { return Ok(None) };

        self.note_cost(&planned, position, None);
        // If a reason is left here, direct access for OFFSET was refused and we fell back to top-k. Tell the user that
        // the skipped rows are enumerated.
        if let Some(finding) = self.why_unranked.take().and_then(|why| findings::of_offset(&planned.block, &why)) {
            self.verdict.note(finding);
        }

        let ranking = planned.block.query.ranking.as_ref();
        let is_exact = !ranking.is_some_and(|ranking| ranking.is_rounded());
        let is_one_group = ranking.is_some_and(|ranking| ranking.partition.is_empty());
        let (mut node, above) = self.block_node(planned, Engine::Linear, position)?;
        if is_one_group {
            // The block declares this order, so DataFusion drops the sort. The operators above then keep the order.
            let by_place = ident(mark_fields()[0].name()).sort(true, true);
            node = LogicalPlan::Sort(Sort { expr: vec![by_place], input: Arc::new(node), fetch: None });
        }
        Ok(Some(RankedRows { plan: above.over(node)?, is_exact }))
    }

    /// Whether our engine should rank the block, and not DataFusion sort its rows.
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
    fn seeded_sample(
        &mut self,
        rows: &LogicalPlan,
        request: &RankingRequest,
        policy: Policy,
    ) -> Result<Option<PlannedBlock>> {
        if let Some(planned) = self.linear_ranking(rows, request, policy)? {
            return Ok(Some(planned));
        }
        let input = if let LogicalPlan::Projection(projection) = rows { &projection.input } else { rows };
        // Lowering does not look inside a LIMIT, so this one makes its input a single table.
        let table = LogicalPlan::Limit(Limit { skip: None, fetch: None, input: Arc::new(input.clone()) });
        self.linear_ranking(&project(table, columns_of(rows.schema()))?, request, policy)
    }

    /// Returns the block that answers `request` on `rows` without enumerating them, if there is one.
    fn linear_ranking(
        &mut self,
        rows: &LogicalPlan,
        request: &RankingRequest,
        policy: Policy,
    ) -> Result<Option<PlannedBlock>> {
        // A ranking must not hide a block that the engine `linear` refuses.
        if policy.engine == Engine::Linear {
            let analysis = self.blocks.take(rows, policy)?;
            let is_refused = |planned: &PlannedBlock| planned.block.caveat.is_some() || planned.plan.obstacle.is_some();
            let is_refused = analysis.planned.as_ref().is_some_and(is_refused);
            self.blocks.keep(rows, policy, analysis);
            if is_refused {
                return Ok(None);
            }
        }

        let planned = match find_ranked_block(rows, request, policy.hazards)? {
            Ok(Some(block)) => PlannedBlock::new(block, policy),
            Ok(None) => return Ok(None),
            Err(why) => {
                self.why_unranked = Some(why);
                return Ok(None);
            }
        };
        if !planned.plan.can_rank() {
            self.why_unranked = planned.plan.obstacle.map(WhyUnranked::Obstacle);
            return Ok(None);
        }
        Ok(Some(planned))
    }
}
