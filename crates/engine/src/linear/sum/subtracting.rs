//! Totals where subtraction is exact, as for counts, integers and decimals.
//!
//! **Idea.** A key's gaps are its parent's total less the parent rows that it overrides. The paper assumes no
//! subtraction, and so has no counterpart.
//!
//! **Invariant.** The arithmetic wraps round, so only the answer has to fit.
//!
//! **Cost.** One pass over each level, and no memory but the totals.

use super::Weighed;
use crate::semiring::Algebra;
use crate::{Buffer, Result};

impl<A: Algebra> Weighed<'_, A> {
    pub(super) fn totals_by_subtracting(&self, minus_one: &A::Value) -> Result<Vec<Buffer<A::Value>>> {
        let (algebra, mut totals) = (self.algebra, vec![self.pivot_totals()?]);
        for (number, level) in self.chain.levels.iter().enumerate() {
            let total = |key| {
                let (whole, overridden) =
                    (&totals[number][level.parent_key[key] as usize], self.overridden(number, key));
                self.total(number, key, &algebra.add(whole, &algebra.multiply(minus_one, &overridden)))
            };
            totals.push(self.exec.tabulate_runs(&level.starts, total)?);
        }
        Ok(totals)
    }
}
