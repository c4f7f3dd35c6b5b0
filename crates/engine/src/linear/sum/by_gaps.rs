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

use std::ops::Range;

use super::WeightedChain;
use crate::linear::chain::Chain;
use crate::semiring::Algebra;
use crate::semiring::range_sums::RangeSums;
use crate::terms::weight_column::Values;
use crate::{Buffer, Error, Lease, Result};

/// Computes the weights of the segments of one level, for any of its keys.
pub struct SegmentWeights<A: Algebra> {
    /// The number of the level.
    number: usize,
    rows: Values<A::Value>,
    factors: Values<A::Value>,
    /// The range sums of the segments one level down.
    below: RangeSums<A>,
    _lease: Lease,
}

impl<A: Algebra> SegmentWeights<A> {
    pub fn algebra(&self) -> &A {
        &self.below.algebra
    }

    /// Writes the weights of all the segments of `keys` into `slots`.
    pub fn fill(&self, chain: &Chain, keys: Range<usize>, slots: &mut [A::Value]) {
        let (algebra, level) = (self.algebra(), &chain.levels[self.number]);
        let first = level.segments(keys.start).start;
        for key in keys {
            let (own, factor) = (level.segments(key), self.factors.get(key));
            // The slots come in pairs of a gap and a row, except for the key's final gap.
            let pairs = slots[own.start - first..own.end - first].chunks_mut(2);
            for (slots, row) in pairs.zip(level.starts[key] as usize..) {
                let gap = chain.gap(self.number, key, row);
                slots[0] = algebra.multiply(factor, &self.below.add_range(algebra.zero(), gap.start, gap.end));
                if let Some(slot) = slots.get_mut(1) {
                    *slot = self.rows.get(row).clone();
                }
            }
        }
    }
}

impl<A: Algebra> WeightedChain<'_, A> {
    pub(super) fn totals_by_gaps(&self) -> Result<Vec<Buffer<A::Value>>> {
        let (mut totals, mut previous) = (vec![self.pivot_totals()?], None);
        let is_restricted = self.chain.is_restricted();
        for (number, level) in self.chain.levels.iter().enumerate() {
            let below = self.segments(previous.take().as_ref())?;
            let weights = &*previous.insert(self.level_weights(number, below)?);
            let total = |key| {
                let whole = &totals[number][level.parent_key[key] as usize];
                if !is_restricted && self.algebra.survives_removal(whole, || self.overridden(number, key)) {
                    return self.total(number, key, whole);
                }
                self.total(number, key, &weights.below.sum(self.chain.open_gaps(number, key)))
            };
            totals.push(self.exec.tabulate_runs(&level.starts, total)?);
        }
        Ok(totals)
    }

    /// Returns the weight of every segment of the level that `weights` is for, or else of the pivot.
    pub fn segments(&self, weights: Option<&SegmentWeights<A>>) -> Result<Buffer<A::Value>> {
        let Some(weights) = weights else {
            return self.exec.tabulate(self.chain.pivot.tuples.len, |position| self.rows[0].get(position).clone());
        };
        let level = &self.chain.levels[weights.number];
        let mut segments = self.exec.filled(level.segment_count(), self.algebra.zero())?;
        self.exec.for_each(level.tasks(&mut segments), |(keys, slots)| weights.fill(self.chain, keys, slots))?;
        Ok(segments)
    }

    /// Prepares to weigh the segments of `levels[number]`, given the weights of the segments `below` it.
    pub fn level_weights(&self, number: usize, below: Buffer<A::Value>) -> Result<SegmentWeights<A>> {
        let below = below.into_vec();
        let _lease = self.exec.reserve(RangeSums::<A>::bytes(below.len()))?;
        let below = RangeSums::new(self.algebra.clone(), below, &|| self.exec.is_running()).ok_or(Error::Cancelled)?;
        let (rows, factors) = (self.rows[number + 1].clone(), self.factors[number].clone());
        Ok(SegmentWeights { number, rows, factors, below, _lease })
    }
}
