//! The positions that one negated table leaves of a range, numbered without listing them.
//!
//! **Idea.** The `i`-th excluded position has `excluded[i] − i` survivors before it, and those numbers ascend. So a
//! binary search tells how many excluded positions lie before the `j`-th survivor.
//!
//! ```text
//! positions            0   1   2   3   4   5   6
//! excluded                 ✗   ✗           ✗
//! survivors before         1   1           3            survivor 2 has two exclusions before it, and so is 4
//! ```
//!
//! Many numbers are merged with a short list of exclusions in one pass over it, a vector of numbers at a time.
//!
//! **Cost.** Each number takes a logarithm of the excluded positions at most. No weights are stored.

use std::hint::{black_box, select_unpredictable};
use std::ops::Range;

use crate::vector::vectorized;

/// The numbers that are merged with the exclusions together.
const LANES: usize = 32;
/// A longer list of exclusions is searched and not merged.
const LONGEST_MERGED: usize = 192;

/// A range of a chain's positions, less those that one key excludes.
pub struct Survivors<'a> {
    /// The range.
    pub positions: Range<usize>,
    /// These ascend, and all lie in `positions`.
    pub excluded: &'a [u32],
}

impl Survivors<'_> {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.positions.len() - self.excluded.len()
    }

    /// Returns the position of the survivor `number`, counted from 0.
    #[inline]
    pub fn position(&self, number: usize) -> usize {
        let position = self.positions.start + number;
        let is_before = |index: usize| self.excluded[index] as usize - index <= position;
        let (mut passed, mut len) = (0, self.excluded.len());
        while len > 1 {
            passed = select_unpredictable(is_before(passed + len / 2), passed + len / 2, passed);
            len -= len / 2;
        }
        position + passed + usize::from(len == 1 && is_before(passed))
    }

    /// Replaces each of `numbers` by its [`position`](Self::position).
    pub fn to_positions(&self, numbers: &mut [u32]) {
        // Only the exclusions before the last of the survivors matter, which are few for the first survivors.
        let (start, mut excluded) = (self.positions.start as u32, self.excluded);
        if excluded.len() > LONGEST_MERGED || numbers.len() < 4 {
            let Some(&last) = numbers.iter().max() else { return };
            excluded = &excluded[..self.position(last as usize) - (start + last) as usize];
        }
        if excluded.len() > LONGEST_MERGED {
            return numbers.iter_mut().for_each(|number| *number = self.position(*number as usize) as u32);
        }
        vectorized(
            #[inline(always)]
            || {
                for numbers in numbers.chunks_mut(LANES) {
                    let mut lanes = [0; LANES];
                    lanes[..numbers.len()].copy_from_slice(numbers);
                    let passed = count_before(&lanes, excluded, start);
                    numbers.iter_mut().zip(passed).for_each(|(number, passed)| *number += start + passed);
                }
            },
        )
    }
}

/// Returns how many of `excluded` lie before the survivor with each of `numbers`, in a range that begins at `start`.
#[inline(always)]
fn count_before(numbers: &[u32; LANES], excluded: &[u32], start: u32) -> [u32; LANES] {
    let mut counts = [0; LANES];
    for (position, first) in excluded.iter().zip(start..) {
        // Positions are below 2³¹, and older processors can compare only signed vectors. Without `black_box`, the
        // compiler vectorizes the outer loop and not the inner one, which takes two to five times as long.
        let survivors_before = black_box((position - first) as i32);
        for (count, &number) in counts.iter_mut().zip(numbers) {
            *count += u32::from(survivors_before <= number as i32);
        }
    }
    counts
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::vector::Level;

    #[test]
    fn every_set_of_exclusions_numbers_the_rest_in_order() {
        for set in 0..1u32 << 9 {
            let is_excluded = |position: &usize| set >> (position - 3) & 1 == 1;
            let excluded: Vec<u32> = (3..12).filter(is_excluded).map(|position| position as u32).collect();
            let survivors = Survivors { positions: 3..12, excluded: &excluded };
            let found = (0..survivors.len()).map(|number| survivors.position(number));
            assert!(found.eq((3..12).filter(|position| !is_excluded(position))), "{excluded:?}");
        }
    }

    #[test]
    fn merging_agrees_with_searching_at_every_level() {
        let mut random = fastrand::Rng::with_seed(6);
        for (level, odds, len) in itertools::iproduct!(Level::supported(), [1, 5, 50], [0, 1, 31, 32, 33, 100]) {
            let excluded: Vec<u32> = (7..1000).filter(|_| random.u32(..100) < odds).collect();
            let survivors = Survivors { positions: 7..1000, excluded: &excluded };
            for bound in [40, survivors.len() as u32] {
                let mut numbers: Vec<u32> = (0..len).map(|_| random.u32(..bound)).collect();
                let expected: Vec<u32> = numbers.iter().map(|&n| survivors.position(n as usize) as u32).collect();
                level.limiting(|| survivors.to_positions(&mut numbers));
                assert_eq!(numbers, expected, "{level:?}");
            }
        }
    }
}
