//! Walks a normalized plan from the top. Each block becomes a [`BlockNode`], is split into simpler blocks, or is left for
//! DataFusion to run.

use std::sync::Arc;

use datafusion::logical_expr::{Distinct, LogicalPlan};
use datafusion_common::Result;

use super::blocks::{BlockCache, PlannedBlock};
use super::budget::Budget;
use super::findings;
use super::policy::Policy;
use super::position::Position;
use super::shared::SharedInputs;
use crate::error::{Error, ErrorKind};
use crate::faq::{
    AdaptiveNode, BlockNode, Class, Engine, Finding, Obstacle, Output, ReplanReason, ReplanReasons, Report, Verdict,
    is_node,
};
use crate::frontend::{Above, OuterJoins, Unnesting, WhyUnranked};
use crate::logical::{any_node, map_inputs, node_has_call, with_fresh_schema};
use crate::optimizer::Choice;

/// The state of planning one query.
#[derive(Default)]
pub struct Planner {
    pub policy: Policy,
    pub reports: Vec<Report>,
    /// The verdict so far, if one was asked for. Proving its bounds takes time that a plain query need not spend.
    pub verdict: Option<Verdict>,
    /// The reasons for which the plan may have to be abandoned at run time.
    pub checks: ReplanReasons,
    /// Whether a decomposition has been put off until one of DataFusion's joins grows.
    pub awaits_growth: bool,
    pub blocks: BlockCache,
    pub budget: Budget,
    pub shared: SharedInputs,
    /// Why the last ranking could not be pushed into its block. The verdict on that block, which is planned next, says so.
    pub why_unranked: Option<WhyUnranked>,
    /// How many subqueries have been given a name.
    subquery_names: usize,
}

impl Planner {
    pub fn new(query: &LogicalPlan, policy: Policy) -> Self {
        Self { policy, budget: Budget::for_query(query), shared: SharedInputs::for_query(query), ..Self::default() }
    }

    pub fn policy_at(&self, position: Position) -> Policy {
        if position.in_recursion { self.policy.without_replanning() } else { self.policy }
    }

    /// Plans `node` and everything below it. The first of these steps that applies decides what becomes of the node.
    #[recursive::recursive]
    pub fn visit(&mut self, node: LogicalPlan, position: Position) -> Result<LogicalPlan> {
        if is_node::<BlockNode>(&node) || is_node::<AdaptiveNode>(&node) {
            return self.revisit(node, position);
        }
        if let Some(shared) = self.visit_shared(&node, position)? {
            return Ok(shared);
        }

        // 1. The node asks for a few rows of a join, which a block can select without enumerating the rest.
        if let Some(ranked) = self.push_down_ranking(&node, position)? {
            return Ok(ranked);
        }
        // 2. The node keeps only some groups, so the rows of the other groups need not be aggregated.
        if let Some(limited) = self.push_down_group_limit(&node, position)? {
            return self.descend(limited, position.outside_block());
        }
        if let Some(limited) = self.push_down_having(&node, position)? {
            return self.descend(limited, position.outside_block());
        }
        if position.continues_block(&node) {
            return self.descend(node, position);
        }

        let position = position.outside_block();
        let mut analysis = self.blocks.take(&node, self.policy_at(position))?;
        self.note_assumptions(&analysis.outer_joins);
        // 3. The node is outside the linear class, but is a sum of blocks that are inside.
        if let Some(decomposed) = self.decompose(&node, &mut analysis, position)? {
            return self.visit(decomposed, position.in_parts());
        }
        // 4. The node is the top of a block, which gets an engine. Any other node is DataFusion's.
        match analysis.planned {
            Some(planned) => self.assign_engine(node, planned, position),
            None => self.descend(node, position),
        }
    }

    /// Has DataFusion's joins monitored, if a LEFT JOIN that was moved down is only assumed to be on a key.
    pub fn note_assumptions(&mut self, outer_joins: &OuterJoins) {
        if outer_joins.assumes_keys {
            self.checks.insert(ReplanReason::JoinGrew);
        }
    }

    /// Handles one of our own nodes, in a plan that is rewritten a second time. Normalization has turned the scalar
    /// subqueries below it into calls again.
    fn revisit(&mut self, node: LogicalPlan, position: Position) -> Result<LogicalPlan> {
        if any_node(&node, &node_has_call) {
            map_inputs(node, &mut |input| self.visit(input, position.block_input()))
        } else {
            Ok(node)
        }
    }

    /// Leaves `node` to DataFusion, with joins in place of its subqueries, and visits its inputs.
    fn descend(&mut self, node: LogicalPlan, position: Position) -> Result<LogicalPlan> {
        let node = self.unnest_subqueries(node, position)?;
        match &node {
            LogicalPlan::Join(join) if position.enclosing_block.is_none() => {
                self.note(|| findings::of_join(join, position.reader));
            }
            LogicalPlan::Sort(_) | LogicalPlan::Window(_) | LogicalPlan::Distinct(Distinct::On(_)) => self.note_sort(),
            _ => {}
        }

        let positions: Vec<_> = (0..node.inputs().len()).map(|input| position.below(&node, input)).collect();
        let mut positions = positions.into_iter();
        let mut schema_changed = false;
        let node = map_inputs(node, &mut |input| {
            let schema = Arc::clone(input.schema());
            let input = self.visit(input, positions.next().unwrap_or(position))?;
            schema_changed |= schema != *input.schema();
            Ok(input)
        })?;
        if schema_changed { with_fresh_schema(node) } else { Ok(node) }
    }

    fn unnest_subqueries(&mut self, node: LogicalPlan, position: Position) -> Result<LogicalPlan> {
        // A join whose pairs are counted at run time needs no DISTINCT on its subquery to stay linear.
        let pairs_are_counted = position.enclosing_block == Some(Choice::DataFusionFirst) && position.is_blocked;
        let mut unnesting = Unnesting {
            names: self.subquery_names,
            deduplicates: !pairs_are_counted,
            rewrite: &mut |subquery| self.visit(subquery, position.scalar_subquery()),
        };
        let node = unnesting.node(node)?;
        let names = unnesting.names;
        self.subquery_names = self.subquery_names.max(names);
        Ok(node)
    }

    /// Gives the block at `node` to the engine that was chosen for it, and plans what lies below.
    fn assign_engine(
        &mut self,
        node: LogicalPlan,
        mut planned: PlannedBlock,
        position: Position,
    ) -> Result<LogicalPlan> {
        let tries_joins = self.policy_at(position).tries_joins;
        if position.may_be_filtered {
            planned.choice = planned.choice.below_filter(&planned.block.hints, tries_joins);
        }

        let why_unranked = self.why_unranked.take();
        self.note_cost(&planned, position, why_unranked.as_ref());
        if let Some(caveat) = &planned.block.caveat {
            planned.plan.obstacle.get_or_insert(Obstacle { class: Class::NotFreeConnex, reason: caveat.to_string() });
        }
        if self.policy.engine == Engine::Linear {
            check_is_linear(&planned)?;
        }

        // Our engine would enumerate a large join to its end, and nothing would notice that a decomposition which was
        // put off is needed.
        let is_enumerated = position.reader.is_some() && matches!(planned.block.query.output, Output::Rows(_));
        if self.awaits_growth && tries_joins && is_enumerated && planned.is_ours() && !planned.block.hints.hard_subquery
        {
            planned.choice = Choice::DataFusionFirst;
        }

        let inside = Position { enclosing_block: Some(planned.choice), ..position };
        if let Choice::Nonesuch(engine) = planned.choice {
            let (block, above) = self.block_node(planned, engine, position)?;
            let node = above.over(block)?;
            return if is_node::<BlockNode>(&node) { Ok(node) } else { self.descend(node, inside) };
        }

        let PlannedBlock { block, plan, choice } = planned;
        let (query, plan) = (Arc::new(block.query), Arc::new(plan));
        self.reports.push(Report { query, plan, engine: Engine::DataFusion, note: choice.note() });
        if choice == Choice::DataFusionFirst {
            self.checks.insert(ReplanReason::JoinGrew);
        }
        self.descend(node, inside)
    }

    /// Enters the cost of a block in the verdict.
    pub fn note_cost(&mut self, planned: &PlannedBlock, position: Position, why_unranked: Option<&WhyUnranked>) {
        if planned.block.query.compares() || planned.block.query.ranking.is_some() {
            self.note_sort();
        }
        let engine = self.policy.engine;
        self.note(|| findings::of_block(planned, engine, position.reader, why_unranked));
    }

    /// Enters some findings in the verdict, if there is one.
    pub fn note<I: IntoIterator<Item = Finding>>(&mut self, findings: impl FnOnce() -> I) {
        if let Some(verdict) = &mut self.verdict {
            findings().into_iter().for_each(|finding| verdict.note(finding));
        }
    }

    pub fn note_sort(&mut self) {
        self.verdict.iter_mut().for_each(Verdict::note_sort);
    }

    /// Returns our node for a block that `engine` runs, with its inputs planned, and what must stand above that node.
    pub fn block_node(
        &mut self,
        planned: PlannedBlock,
        engine: Engine,
        position: Position,
    ) -> Result<(LogicalPlan, Above)> {
        let PlannedBlock { mut block, plan, .. } = planned;
        if let Some(ranking) = block.query.ranking.as_mut().filter(|_| position.is_in_parts) {
            ranking.salt = fastrand::Rng::with_seed(self.reports.len() as u64).u64(..);
        }
        let (query, plan) = (Arc::new(block.query), Arc::new(plan));
        self.reports.push(Report { query: Arc::clone(&query), plan: Arc::clone(&plan), engine, note: None });
        self.checks.extend(query.replan_reasons());

        let number = self.reports.len();
        let shares_inputs = position.is_in_parts && self.policy_at(position).tries_joins;
        let mut inputs = Vec::new();
        for input in block.inputs {
            let input = if shares_inputs { self.shared.share_if_costly(input)? } else { input };
            inputs.push(self.visit(input, position.block_input())?);
        }
        let node = BlockNode { number, query, plan, inputs, schema: block.schema, may_stop_early: position.is_limited };
        Ok((node.into(), block.above))
    }
}

/// Refuses a block outside the linear class, as `nonesuch.engine = 'linear'` asks. A query that was accepted is not
/// refused later for what its data holds.
fn check_is_linear(planned: &PlannedBlock) -> Result<()> {
    match &planned.plan.obstacle {
        Some(Obstacle { class, reason }) if !planned.block.is_enumerated_for_data => {
            let message = format!(
                "the join is {class}: {reason}. It has no linear guarantee, but runs under nonesuch.engine = 'auto'"
            );
            Err(Error::new(ErrorKind::OutsideClass, message).into())
        }
        _ => Ok(()),
    }
}
