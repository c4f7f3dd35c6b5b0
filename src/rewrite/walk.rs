//! Goes down a normalized plan, and replaces each block by our node, by another wording, or by nothing.

use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;
use datafusion_common::Result;

use super::place::Place;
use super::{Policy, findings};
use crate::error::{Error, ErrorKind};
use crate::faq::{AttemptNode, BlockNode, Class, Engine, Measure, Obstacle, Plan, Report, Verdict, is_node};
use crate::frontend::{Block, Found, Rewording, Unnesting, find_block, map_inputs, with_fresh_schema};
use crate::optimizer::{self, Choice};

pub struct Walk {
    pub policy: Policy,
    pub reports: Vec<Report>,
    pub verdict: Verdict,
    /// Whether the plan is linear, or right, only as long as a check passes.
    pub watches_joins: bool,
    pub watches_infinities: bool,
    names: usize,
}

impl Walk {
    pub fn new(policy: Policy) -> Self {
        let (reports, verdict) = Default::default();
        Self { policy, reports, verdict, watches_joins: false, watches_infinities: false, names: 0 }
    }

    #[recursive::recursive]
    pub fn node(&mut self, mut plan: LogicalPlan, mut place: Place) -> Result<LogicalPlan> {
        if is_node::<BlockNode>(&plan) || is_node::<AttemptNode>(&plan) {
            return Ok(plan);
        }
        if !place.continues(&plan) {
            place.inside = None;
            // A recursion cannot start again halfway.
            let policy = Policy {
                tries_joins: self.policy.tries_joins && !place.repeated,
                has_infinities: self.policy.has_infinities || place.repeated,
                ..self.policy
            };
            let found = find_block(&plan, policy.has_infinities)?;
            if let Some(reworded) = self.reworded(&plan, &found, policy)? {
                return self.node(reworded, place);
            }
            if let Some(block) = found.block {
                let (choice, ours) = self.block(block, policy, place)?;
                place.inside = Some(choice);
                match ours {
                    Some(ours) if is_node::<BlockNode>(&ours) => return Ok(ours),
                    ours => plan = ours.unwrap_or(plan),
                }
            }
        }
        self.around(plan, place)
    }

    /// Leaves the top node of `plan` to DataFusion, without its subqueries, and goes on below it.
    fn around(&mut self, plan: LogicalPlan, place: Place) -> Result<LogicalPlan> {
        let (names, deduplicates) = (self.names, !(place.inside == Some(Choice::Tried) && place.absorbed));
        let scalar = Place { absorbed: true, repeated: place.repeated, ..Place::default() };
        let mut unnesting = Unnesting { names, deduplicates, rewrite: &mut |subquery| self.node(subquery, scalar) };
        let plan = unnesting.node(plan)?;
        let names = unnesting.names;
        self.names = self.names.max(names);
        if let (LogicalPlan::Join(join), None) = (&plan, place.inside) {
            findings::of_join(join, place.reader).into_iter().for_each(|finding| self.verdict.note(finding));
        }
        let places: Vec<_> = (0..plan.inputs().len()).map(|input| place.below(&plan, input)).collect();
        let (mut places, mut changed) = (places.into_iter(), false);
        let plan = map_inputs(plan, &mut |input| {
            let before = Arc::clone(input.schema());
            let input = self.node(input, places.next().unwrap_or(place))?;
            changed |= before != *input.schema();
            Ok(input)
        })?;
        if changed { with_fresh_schema(plan) } else { Ok(plan) }
    }

    /// `plan` in other words, if that makes it linear and DataFusion is not to try it first as it is.
    fn reworded(&mut self, plan: &LogicalPlan, found: &Found, policy: Policy) -> Result<Option<LogicalPlan>> {
        let mut is_ours = !policy.tries_joins;
        let mut is_linear = |block: &Block| {
            let plan = optimizer::plan(&block.query, false);
            is_ours |= matches!(choose(block, &plan, policy), Choice::Ours(_));
            plan.avoids_loop()
        };
        if !policy.rewords || !Rewording::new(&mut is_linear, policy.has_infinities).falls_short(plan, found)? {
            return Ok(None);
        }
        // Rewording in full takes time, and a block that DataFusion is to try seldom needs it.
        let stays = |block: &Block| {
            !block.hints.hides_joins
                && !matches!(choose(block, &optimizer::plan(&block.query, false), policy), Choice::Ours(_))
        };
        if policy.tries_joins && found.block.as_ref().is_some_and(|block| stays(block) && !block.hints.may_explode()) {
            self.watches_joins |= Rewording::can_start(plan, found)?;
            return Ok(None);
        }
        let reworded = Rewording::new(&mut is_linear, policy.has_infinities).reword(plan, found)?;
        self.watches_joins |= reworded.is_some() && !is_ours;
        Ok(reworded.filter(|_| is_ours))
    }

    /// What runs `block`, and if we do, what replaces the plan that it was found in.
    fn block(&mut self, block: Block, policy: Policy, place: Place) -> Result<(Choice, Option<LogicalPlan>)> {
        let mut plan = optimizer::plan(&block.query, policy.engine == Engine::NestedLoop);
        let choice = choose(&block, &plan, policy);
        findings::of_block(&block, &plan, policy.engine, place.reader)
            .into_iter()
            .for_each(|finding| self.verdict.note(finding));
        if let Some(reason) = block.caveat {
            plan.obstacle.get_or_insert(Obstacle { class: Class::NotFreeConnex, reason });
        }
        // A query that was accepted is not refused later for what its data holds.
        if let Some(obstacle) =
            plan.obstacle.as_ref().filter(|_| policy.engine == Engine::Linear && !block.avoids_infinities)
        {
            let message = format!(
                "the join is {}: {}. It has no linear guarantee, but runs under nonesuch.engine = 'auto'",
                obstacle.class, obstacle.reason
            );
            return Err(Error::new(ErrorKind::OutsideClass, message).into());
        }
        let (query, plan) = (Arc::new(block.query), Arc::new(plan));
        let (engine, note) = (choice.engine(), choice.note());
        self.reports.push(Report { query: Arc::clone(&query), plan: Arc::clone(&plan), engine, note });
        if engine == Engine::DataFusion {
            self.watches_joins |= choice == Choice::Tried;
            return Ok((choice, None));
        }
        self.watches_infinities |= query.measures().iter().any(Measure::multiplies_float_sums);
        let number = self.reports.len();
        let inputs = block.inputs.into_iter().map(|input| self.node(input, place.in_block())).collect::<Result<_>>()?;
        let node = BlockNode { number, query, plan, inputs, schema: block.schema };
        Ok((choice, Some(block.above.over(node.into())?)))
    }
}

fn choose(block: &Block, plan: &Plan, policy: Policy) -> Choice {
    match policy.engine {
        Engine::Auto => optimizer::choose(&block.query, plan, &block.hints, policy.tries_joins),
        Engine::DataFusion => Choice::Theirs(None),
        forced => Choice::Ours(forced),
    }
}
