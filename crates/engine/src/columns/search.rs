//! Many binary searches at once.
//!
//! **Idea.** In a large array, each step of a binary search waits for a cache miss, and its last step is a branch that
//! cannot be predicted. So a block of searches takes its steps together and without branches. The misses of one round
//! then overlap.
//!
//! **Cost.** Each search takes the logarithm of the longest range in its block.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::context::{morsel, morsels};
use crate::{Buffer, ExecContext, NONE, Result};

const BLOCK: usize = 128;

/// For each of `len` probes, returns the last index in its range at which `values` is at most its target, or [`NONE`].
/// `probe(i)` gives the range, over which `values` must ascend, and the target.
pub fn last_at_most(
    values: &[u32],
    len: usize,
    probe: impl Fn(usize) -> (Range<usize>, u32) + Sync,
    exec: &ExecContext,
) -> Result<Buffer<u32>> {
    let mut found = exec.filled(len, NONE)?;
    if values.is_empty() {
        return Ok(found);
    }
    exec.for_each(morsels(len).zip(found.chunks_mut(morsel(len))), |(probes, found)| {
        let mut searches = [Search::default(); BLOCK];
        for (first, found) in probes.step_by(BLOCK).zip(found.chunks_mut(BLOCK)) {
            for (search, number) in searches[..found.len()].iter_mut().zip(first..) {
                let (range, target) = probe(number);
                *search = Search { start: range.start.min(values.len() - 1) as u32, len: range.len() as u32, target };
            }
            search_block(values, &mut searches[..found.len()], found);
        }
    })?;
    Ok(found)
}

/// The answer is one of the `len` indexes from `start` on, if there is any.
#[derive(Clone, Copy, Default)]
struct Search {
    start: u32,
    len: u32,
    target: u32,
}

#[inline(never)]
fn search_block(values: &[u32], searches: &mut [Search], found: &mut [u32]) {
    let longest = searches.iter().map(|search| search.len).max().unwrap_or(0);
    for _ in 0..longest.next_power_of_two().ilog2() {
        for Search { start, len, target } in &mut *searches {
            let middle = *start + *len / 2;
            *start = select_unpredictable(values[middle as usize] <= *target, middle, *start);
            *len -= *len / 2;
        }
    }
    for (found, &Search { start, len, target }) in found.iter_mut().zip(&*searches) {
        *found = select_unpredictable((len > 0) & (values[start as usize] <= target), start, NONE);
    }
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;

    use super::*;

    #[test]
    fn every_range_and_target_agrees_with_a_scan() {
        let values = [1, 1, 2, 4, 4, 4, 5, 7, 8, 8, 9];
        let ranges = (0..=values.len()).flat_map(|start| (start..=values.len()).map(move |end| start..end));
        let probes = ranges.cartesian_product(0..11).collect_vec();
        let found = last_at_most(&values, probes.len(), |i| probes[i].clone(), &ExecContext::unlimited(1)).unwrap();
        for ((range, target), &found) in probes.into_iter().zip(found.iter()) {
            assert_eq!(found, range.rev().find(|&index| values[index] <= target).map_or(NONE, |index| index as u32));
        }
    }
}
