//! Other wordings of a question, as blocks that are in the class.
//!
//! **Idea.** Most wordings are a *sum of blocks*: the rows of the join fall into disjoint parts, each part is a block
//! in the class, and their groups are merged.
//!
//! ```text
//! count(*) … WHERE p.price < 200 OR NOT EXISTS (…)
//!   = count(*) … WHERE p.price < 200
//!   + count(*) … WHERE (p.price < 200) IS NOT TRUE AND NOT EXISTS (…)
//! ```
//!
//! One step takes a question apart, and each part that is still outside the class is taken apart again.
//!
//! **Invariant.** A question is reworded only if every part ends in the class; otherwise it is left as it was.
//!
//! **Cost.** Each part reads the tables again. There are at most [`MOST_PARTS`] of them.
//!
//! | Module | Job |
//! |---|---|
//! | `canonicalize`, `except_all` | what is only another spelling of a negation, mended before anything is lowered |
//! | `question` | a plan node as tables, conditions, keys and aggregates |
//! | `split` | disjoint parts of its rows |
//! | `merge` | aggregates of the parts, and the way from those to the whole |
//! | `apart` | a block for each grouping set, each argument of DISTINCT, or each order that rows are picked in |

mod apart;
mod canonicalize;
mod except_all;
mod merge;
mod question;
mod split;

pub use canonicalize::canonicalize;
use datafusion::logical_expr::LogicalPlan;
use datafusion_common::Result;
pub use merge::is_merge;

use self::merge::{Grain, partial};
use self::question::{Parts, Question};
use super::lowering::{Block, DataHazards, Found, find_block, find_ranked};
use super::ranking::rank;
use crate::logical::{columns_of, is_local, named_as, project};

const MOST_PARTS: usize = 64;

pub struct Decomposition<'a> {
    /// Whether a block needs no nested loop.
    is_linear: &'a mut dyn FnMut(&Block) -> bool,
    caution: DataHazards,
    /// Whether a part may pick rows.
    ranks: bool,
    parts_left: usize,
}

impl<'a> Decomposition<'a> {
    pub fn new(is_linear: &'a mut dyn FnMut(&Block) -> bool, caution: DataHazards, ranks: bool) -> Self {
        Self { is_linear, caution, ranks, parts_left: MOST_PARTS }
    }

    /// Whether `plan`, in which `found` was found, has a join that is not linear as it stands.
    pub fn falls_short(&mut self, plan: &LogicalPlan, found: &Found) -> Result<bool> {
        let is_outside = found.block.as_ref().is_some_and(|block| block.caveat.is_some() || !(self.is_linear)(block));
        Ok(is_outside || found.lists_outer_join || split::hides_parts(plan)?)
    }

    fn is_ranked(&mut self, plan: &LogicalPlan) -> Result<bool> {
        let mut is_linear = false;
        if self.ranks
            && let LogicalPlan::Aggregate(_) = plan
        {
            rank(plan, &mut |rows, wanted| {
                is_linear =
                    find_ranked(rows, wanted, self.caution)?.block.is_some_and(|block| (self.is_linear)(&block));
                Ok(None)
            })?;
        }
        Ok(is_linear)
    }

    /// Whether there is a first step to take.
    pub fn can_start(plan: &LogicalPlan, found: &Found) -> Result<bool> {
        Ok(step(plan, found)?.is_some())
    }

    /// A plan with the rows and names of `plan`, all of whose blocks are linear.
    #[recursive::recursive]
    pub fn reword(&mut self, plan: &LogicalPlan, found: &Found) -> Result<Option<LogicalPlan>> {
        let Some(Parts { mut plans, combine }) = step(plan, found)? else { return Ok(None) };
        // A step that makes one part counts too, so that there is an end.
        let Some(left) = self.parts_left.checked_sub(plans.len().max(2) - 1) else { return Ok(None) };
        self.parts_left = left;
        for part in &mut plans {
            let found = find_block(part, self.caution)?;
            if self.falls_short(part, &found)? && !self.is_ranked(part)? {
                let Some(reworded) = self.reword(part, &found)? else { return Ok(None) };
                *part = reworded;
            }
        }
        let whole = combine(plans)?;
        let columns = named_as(columns_of(whole.schema()), plan.schema());
        project(whole, columns).map(Some)
    }
}

fn step(plan: &LogicalPlan, found: &Found) -> Result<Option<Parts>> {
    let Some(question) = Question::of(plan)? else { return Ok(None) };
    if let Some(parts) =
        apart::by_need(&question)?.map_or_else(|| apart::by_grouping_set(&question), |parts| Ok(Some(parts)))?
    {
        return Ok(Some(parts));
    }
    let Some((whole, merge)) = partial(&question, Grain::Same)? else { return Ok(None) };
    let parts = match split::split(&whole, &found.opaque)? {
        Some(parts) => parts,
        None if question.aggregates.is_none() => return Ok(None),
        // The finest groups, regrouped above.
        None if !question.keys.iter().all(is_local) => {
            return partial(&question, Grain::OneTable)?.map(|(whole, merge)| merge.of(vec![whole])).transpose();
        }
        None if question.sets.is_some() || whole.keys.len() > question.keys.len() => vec![whole],
        None => return Ok(None),
    };
    merge.of(parts).map(Some)
}
