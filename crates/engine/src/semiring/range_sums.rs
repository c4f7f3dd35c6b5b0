//! Range sums without subtraction.
//!
//! **Idea.** Cut the array into blocks and keep each block's prefix and suffix sums. A range is
//! then a suffix, some whole blocks and a prefix. Over the blocks' totals stands a disjoint sparse
//! table: its level `k` holds the sums running outwards from every multiple of `2^k`, so any run
//! of whole blocks is two entries.
//!
//! **Invariant.** A sum adds each element of its range once and no other element, so an excluded
//! 1e300 cannot swallow a 1.5. Where subtraction is exact there is no such danger, and running sums are enough.
//!
//! **Cost.** Arrays have fewer than 2^32 elements, so the table has at most 28 levels of `n / 16`
//! entries: under `4n` space and additions in all. A query takes 3 additions, or at most 16
//! within one block.

use super::Algebra;
use crate::parallel;

const BLOCK: usize = 16;

pub struct RangeSums<'a, A: Algebra> {
    algebra: &'a A,
    values: &'a [A::Value],
    /// Empty if the first value of each range prevails.
    prefixes: Vec<A::Value>,
    suffixes: Vec<A::Value>,
    levels: Vec<Vec<A::Value>>,
}

impl<'a, A: Algebra> RangeSums<'a, A> {
    /// An upper bound on the memory that `new` takes for `len` values.
    pub fn bytes(len: usize) -> usize {
        4 * len * size_of::<A::Value>()
    }

    /// None if `go_on` says to stop.
    pub fn new(algebra: &'a A, values: &'a [A::Value], go_on: &(dyn Fn() -> bool + Sync)) -> Option<Self> {
        if algebra.first_prevails(values) {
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
        let scanned = |values: &[A::Value], width: usize, forwards: &(dyn Fn(usize) -> bool + Sync)| {
            let task = width.max(1 << 14);
            let lengths: Vec<_> = values.chunks(task).map(<[_]>::len).collect();
            let mut sums = parallel::tabulate(&lengths, go_on, |number| {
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
            go_on().then_some(sums)
        };
        let prefixes = scanned(values, BLOCK, &|_| true)?;
        let suffixes = scanned(values, BLOCK, &|_| false)?;
        let totals: Vec<_> = suffixes.iter().step_by(BLOCK).cloned().collect();
        let levels = (0..=totals.len().max(1).ilog2()).map(|level| scanned(&totals, 1 << level, &|half| half % 2 == 1));
        Some(Self { algebra, values, prefixes, suffixes, levels: levels.collect::<Option<_>>()? })
    }

    /// `total` plus the sum of `values[start..end]`.
    #[inline]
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

    fn check<A: Algebra<Value: PartialEq + std::fmt::Debug>>(algebra: &A, mut draw: impl FnMut() -> A::Value) {
        for len in [0, 1, 16, 17, 33, 64, 150, 257] {
            let values: Vec<_> = (0..len).map(|_| draw()).collect();
            let sums = RangeSums::new(algebra, &values, &|| true).unwrap();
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
