//! Sums of ranges of an array, without subtraction.
//!
//! **Idea.** Split the array into blocks, and keep the prefix sums and the suffix sums of each block. A range is then a
//! suffix, some whole blocks and a prefix. The totals of the blocks go into a disjoint sparse table, whose level `k`
//! holds the sums that run outwards from every odd multiple of `2^k`. Any range of whole blocks is the sum of two
//! entries of one level.
//!
//! **Invariant.** A sum adds each element of its range once and no other element, so an excluded 1e300 cannot swallow a
//! 1.5. Where subtraction is exact there is no such danger, and plain prefix sums are used.
//!
//! **Cost.** An array has fewer than 2³² elements, so the table has at most 28 levels of `n / 16` entries. Building it
//! takes under `4n` space and additions. A query takes 3 additions, or at most 16 within one block.

use std::ops::Range;

use super::Algebra;
use crate::parallel;

const BLOCK: usize = 16;

/// An array that is prepared for sums over its ranges.
pub struct RangeSums<A: Algebra> {
    pub(crate) algebra: A,
    values: Vec<A::Value>,
    /// The prefix sums within each block, or over the whole array if subtraction is exact. It is empty if every range
    /// sums to its first value.
    prefixes: Vec<A::Value>,
    /// The suffix sums within each block.
    suffixes: Vec<A::Value>,
    /// The disjoint sparse table over the totals of the blocks.
    levels: Vec<Vec<A::Value>>,
}

impl<A: Algebra> RangeSums<A> {
    /// Returns an upper bound on the memory of the range sums of `len` values, including those values.
    pub fn bytes(len: usize) -> usize {
        5 * len * size_of::<A::Value>()
    }

    /// Prepares `values` in linear time. Returns `None` if `go_on`, which is called now and then, returns false.
    pub fn new(algebra: A, values: Vec<A::Value>, go_on: &(dyn Fn() -> bool + Sync)) -> Option<Self> {
        if algebra.ranges_sum_to_first(&values) {
            return Some(Self { algebra, values, prefixes: Vec::new(), suffixes: Vec::new(), levels: Vec::new() });
        }
        if algebra.minus_one().is_some() {
            let add = |sum: &mut A::Value, value: &A::Value| {
                let next = algebra.add(sum, value);
                Some(std::mem::replace(sum, next))
            };
            let prefixes = values.iter().chain([&algebra.zero()]).scan(algebra.zero(), add).collect();
            return Some(Self { algebra, values, prefixes, suffixes: Vec::new(), levels: Vec::new() });
        }

        // Computes running sums within each chunk of `width` values, from the left or from the right as `forwards`
        // says.
        let scanned = |values: &[A::Value], width: usize, forwards: &(dyn Fn(usize) -> bool + Sync)| {
            let task = width.max(1 << 14);
            let lengths: Vec<_> = values.chunks(task).map(<[_]>::len).collect();
            let mut sums = parallel::tabulate(Vec::new(), &lengths, go_on, |number| {
                values[number * task..][..lengths[number]].iter().cloned()
            })?;
            parallel::for_each(sums.chunks_mut(task).enumerate(), |(task_number, sums)| {
                if !go_on() {
                    return;
                }
                for (chunk, number) in sums.chunks_mut(width).zip(task_number * task / width..) {
                    if forwards(number) {
                        (1..chunk.len()).for_each(|i| chunk[i] = algebra.add(&chunk[i - 1], &chunk[i]));
                    } else {
                        (1..chunk.len()).rev().for_each(|i| chunk[i - 1] = algebra.add(&chunk[i - 1], &chunk[i]));
                    }
                }
            });
            if go_on() { Some(sums) } else { None }
        };
        let prefixes = scanned(&values, BLOCK, &|_| true)?;
        let suffixes = scanned(&values, BLOCK, &|_| false)?;
        let totals: Vec<_> = suffixes.iter().step_by(BLOCK).cloned().collect();
        let levels = (0..=totals.len().max(1).ilog2()).map(|level| scanned(&totals, 1 << level, &|half| half % 2 == 1));
        let levels = levels.collect::<Option<_>>()?;
        Some(Self { algebra, values, prefixes, suffixes, levels })
    }

    /// Returns the sum of the values in `ranges`, which must ascend.
    #[inline]
    pub(crate) fn sum(&self, mut ranges: impl Iterator<Item = Range<usize>>) -> A::Value {
        let add = |sum, range: Range<usize>| self.add_range(sum, range.start, range.end);
        // If every range sums to its first value, so do all of them together.
        if self.prefixes.is_empty() {
            return ranges.find(|range| !range.is_empty()).into_iter().fold(self.algebra.zero(), add);
        }
        ranges.fold(self.algebra.zero(), add)
    }

    /// Returns `total` plus the sum of `values[start..end]`.
    #[inline(always)]
    pub fn add_range(&self, total: A::Value, start: usize, end: usize) -> A::Value {
        if start >= end {
            return total;
        }
        let add = |a: &A::Value, b: &A::Value| self.algebra.add(a, b);
        if self.prefixes.is_empty() {
            return add(&total, &self.values[start]);
        }
        if let Some(minus_one) = self.algebra.minus_one() {
            return add(&total, &add(&self.prefixes[end], &self.algebra.multiply(&minus_one, &self.prefixes[start])));
        }

        let (first, last) = (start / BLOCK, (end - 1) / BLOCK);
        if first == last {
            return self.values[start..end].iter().fold(total, |sum, value| add(&sum, value));
        }
        let ends = add(&self.suffixes[start], &self.prefixes[end - 1]);
        let (first, last) = (first + 1, last - 1);
        let sum = if first > last {
            ends
        } else if first == last {
            add(&ends, &self.levels[0][first])
        } else {
            // The highest bit in which the two block numbers differ gives the level whose sums meet between them.
            let level = &self.levels[(first ^ last).ilog2() as usize];
            add(&ends, &add(&level[first], &level[last]))
        };
        add(&total, &sum)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semiring::{FloatSum, IntegerSum};

    fn check<A: Algebra<Value: PartialEq + std::fmt::Debug>>(algebra: &A, mut random_value: impl FnMut() -> A::Value) {
        for len in [0, 1, 16, 17, 33, 64, 150, 257] {
            let values: Vec<_> = (0..len).map(|_| random_value()).collect();
            let sums = RangeSums::new(algebra.clone(), values.clone(), &|| true).unwrap();
            for start in 0..=len {
                for end in start..=len {
                    let plain = values[start..end].iter().fold(algebra.zero(), |sum, value| algebra.add(&sum, value));
                    assert_eq!(sums.add_range(algebra.zero(), start, end), plain);
                }
            }
        }
    }

    #[test]
    fn every_range_equals_its_plain_sum() {
        let mut random = fastrand::Rng::with_seed(1);
        check(&IntegerSum::<i64>::NEW, || random.i64(..));
        check(&FloatSum, || random.u32(..).into());
    }
}
