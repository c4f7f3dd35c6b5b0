//! Searches for a decomposition of a query into blocks of the linear class.
//!
//! **Idea.** Apply one rule, and decompose each part that is still outside the class again. If that fails, try the next
//! rule.
//!
//! **Invariant.** Every part ends up in the class, if need be after widening. If that cannot be had, at least one part
//! does, and each other is a join that has been narrowed to its matches. For example, where a negation closes a cycle, the
//! rows that have a match are the very join that widening would compute.
//!
//! **Cost.** One query has at most [`MAX_PARTS`] parts. Each part repeats the query's inputs, which may be decomposed in
//! their turn, so nesting multiplies them. A [`Budget`](super::budget::Budget) bounds that for the whole statement.

use datafusion::logical_expr::LogicalPlan;
use datafusion_common::Result;

use super::blocks::{Analysis, PlannedBlock};
use super::policy::Policy;
use super::position::Position;
use super::walk::Planner;
use crate::faq::{Atom, Class, Growth, Query, ReplanReason, ReplanReasons, Role, is_node};
use crate::frontend::{
    FlatQuery, OuterJoins, Parts, RankedRows, RankingRequest, SelectNode, Step, find_ranked_block, rank, steps,
};
use crate::logical::{columns_of, named_as, project};
use crate::optimizer;

pub const MAX_PARTS: usize = 64;

/// What is to be decomposed: all the rows of `node`, or those that `request` asks for.
#[derive(Clone, Copy)]
pub struct Goal<'a> {
    pub node: &'a LogicalPlan,
    pub request: Option<&'a RankingRequest>,
}

/// A plan for a goal, and what is known of its parts.
pub struct Solution {
    pub plan: LogicalPlan,
    pub checks: ReplanReasons,
    /// Whether some part is so much larger than its tables that it should not be tried on DataFusion's joins.
    pub may_explode: bool,
    has_linear_part: bool,
}

impl Solution {
    /// Returns `plan` as a part that is not decomposed. `planned` is its block, if it has one.
    fn whole(plan: &LogicalPlan, planned: Option<&PlannedBlock>, outer_joins: &OuterJoins) -> Self {
        Self {
            plan: plan.clone(),
            checks: outer_joins.assumes_keys.then_some(ReplanReason::JoinGrew).into_iter().collect(),
            may_explode: planned.is_some_and(|planned| planned.is_ours() && planned.block.hints.may_explode()),
            has_linear_part: planned.is_none_or(|planned| planned.plan.avoids_loop()),
        }
    }
}

/// The state of decomposing one query.
pub struct Search<'a> {
    planner: &'a mut Planner,
    policy: Policy,
    position: Position,
    parts_left: usize,
    /// The parts that are known to have no decomposition.
    failed: Vec<LogicalPlan>,
    /// Whether a ranking reads the parts, which must then return few rows.
    is_ranked: bool,
    /// How large the join of the whole query is.
    growth: Growth,
    /// Whether the search has met a part that [is exempt](Self::is_exempt) from having to be linear.
    has_met_exempt_part: bool,
    /// Whether such a part is accepted. That is so only in a second search, after one without it has failed.
    allows_exempt_parts: bool,
}

impl<'a> Search<'a> {
    pub fn new(planner: &'a mut Planner, policy: Policy, position: Position, growth: Growth) -> Self {
        let (parts_left, failed) = (MAX_PARTS, Vec::new());
        Self {
            planner,
            policy,
            position,
            parts_left,
            failed,
            is_ranked: false,
            growth,
            has_met_exempt_part: false,
            allows_exempt_parts: false,
        }
    }

    /// Returns a plan with the rows and the column names of `goal`, and with the marks of a ranking if it has a request.
    /// `outer_joins` are those that lowering could not take into its block.
    pub fn run(mut self, goal: Goal, outer_joins: &OuterJoins) -> Result<Option<Solution>> {
        let found = self.decompose(goal, outer_joins)?;
        if found.is_some() || !self.has_met_exempt_part {
            return Ok(found);
        }
        (self.allows_exempt_parts, self.failed) = (true, Vec::new());
        Ok(self.decompose(goal, outer_joins)?.filter(|found| found.has_linear_part))
    }

    #[recursive::recursive]
    fn decompose(&mut self, goal: Goal, outer_joins: &OuterJoins) -> Result<Option<Solution>> {
        if self.planner.budget.is_spent() {
            return Ok(None);
        }
        // A recursion must compute its inputs anew in each round.
        if !self.position.in_recursion
            && let Some(node) = self.planner.shared.make_repeatable(goal.node)?
        {
            let outer_joins = match goal.request {
                Some(request) => find_ranked_block(&node, request, self.policy.hazards)?.1,
                None => self.planner.blocks.take(&node, self.policy)?.outer_joins,
            };
            return self.try_rules(Goal { node: &node, ..goal }, &outer_joins);
        }
        self.try_rules(goal, outer_joins)
    }

    fn try_rules(&mut self, goal: Goal, outer_joins: &OuterJoins) -> Result<Option<Solution>> {
        let Some(query) = FlatQuery::new(goal.node, goal.request, self.policy.hazards, outer_joins)? else {
            return Ok(None);
        };
        let (parts_left, was_ranked) = (self.parts_left, self.is_ranked);
        self.is_ranked |= goal.request.is_some();
        let mut found = None;
        for step in steps(&query)? {
            found = self.take_step(step?, goal, outer_joins)?;
            if found.is_some() || self.planner.budget.is_spent() {
                break;
            }
            self.parts_left = parts_left;
        }
        self.is_ranked = was_ranked;
        Ok(found)
    }

    fn take_step(&mut self, step: Step, goal: Goal, outer_joins: &OuterJoins) -> Result<Option<Solution>> {
        let Step { parts: Parts { plans, combine }, evaluates_early } = step;
        // A rule that makes a single part counts too, so that the search ends.
        let added = plans.len().max(2) - 1;
        if added > self.parts_left || !self.planner.budget.spend(&plans) {
            return Ok(None);
        }
        self.parts_left -= added;

        // A rule that has no parts has planned all of the query itself.
        let mut whole = Solution::whole(goal.node, None, outer_joins);
        (whole.may_explode, whole.has_linear_part) = (plans.is_empty(), plans.is_empty());
        whole.checks.extend(evaluates_early.then_some(ReplanReason::EarlyEvaluationFailed));
        let mut parts = Vec::new();
        for part in plans {
            let Some(found) = self.solve(part)? else { return Ok(None) };
            parts.push(found.plan);
            whole.checks.extend(found.checks);
            whole.may_explode |= found.may_explode;
            whole.has_linear_part |= found.has_linear_part;
        }

        // The columns get the names of the goal. The two marks of a ranking come last, and keep theirs.
        let plan = combine(parts)?;
        let mut columns = columns_of(plan.schema());
        let marks = if goal.request.is_some() { columns.split_off(columns.len() - 2) } else { Vec::new() };
        let plan = project(plan, named_as(columns, goal.node.schema()).into_iter().chain(marks))?;
        Ok(Some(Solution { plan, ..whole }))
    }

    /// Returns `part` if it is linear, and otherwise its decomposition.
    fn solve(&mut self, part: LogicalPlan) -> Result<Option<Solution>> {
        if self.failed.contains(&part) {
            return Ok(None);
        }
        let found = match self.solve_ranked(&part)? {
            None if !is_node::<SelectNode>(&part) => self.solve_unranked(&part)?,
            found => found,
        };
        if found.is_none() {
            self.failed.push(part);
        }
        Ok(found)
    }

    /// Solves a part of which every row is needed.
    fn solve_unranked(&mut self, part: &LogicalPlan) -> Result<Option<Solution>> {
        let analysis = self.planner.blocks.take(part, self.policy)?;
        let planned = analysis.planned.as_ref();
        self.planner.budget.spend_on_block(planned);
        let found = if analysis.is_linear(part)? {
            let is_large =
                |planned: &PlannedBlock| planned.block.hints.may_explode() && !planned.block.query.has_small_answer();
            if self.is_ranked && planned.is_some_and(is_large) {
                return Ok(None);
            }
            Solution::whole(part, planned, &analysis.outer_joins)
        } else if let Some(found) = self.decompose(Goal { node: part, request: None }, &analysis.outer_joins)? {
            return Ok(Some(found));
        } else if self.accepts_outside_class(&analysis) {
            Solution::whole(part, planned, &analysis.outer_joins)
        } else {
            return Ok(None);
        };
        self.planner.blocks.keep(part, self.policy, analysis);
        Ok(Some(found))
    }

    /// Solves a part that needs only a few rows of its join, as a ranking or a MEDIAN does.
    fn solve_ranked(&mut self, part: &LogicalPlan) -> Result<Option<Solution>> {
        if !self.policy.ranks || !(matches!(part, LogicalPlan::Aggregate(_)) || is_node::<SelectNode>(part)) {
            return Ok(None);
        }
        let mut found = None;
        let decomposed = rank(part, &mut |rows, request| {
            let (block, outer_joins) = find_ranked_block(rows, request, self.policy.hazards)?;
            let planned = block.ok().flatten().map(|block| PlannedBlock::new(block, self.policy));
            self.planner.budget.spend_on_block(planned.as_ref());
            if let Some(planned) =
                planned.filter(|planned| planned.plan.avoids_loop() && !outer_joins.any_is_enumerated)
            {
                found = Some(Solution::whole(part, Some(&planned), &outer_joins));
                return Ok(None);
            }

            // No block ranks the rows. They can still be sorted if they are few.
            let analysis = self.planner.blocks.take(rows, self.policy)?;
            let all_rows = Solution::whole(part, analysis.planned.as_ref(), &outer_joins);
            let are_few = FlatQuery::new(rows, None, self.policy.hazards, &outer_joins)?
                .map_or(Ok(false), |query| query.growth().map(|growth| growth == Growth::None))?;
            if !are_few
                && let Some(split) = self.decompose(Goal { node: rows, request: Some(request) }, &outer_joins)?
            {
                let plan = found.insert(split).plan.clone();
                return Ok(Some(RankedRows { plan, is_exact: true }));
            }
            found = (are_few || !outer_joins.any_is_enumerated && self.accepts_outside_class(&analysis))
                .then_some(all_rows);
            Ok(None)
        })?;
        Ok(found.map(|found| Solution { plan: decomposed.unwrap_or_else(|| part.clone()), ..found }))
    }

    /// Whether this search lets the block of `analysis` stay outside the class. It notes if a second search would.
    fn accepts_outside_class(&mut self, analysis: &Analysis) -> bool {
        let is_exempt = self.is_exempt(analysis);
        self.has_met_exempt_part |= is_exempt;
        is_exempt && self.allows_exempt_parts
    }

    /// Whether the block of `analysis` need not be linear. That is so if it seems to be joined on keys while the whole
    /// query is not, or if its positive atoms have a cycle, which no rule removes.
    fn is_exempt(&self, analysis: &Analysis) -> bool {
        let Some(PlannedBlock { block, .. }) = &analysis.planned else { return false };
        let is_narrowed = self.growth >= Growth::Likely && !block.hints.may_explode();
        let is_plain = block.caveat.is_none() && block.query.residuals.is_empty();
        !analysis.outer_joins.any_is_enumerated && (is_narrowed || is_plain && has_positive_cycle(&block.query))
    }
}

fn has_positive_cycle(query: &Query) -> bool {
    let is_positive = |atom: &&Atom| matches!(atom.role, Role::Bag | Role::Set) && atom.ranged.is_none();
    let atoms = query.atoms.iter().filter(is_positive).cloned().collect();
    let joins = Query { variables: query.variables.clone(), atoms, ..Query::default() };
    optimizer::plan(&joins, false).class() == Class::Cyclic
}
