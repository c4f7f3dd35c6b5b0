//! Prefix sums of an array that is being added to.
//!
//! **Idea.** This is a Fenwick tree with a wide fan-out. Each height holds the sums of blocks of the height below it. A
//! prefix is some entries of one block at each height, which lie side by side.
//!
//! **Cost.** With `n` entries, an addition takes `log₃₂ n` steps without a branch, and a sum takes 16 times as many on
//! average.

use crate::semiring::Algebra;
use crate::{Buffer, ExecContext, Result};

const BLOCK: usize = 32;

pub struct PrefixSums<'a, A: Algebra> {
    algebra: &'a A,
    /// First the entries, and then the sums of their blocks, and so on.
    heights: Vec<Buffer<A::Value>>,
}

impl<'a, A: Algebra> PrefixSums<'a, A> {
    /// Returns an array of zeros, whose greatest index is `last`.
    pub fn new(algebra: &'a A, last: usize, exec: &ExecContext) -> Result<Self> {
        let lasts = std::iter::successors(Some(last), |&last| Some(last / BLOCK).filter(|&last| last > 0));
        Ok(Self { algebra, heights: lasts.map(|last| exec.filled(last + 1, algebra.zero())).collect::<Result<_>>()? })
    }

    /// Calls `change` on the entry `index`, and on each sum that includes it.
    #[inline]
    pub fn update(&mut self, mut index: usize, change: impl Fn(&mut A::Value)) {
        for sums in &mut self.heights {
            change(&mut sums[index]);
            index /= BLOCK;
        }
    }

    /// Returns the sum of the entries before the index `end`.
    #[inline]
    pub fn before(&self, mut end: usize) -> A::Value {
        self.heights.iter().fold(self.algebra.zero(), |sum, sums| {
            let block = &sums[end - end % BLOCK..end];
            end /= BLOCK;
            block.iter().fold(sum, |sum, value| self.algebra.add(&sum, value))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semiring::IntegerSum;

    #[test]
    fn every_prefix_equals_its_plain_sum() {
        for last in [0, 1, 31, 32, 33, 1023, 1024, 1100] {
            let mut sums = PrefixSums::new(&IntegerSum::<i64>::NEW, last, &ExecContext::unlimited(1)).unwrap();
            (0..=last).for_each(|index| sums.update(index, |sum| *sum += index as i64 + 1));
            assert!((0..=last).all(|end| sums.before(end) as usize == end * (end + 1) / 2), "{last}");
        }
    }
}
