//! Decides whether a block picks the few rows that are asked of it, or lists them all for the operator above.

use std::sync::Arc;

use datafusion::logical_expr::{Limit, LogicalPlan, Sort, ident};
use datafusion_common::Result;

use super::place::Place;
use super::walk::{Walk, choose};
use super::{Policy, findings};
use crate::faq::{Engine, Growth, Plan, SortKey};
use crate::frontend::{Block, Ranked, Take, Wanted, find_block, find_ranked, marks};
use crate::logical::{columns_of, project};
use crate::optimizer::{self, Choice};

impl Walk {
    /// The `wanted` rows of `rows`, if a block should pick them.
    pub fn ranked(
        &mut self,
        rows: &LogicalPlan,
        wanted: &Wanted,
        policy: Policy,
        place: Place,
    ) -> Result<Option<Ranked>> {
        if matches!(wanted.take, Take::Page { .. }) && !policy.jumps {
            return Ok(None);
        }
        // Only we can repeat a sample, so with a seed we take any, if need be from a finished table.
        let is_seeded = policy.is_seeded && matches!(wanted.take, Take::Sample { .. });
        let mut found = self.linear_block(rows, wanted, policy)?;
        if is_seeded && found.is_none() {
            let (input, needed) = if let LogicalPlan::Projection(node) = rows {
                (&*node.input, &node.schema)
            } else {
                (rows, rows.schema())
            };
            let table = LogicalPlan::Limit(Limit { skip: None, fetch: None, input: Arc::new(input.clone()) });
            found = self.linear_block(&project(table, columns_of(needed))?, wanted, policy)?;
        }
        let Some((block, plan)) = found else { return Ok(None) };
        if !is_seeded {
            let is_small = block.hints.growth == Growth::None || block.query.fits_one_table(&block.query.free());
            let is_theirs = !matches!(choose(&block, &plan, policy), Choice::Ours(_));
            self.watch_joins(is_theirs && !is_small);
            if is_small || is_theirs {
                return Ok(None);
            }
        }
        // Only a jump that could not be made comes before a ranking that can.
        let walk = self.unranked.take().filter(|_| !is_seeded).and_then(|why| findings::of_walk(&block, &why));
        let findings = findings::of_block(&block, &plan, policy.engine, place.reader, None).into_iter().chain(walk);
        findings.for_each(|finding| self.verdict.note(finding));
        let ranking = block.query.ranking.as_ref();
        let is_exact = !ranking.is_some_and(|ranking| ranking.keys().iter().any(SortKey::is_rounded));
        let is_one_group = ranking.is_some_and(|ranking| ranking.partition.is_empty());
        let (mut node, above) = self.run(block, plan, Engine::Linear, place)?;
        // The block says that it is in this order, so nothing is sorted; but the operators above then keep the order.
        if is_one_group {
            node = LogicalPlan::Sort(Sort {
                expr: vec![ident(marks()[0].name()).sort(true, true)],
                input: Arc::new(node),
                fetch: None,
            });
        }
        Ok(Some(Ranked { plan: above.over(node)?, is_exact }))
    }

    fn linear_block(&mut self, rows: &LogicalPlan, wanted: &Wanted, policy: Policy) -> Result<Option<(Block, Plan)>> {
        let is_refused =
            |block: Block| block.caveat.is_some() || optimizer::plan(&block.query, false).obstacle.is_some();
        if policy.engine == Engine::Linear && find_block(rows, policy.caution)?.block.is_some_and(is_refused) {
            return Ok(None);
        }
        let found = find_ranked(rows, wanted, policy.caution)?;
        let Some(block) = found.block else {
            self.unranked = found.unranked.or(self.unranked.take());
            return Ok(None);
        };
        let plan = optimizer::plan(&block.query, false);
        if !plan.avoids_loop() {
            self.unranked = plan.obstacle.map(|obstacle| obstacle.reason);
            return Ok(None);
        }
        Ok(Some((block, plan)))
    }

    /// Whether the aggregate `groups` would have us list a join that may be large.
    pub fn lists_rows(&mut self, groups: &LogicalPlan, policy: Policy) -> Result<bool> {
        let Some(block) = find_block(groups, policy.caution)?.block.filter(|block| block.caveat.is_some()) else {
            return Ok(false);
        };
        let is_worth_it = !policy.tries_joins || block.hints.may_explode();
        self.watch_joins(!is_worth_it);
        Ok(is_worth_it && block.hints.growth != Growth::None)
    }
}
