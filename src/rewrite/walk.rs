//! Goes down a normalized plan, and replaces each block by our node, by another wording, or by nothing.

use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;
use datafusion_common::Result;

use super::place::Place;
use super::{Policy, findings};
use crate::error::{Error, ErrorKind};
use crate::faq::{AdaptiveNode, BlockNode, Class, Engine, Obstacle, Plan, ReplanReason, Report, Verdict, is_node};
use crate::frontend::{Above, Block, Decomposition, Found, Unnesting, find_block, rank, spare_groups};
use crate::logical::{any_node, as_call, map_inputs, node_contains, with_fresh_schema};
use crate::optimizer::{self, Choice};

pub struct Walk {
    pub policy: Policy,
    pub reports: Vec<Report>,
    pub verdict: Verdict,
    /// What the plan must not meet, if it is to be linear and right.
    pub setbacks: Vec<ReplanReason>,
    /// Why the next block lists its rows, though only a few of them are asked for.
    pub unranked: Option<String>,
    names: usize,
}

impl Walk {
    pub fn new(policy: Policy) -> Self {
        let (reports, verdict) = Default::default();
        Self { policy, reports, verdict, setbacks: Vec::new(), unranked: None, names: 0 }
    }

    #[recursive::recursive]
    pub fn node(&mut self, mut plan: LogicalPlan, mut place: Place) -> Result<LogicalPlan> {
        if is_node::<BlockNode>(&plan) || is_node::<AdaptiveNode>(&plan) {
            // In a plan that is rewritten a second time, the scalar subqueries that we left below have become calls again.
            let has_calls = any_node(&plan, &|node| node_contains(node, &|part| as_call(part).is_some()));
            return if has_calls {
                map_inputs(plan, &mut |input| self.node(input, place.in_block()))
            } else {
                Ok(plan)
            };
        }
        let policy = if place.repeated { self.policy.without_attempts() } else { self.policy };
        if policy.ranks {
            if let Some(ranked) = rank(&plan, &mut |rows, wanted| self.ranked(rows, wanted, policy, place))? {
                return self.node(ranked, Place { inside: None, ..place });
            }
            if let LogicalPlan::Limit(limit) = &plan
                && let Some(spared) = spare_groups(limit, &mut |groups| self.lists_rows(groups, policy))?
            {
                return self.around(spared, Place { inside: None, ..place });
            }
        }
        if !place.continues(&plan) {
            place.inside = None;
            let found = find_block(&plan, policy.caution)?;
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

    /// If `wanted`, has the statement planned again should one of DataFusion's joins grow.
    pub fn watch_joins(&mut self, wanted: bool) {
        self.setbacks.extend(wanted.then_some(ReplanReason::JoinGrew));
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
        if !policy.rewords
            || !Decomposition::new(&mut is_linear, policy.caution, policy.ranks).falls_short(plan, found)?
        {
            return Ok(None);
        }
        // Rewording in full takes time, and a block that DataFusion is to try seldom needs it.
        let stays = |block: &Block| {
            !block.hints.hides_joins
                && !matches!(choose(block, &optimizer::plan(&block.query, false), policy), Choice::Ours(_))
        };
        if policy.tries_joins && found.block.as_ref().is_some_and(|block| stays(block) && !block.hints.may_explode()) {
            self.watch_joins(Decomposition::can_start(plan, found)?);
            return Ok(None);
        }
        let reworded = Decomposition::new(&mut is_linear, policy.caution, policy.ranks).reword(plan, found)?;
        self.watch_joins(reworded.is_some() && !is_ours);
        Ok(reworded.filter(|_| is_ours))
    }

    /// What runs `block`, and if we do, what replaces the plan that it was found in.
    fn block(&mut self, block: Block, policy: Policy, place: Place) -> Result<(Choice, Option<LogicalPlan>)> {
        let mut plan = optimizer::plan(&block.query, policy.engine == Engine::NestedLoop);
        let choice = choose(&block, &plan, policy);
        let finding = findings::of_block(&block, &plan, policy.engine, place.reader, self.unranked.take());
        finding.into_iter().for_each(|finding| self.verdict.note(finding));
        if let Some(reason) = block.caveat.clone() {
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
        if let Choice::Ours(engine) = choice {
            let (node, above) = self.run(block, plan, engine, place)?;
            return Ok((choice, Some(above.over(node)?)));
        }
        self.reports.push(Report {
            query: Arc::new(block.query),
            plan: Arc::new(plan),
            engine: Engine::DataFusion,
            note: choice.note(),
        });
        self.watch_joins(choice == Choice::Tried);
        Ok((choice, None))
    }

    /// Our node for `block`, and what is to stand above it.
    pub fn run(&mut self, block: Block, plan: Plan, engine: Engine, place: Place) -> Result<(LogicalPlan, Above)> {
        let (query, plan) = (Arc::new(block.query), Arc::new(plan));
        self.reports.push(Report { query: Arc::clone(&query), plan: Arc::clone(&plan), engine, note: None });
        self.setbacks.extend(query.setbacks());
        let number = self.reports.len();
        let inputs = block.inputs.into_iter().map(|input| self.node(input, place.in_block())).collect::<Result<_>>()?;
        let node = BlockNode { number, query, plan, inputs, schema: block.schema, may_stop_early: place.limited };
        Ok((node.into(), block.above))
    }
}

pub fn choose(block: &Block, plan: &Plan, policy: Policy) -> Choice {
    match policy.engine {
        Engine::Auto => optimizer::choose(&block.query, plan, &block.hints, policy.tries_joins),
        Engine::DataFusion => Choice::Theirs(None),
        forced => Choice::Ours(forced),
    }
}
