//! Searches for a decomposition of a query into blocks of the linear class.
//!
//! **Idea.** Apply one rule of [`decompose_once`], and decompose each part that is still outside the class again.
//!
//! **Invariant.** A query is decomposed only if every part ends up in the class. Otherwise it is left as it was.
//!
//! **Cost.** One query has at most [`MAX_PARTS`] parts. Each part repeats the query's inputs, which may be decomposed in
//! their turn, so nesting multiplies them. A [`Budget`] bounds that for the whole statement.

use datafusion::logical_expr::LogicalPlan;
use datafusion_common::Result;
use datafusion_common::tree_node::{TreeNode, TreeNodeRecursion};

use super::blocks::{Analysis, BlockCache, PlannedBlock};
use super::policy::Policy;
use super::position::Position;
use super::walk::Planner;
use crate::faq::ReplanReason;
use crate::frontend::{Parts, decompose_once, find_ranked_block, hides_parts, rank};
use crate::logical::{as_call, columns_of, named_as, project};

const MAX_PARTS: usize = 64;

/// How many more plan nodes the parts of one statement may have, including parts that are tried and discarded.
#[derive(Default)]
pub struct Budget(usize);

impl Budget {
    /// Allows for every node of `query` to be repeated in [`MAX_PARTS`] parts, and in as many on the way to those.
    pub fn for_query(query: &LogicalPlan) -> Self {
        const FOR_ANY_QUERY: usize = 1024;
        Self(FOR_ANY_QUERY + 2 * MAX_PARTS * count_nodes(query))
    }

    /// Pays for `parts`, and returns whether there was enough left.
    fn spend(&mut self, parts: &[LogicalPlan]) -> bool {
        self.0 = self.0.saturating_sub(parts.iter().map(count_nodes).sum());
        self.0 > 0
    }
}

/// Counts the nodes of `plan` and of its subqueries, whether those are normalized or not.
#[recursive::recursive]
fn count_nodes(plan: &LogicalPlan) -> usize {
    let mut count = 0;
    let visit = plan.apply_with_subqueries(|node| {
        count += 1;
        node.apply_expressions(|expr| {
            expr.apply(|part| {
                count += as_call(part).map_or(0, |call| count_nodes(&call.subquery.plan));
                Ok(TreeNodeRecursion::Continue)
            })
        })
    });
    visit.map_or(0, |_| count)
}

impl Planner {
    /// Returns `node` as a sum of linear blocks, if it is not linear as it stands and DataFusion is not to try it first.
    pub fn decompose(
        &mut self,
        node: &LogicalPlan,
        analysis: &Analysis,
        position: Position,
    ) -> Result<Option<LogicalPlan>> {
        let policy = self.policy_at(position);
        let mut search = Search {
            policy,
            blocks: &mut self.blocks,
            budget: &mut self.budget,
            parts_left: MAX_PARTS,
            prefers_our_engine: !policy.tries_joins,
        };
        if !policy.decomposes || search.is_linear(node, analysis)? {
            return Ok(None);
        }

        // A full search takes time, and a block that DataFusion is to try first seldom needs it.
        let suits_datafusion = |planned: &PlannedBlock| {
            !planned.is_ours() && !planned.block.hints.hides_joins && !planned.block.hints.may_explode()
        };
        let may_be_needed = if policy.tries_joins && analysis.planned.as_ref().is_some_and(suits_datafusion) {
            decompose_once(node, &analysis.outer_joins)?.is_some()
        } else {
            match search.decompose(node, analysis)? {
                Some(decomposed) if search.prefers_our_engine => return Ok(Some(decomposed)),
                unused => unused.is_some(),
            }
        };
        if may_be_needed {
            self.checks.insert(ReplanReason::JoinGrew);
        }
        Ok(None)
    }
}

/// The state of decomposing one query.
struct Search<'a> {
    policy: Policy,
    blocks: &'a mut BlockCache,
    budget: &'a mut Budget,
    parts_left: usize,
    /// Whether some block that was met should not be tried on DataFusion's joins.
    prefers_our_engine: bool,
}

impl Search<'_> {
    /// Returns a plan with the rows and column names of `node`, all of whose blocks are linear.
    #[recursive::recursive]
    fn decompose(&mut self, node: &LogicalPlan, analysis: &Analysis) -> Result<Option<LogicalPlan>> {
        let Some(Parts { mut plans, combine }) = decompose_once(node, &analysis.outer_joins)? else { return Ok(None) };
        // A rule that makes a single part counts too, so that the search ends.
        let added = plans.len().max(2) - 1;
        if added > self.parts_left || !self.budget.spend(&plans) {
            return Ok(None);
        }
        self.parts_left -= added;

        for part in &mut plans {
            let analysis = self.blocks.take(part, self.policy)?;
            if self.is_linear(part, &analysis)? || self.is_linear_when_ranked(part)? {
                self.blocks.keep(part, self.policy, analysis);
                continue;
            }
            let Some(decomposed) = self.decompose(part, &analysis)? else { return Ok(None) };
            *part = decomposed;
        }

        let whole = combine(plans)?;
        let columns = named_as(columns_of(whole.schema()), node.schema());
        project(whole, columns).map(Some)
    }

    /// Whether `node` has no join that is enumerated for an aggregate, or that needs the nested loop.
    fn is_linear(&mut self, node: &LogicalPlan, analysis: &Analysis) -> Result<bool> {
        if let Some(planned) = &analysis.planned
            && (planned.block.caveat.is_some() || !self.avoids_loop(planned))
        {
            return Ok(false);
        }
        Ok(!analysis.outer_joins.any_is_enumerated && !hides_parts(node)?)
    }

    /// Whether `node` has aggregates such as MEDIAN, which need only rows that a linear block can select.
    fn is_linear_when_ranked(&mut self, node: &LogicalPlan) -> Result<bool> {
        if !self.policy.ranks || !matches!(node, LogicalPlan::Aggregate(_)) {
            return Ok(false);
        }
        let mut is_linear = false;
        rank(node, &mut |rows, request| {
            if let Ok(Some(block)) = find_ranked_block(rows, request, self.policy.hazards)? {
                is_linear = self.avoids_loop(&PlannedBlock::new(block, self.policy));
            }
            Ok(None)
        })?;
        Ok(is_linear)
    }

    fn avoids_loop(&mut self, planned: &PlannedBlock) -> bool {
        self.prefers_our_engine |= planned.is_ours();
        planned.plan.avoids_loop()
    }
}
