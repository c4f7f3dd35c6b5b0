//! Computes the totals of a chain without subtraction, as MIN, MAX, floats and user-defined semirings require.
//!
//! **Idea.** The weight of a gap is a range sum over the segments one level down. [`RangeSums`] takes the place of the
//! paper's RangeSum oracle, which is Chazelle and Rosenberg's structure: ours is simpler, and as good below 2³²
//! elements. For MIN and MAX there is a shortcut. If a key overrides only rows that are worse than its parent's best,
//! its gaps have the parent's total, and no range sum is needed.
//!
//! **Invariant.** A weight that a level overrides never enters that level's totals.
//!
//! **Cost.** Each gap takes one range sum. The weights of the segments of one level are held in memory.

use super::WeightedChain;
use crate::semiring::Algebra;
use crate::semiring::range_sums::RangeSums;
use crate::{Buffer, Error, Result};

impl<A: Algebra> WeightedChain<'_, A> {
    pub(super) fn totals_by_gaps(&self) -> Result<Vec<Buffer<A::Value>>> {
        let (mut totals, mut below) = (vec![self.pivot_totals()?], self.positions()?);
        let is_restricted = self.chain.is_restricted();
        for (number, level) in self.chain.levels.iter().enumerate() {
            let above = self.with_range_sums(&below, |sums| {
                let total = |key| {
                    let whole = &totals[number][level.parent_key[key] as usize];
                    if !is_restricted && self.algebra.survives_removal(whole, || self.overridden(number, key)) {
                        return self.total(number, key, whole);
                    }
                    let add = |sum, gap: std::ops::Range<usize>| sums.add_range(sum, gap.start, gap.end);
                    self.total(number, key, &self.chain.gaps(number, key).fold(self.algebra.zero(), add))
                };
                totals.push(self.exec.tabulate_runs(&level.starts, total)?);
                let is_top = number + 1 == self.chain.levels.len();
                if is_top { Ok(None) } else { self.level_segments(number, sums).map(Some) }
            })?;
            below = above.unwrap_or(below);
        }
        Ok(totals)
    }

    /// Returns the weight of every segment, for the pivot and then for each level.
    pub fn segment_weights(&self) -> Result<Vec<Buffer<A::Value>>> {
        let mut weights = vec![self.positions()?];
        for number in 0..self.chain.levels.len() {
            weights.push(self.with_range_sums(&weights[number], |sums| self.level_segments(number, sums))?);
        }
        Ok(weights)
    }

    /// Returns the weights of the pivot's segments, which are its positions.
    fn positions(&self) -> Result<Buffer<A::Value>> {
        self.exec.tabulate(self.chain.pivot.tuples.len, |position| self.rows[0].get(position).clone())
    }

    /// Calls `work` with the range sums of `segments`, whose memory is reserved meanwhile.
    fn with_range_sums<T>(&self, segments: &[A::Value], work: impl FnOnce(&RangeSums<A>) -> Result<T>) -> Result<T> {
        let _lease = self.exec.reserve(RangeSums::<A>::bytes(segments.len()))?;
        work(&RangeSums::new(self.algebra, segments, &|| self.exec.is_running()).ok_or(Error::Cancelled)?)
    }

    /// Returns the weights of the segments of `levels[number]`, given the range sums of the segments one level down.
    fn level_segments(&self, number: usize, below: &RangeSums<A>) -> Result<Buffer<A::Value>> {
        let (algebra, level, rows) = (self.algebra, &self.chain.levels[number], &self.rows[number + 1]);
        let mut segments = self.exec.filled(level.segment_count(), algebra.zero())?;
        self.exec.for_each(level.tasks(&mut segments), |(keys, slots)| {
            let first = level.segments(keys.start).start;
            for key in keys {
                let (own, factor) = (level.segments(key), self.factors[number].get(key));
                let gaps = (level.starts[key] as usize..).zip(self.chain.gaps(number, key));
                // The slots come in pairs of a gap and a row, except for the key's final gap.
                for (slots, (row, gap)) in slots[own.start - first..own.end - first].chunks_mut(2).zip(gaps) {
                    slots[0] = algebra.multiply(factor, &below.add_range(algebra.zero(), gap.start, gap.end));
                    if let Some(slot) = slots.get_mut(1) {
                        *slot = rows.get(row).clone();
                    }
                }
            }
        })?;
        Ok(segments)
    }
}
