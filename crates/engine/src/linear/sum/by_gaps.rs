//! Totals without subtraction, as for MIN, MAX, floats and a program's own semirings.
//!
//! **Idea.** Each gap is a range sum over the pieces one level down. [`RangeSums`] stands in for the paper's RangeSum
//! oracle, which is Chazelle and Rosenberg's structure: ours is simpler, and as good below 2³² elements. A key that
//! overrides none of the best of a minimum or maximum needs no range sum: its gaps weigh what its parent does.
//!
//! **Invariant.** A weight that a level overrides never enters its totals.
//!
//! **Cost.** A range sum for each gap, and the pieces of one level in memory.

use super::Weighed;
use crate::semiring::{Algebra, RangeSums};
use crate::{Buffer, Error, Result};

impl<A: Algebra> Weighed<'_, A> {
    pub(super) fn totals_by_gaps(&self) -> Result<Vec<Buffer<A::Value>>> {
        let (mut totals, mut below) = (vec![self.pivot_totals()?], self.positions()?);
        let has_window = self.chain.has_window();
        for (number, level) in self.chain.levels.iter().enumerate() {
            let above = self.with_range_sums(&below, |sums| {
                let total = |key| {
                    let whole = &totals[number][level.parent_key[key] as usize];
                    if !has_window && self.algebra.outweighs(whole, || self.overridden(number, key)) {
                        return self.total(number, key, whole);
                    }
                    let add = |sum, gap: std::ops::Range<usize>| sums.add_range(sum, gap.start, gap.end);
                    self.total(number, key, &self.chain.gaps(number, key).fold(self.algebra.zero(), add))
                };
                totals.push(self.exec.tabulate_runs(&level.starts, total)?);
                (number + 1 < self.chain.levels.len()).then(|| self.pieces(number, sums)).transpose()
            })?;
            below = above.unwrap_or(below);
        }
        Ok(totals)
    }

    /// The weights of the pieces of the pivot, and then of each level.
    pub fn lines(&self) -> Result<Vec<Buffer<A::Value>>> {
        let mut lines = vec![self.positions()?];
        for number in 0..self.chain.levels.len() {
            lines.push(self.with_range_sums(&lines[number], |sums| self.pieces(number, sums))?);
        }
        Ok(lines)
    }

    /// The weights of the pivot's pieces.
    fn positions(&self) -> Result<Buffer<A::Value>> {
        self.exec.tabulate(self.chain.pivot.tuples.len, |position| self.rows[0].get(position).clone())
    }

    fn with_range_sums<T>(&self, pieces: &[A::Value], work: impl FnOnce(&RangeSums<A>) -> Result<T>) -> Result<T> {
        let _lease = self.exec.reserve(RangeSums::<A>::bytes(pieces.len()))?;
        work(&RangeSums::new(self.algebra, pieces, &|| self.exec.is_running()).ok_or(Error::Cancelled)?)
    }

    /// The weights of the pieces of the level `number`, given the range sums of those one level down.
    fn pieces(&self, number: usize, below: &RangeSums<A>) -> Result<Buffer<A::Value>> {
        let (algebra, level, rows) = (self.algebra, &self.chain.levels[number], &self.rows[number + 1]);
        let mut pieces = self.exec.filled(level.piece_count(), algebra.zero())?;
        self.exec.for_each(level.tasks(&mut pieces), |(keys, slots)| {
            let first = level.pieces(keys.start).start;
            for key in keys {
                let (own, factor) = (level.pieces(key), self.factors[number].get(key));
                let gaps = (level.starts[key] as usize..).zip(self.chain.gaps(number, key));
                for (slots, (row, gap)) in slots[own.start - first..own.end - first].chunks_mut(2).zip(gaps) {
                    slots[0] = algebra.multiply(factor, &below.add_range(algebra.zero(), gap.start, gap.end));
                    if let Some(slot) = slots.get_mut(1) {
                        *slot = rows.get(row).clone();
                    }
                }
            }
        })?;
        Ok(pieces)
    }
}
