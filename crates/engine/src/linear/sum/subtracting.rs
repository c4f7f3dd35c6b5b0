//! Computes the totals of a chain by subtraction, where that is exact, as it is for counts, integers and decimals.
//!
//! **Idea.** The gaps of a key sum to its parent's total, less the parent rows that the key overrides. The paper
//! assumes no subtraction, and so has no counterpart to this.
//!
//! **Invariant.** The arithmetic wraps around, so only the final answer has to fit the word.
//!
//! **Cost.** Each level takes one pass, and no memory except for the totals.

use super::WeightedChain;
use crate::semiring::Algebra;
use crate::{Buffer, Result};

impl<A: Algebra> WeightedChain<'_, A> {
    pub(super) fn totals_by_subtracting(&self, minus_one: &A::Value) -> Result<Vec<Buffer<A::Value>>> {
        let (algebra, mut totals) = (self.algebra, vec![self.pivot_totals()?]);
        for (number, level) in self.chain.levels.iter().enumerate() {
            let total = |key| {
                let whole = &totals[number][level.parent_key[key] as usize];
                let overridden = self.overridden(number, key);
                self.total(number, key, &algebra.add(whole, &algebra.multiply(minus_one, &overridden)))
            };
            totals.push(self.exec.tabulate_runs(&level.starts, total)?);
        }
        Ok(totals)
    }
}
