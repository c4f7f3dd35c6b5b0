//! Decides whether a query is decomposed now, or only if DataFusion's joins turn out to grow.
//!
//! Each part reads the tables again, so a query that is joined on keys is faster as it stands.

use datafusion::logical_expr::LogicalPlan;
use datafusion_common::Result;

use super::blocks::{Analysis, PlannedBlock};
use super::policy::Policy;
use super::position::Position;
use super::search::{Goal, Search};
use super::walk::Planner;
use crate::faq::{Growth, ReplanReason, is_read_once};
use crate::frontend::{FlatQuery, OuterJoins, RankedRows, RankingRequest, steps, with_matched_groups};
use crate::logical::any_node;
use crate::optimizer::Choice;

impl Planner {
    /// Returns `node` as a sum of linear blocks, if it is not linear as it stands and DataFusion is not to try it first.
    pub fn decompose(
        &mut self,
        node: &LogicalPlan,
        analysis: &mut Analysis,
        position: Position,
    ) -> Result<Option<LogicalPlan>> {
        let policy = self.policy_at(position);
        if !policy.decomposes || analysis.is_linear(node)? {
            return Ok(None);
        }
        // The parts of a listing would have to hold all of a stream before they returned a row.
        if !matches!(node, LogicalPlan::Aggregate(_) | LogicalPlan::Distinct(_)) && any_node(node, &is_read_once) {
            return Ok(None);
        }
        let goal = Goal { node, request: None };
        self.decompose_goal(goal, &analysis.outer_joins, analysis.planned.as_mut(), policy, position)
    }

    /// Returns the requested rows of `rows` from a sum of linear blocks, unless DataFusion is to try the query first.
    pub fn decompose_ranking(
        &mut self,
        rows: &LogicalPlan,
        request: &RankingRequest,
        outer_joins: &OuterJoins,
        position: Position,
    ) -> Result<Option<RankedRows>> {
        let mut policy = self.policy_at(position);
        // A seed must draw the same sample whichever plan is tried first.
        policy.tries_joins &= !(policy.is_seeded && request.is_sample());
        // A part that no block ranks checks its weights as an assumption.
        let is_weighted = request.weight.is_some();
        if !policy.decomposes || request.is_unlimited() || is_weighted && policy.hazards.early_evaluation_fails {
            return Ok(None);
        }
        let plan =
            self.decompose_goal(Goal { node: rows, request: Some(request) }, outer_joins, None, policy, position)?;
        if plan.is_some() && is_weighted {
            self.checks.insert(ReplanReason::EarlyEvaluationFailed);
        }
        Ok(plan.map(|plan| RankedRows { plan, is_exact: true }))
    }

    /// Decomposes `goal` now, or puts that off until one of DataFusion's joins grows. `planned` is the block that runs
    /// if the goal is not decomposed. If the decomposition is put off, that block is handed to DataFusion.
    fn decompose_goal(
        &mut self,
        goal: Goal,
        outer_joins: &OuterJoins,
        planned: Option<&mut PlannedBlock>,
        policy: Policy,
        position: Position,
    ) -> Result<Option<LogicalPlan>> {
        if self.budget.is_spent() {
            return Ok(None);
        }
        let Some(query) = FlatQuery::new(goal.node, goal.request, policy.hazards, outer_joins)? else {
            return Ok(None);
        };
        let growth = query.growth()?;
        if growth == Growth::None && goal.request.is_some() {
            return Ok(None);
        }

        // A full search takes time, and a query that DataFusion is to try first seldom needs it.
        let is_hard = planned.as_ref().is_some_and(|planned| planned.block.hints.hard_subquery);
        let may_be_needed = if policy.tries_joins && !is_hard && growth < Growth::Likely && !query.hides_joins() {
            !query.is_repeatable()? || steps(&query)?.next().is_some()
        } else {
            match Search::new(self, policy, position, growth).run(goal, outer_joins)? {
                Some(found) if !policy.tries_joins || is_hard || found.may_explode => {
                    self.checks.extend(found.checks);
                    return Ok(Some(found.plan));
                }
                unused => unused.is_some(),
            }
        };
        if may_be_needed {
            self.checks.insert(ReplanReason::JoinGrew);
            // Only DataFusion's joins are monitored.
            self.awaits_growth = true;
            if let Some(planned) = planned.filter(|planned| planned.is_ours()) {
                planned.choice = Choice::DataFusionFirst;
            }
        }
        Ok(None)
    }

    /// If `node` is a HAVING that only groups with a match in a LEFT JOIN can pass, returns it over just those groups.
    pub fn push_down_having(&self, node: &LogicalPlan, position: Position) -> Result<Option<LogicalPlan>> {
        if self.policy_at(position).decomposes { with_matched_groups(node) } else { Ok(None) }
    }
}
