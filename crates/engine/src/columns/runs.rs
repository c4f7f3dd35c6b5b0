//! Kernels on row numbers: selecting them, and working with runs of them.
//!
//! A *run* is a range of consecutive rows, such as the rows with one key in a sorted table. Runs are stored like the
//! offsets of an Arrow list: `starts` holds the first row of each run, and then the number of rows. So `[0, 2, 5]`
//! stands for the runs `0..2` and `2..5`.

use std::ops::Range;

use super::context::{morsel, morsels};
use crate::parallel::{self, split};
use crate::vector::vectorized;
use crate::{Buffer, ExecContext, Result};

/// Returns the flagged numbers below `len`, in order.
///
/// `flag(start, flags)` must set the flags of the numbers from `start` on, which it receives as false. It is called for
/// a block at a time, so that its loop can be vectorized.
pub fn flagged_rows(len: usize, exec: &ExecContext, flag: &(dyn Fn(usize, &mut [bool]) + Sync)) -> Result<Buffer<u32>> {
    const BLOCK: usize = 1 << 12;

    // Pack the flags into a bitmap, and count those of each morsel.
    let mut bits = exec.filled(len.div_ceil(64), 0u64)?;
    exec.work(len)?;
    let words_per_morsel = morsel(len) / 64;
    let counts = parallel::map(morsels(len).zip(bits.chunks_mut(words_per_morsel)), |(numbers, words)| {
        let count_block = |(start, words): (usize, &mut [u64])| {
            let mut flags = [false; BLOCK];
            flag(start, &mut flags[..BLOCK.min(len - start)]);
            vectorized(
                #[inline(always)]
                || {
                    words.iter_mut().zip(flags.as_chunks().0).for_each(|(word, flags)| *word = packed(flags));
                    words.iter().map(|word| word.count_ones() as usize).sum::<usize>()
                },
            )
        };
        numbers.step_by(BLOCK).zip(words.chunks_mut(BLOCK / 64)).map(count_block).sum::<usize>()
    });

    // The counts tell each morsel where to write the numbers of its set bits.
    let mut found = exec.filled(counts.iter().sum(), 0)?;
    let tasks = morsels(len).zip(bits.chunks(words_per_morsel)).zip(split(&mut found, counts));
    exec.for_each(tasks, |((numbers, words), mut slots)| {
        vectorized(
            #[inline(always)]
            || {
                for (start, mut word) in numbers.step_by(64).zip(words.iter().copied()) {
                    for slot in slots.split_off_mut(..word.count_ones() as usize).unwrap_or_default() {
                        *slot = start as u32 + word.trailing_zeros();
                        word &= word - 1;
                    }
                }
            },
        )
    })?;
    Ok(found)
}

/// Packs 64 flags into a word, with the first flag in the lowest bit.
#[inline]
fn packed(flags: &[bool; 64]) -> u64 {
    // The product moves the low bit of each byte into the top byte.
    let byte = |flags: &[bool; 8]| u64::from_le_bytes(flags.map(u8::from)).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    flags.as_chunks().0.iter().rev().fold(0, |word, flags| word << 8 | byte(flags))
}

/// Fills `slots` with `offset` plus each of the `numbers` that pass `test`.
#[inline]
pub fn select(numbers: Range<usize>, test: impl Fn(usize) -> bool, offset: usize, slots: &mut [u32]) {
    // Writing first and advancing after keeps the unpredictable test out of a branch.
    let mut next = 0;
    for i in numbers {
        let Some(slot) = slots.get_mut(next) else { break };
        *slot = (offset + i) as u32;
        next += usize::from(test(i));
    }
}

/// Returns the rows of the run number `run`.
#[inline]
pub fn run(starts: &[u32], run: usize) -> Range<usize> {
    starts[run] as usize..starts[run + 1] as usize
}

/// Splits the runs into ranges with about equally many rows, one range for each task. The tasks are smaller than plain
/// morsels, because a row in a run takes more work.
pub fn runs_by_morsel(starts: &[u32]) -> Vec<Range<usize>> {
    let rows = morsel(starts[starts.len() - 1] as usize) / 4;
    let (runs, mut start, mut tasks) = (starts.len() - 1, 0, Vec::new());
    while start < runs {
        let len = starts[start..runs.min(start + rows)].partition_point(|&row| ((row - starts[start]) as usize) < rows);
        tasks.push(start..start + len);
        start += len;
    }
    tasks
}

/// Returns the number of the run that each row is in.
pub fn run_of_each_row(starts: &[u32], exec: &ExecContext) -> Result<Buffer<u32>> {
    let mut runs = exec.filled(starts[starts.len() - 1] as usize, 0)?;
    let tasks = runs_by_morsel(starts);
    let slots = split(&mut runs, tasks.iter().map(|numbers| (starts[numbers.end] - starts[numbers.start]) as usize));
    exec.for_each(tasks.into_iter().zip(slots), |(numbers, slots)| {
        let first = starts[numbers.start] as usize;
        for number in numbers {
            let rows = run(starts, number);
            slots[rows.start - first..rows.end - first].fill(number as u32);
        }
    })?;
    Ok(runs)
}

/// Some consecutive rows of a join: one prefix, joined with each position of a range.
#[derive(Debug, Clone, Copy)]
pub struct Run {
    /// The row number of the prefix.
    pub prefix: u32,
    /// The first position.
    pub start: u32,
    /// The number of positions.
    pub len: u32,
}

/// Runs are written in whole strides of this many items, and the next run overwrites the excess. A short run then takes
/// a few vector stores, and no branch that depends on its length.
const STRIDE: usize = 32;

/// Repeats `item(prefix)` for the length of each of `runs`. The lengths must add up to `len`.
pub fn repeat_runs<T: Copy>(runs: &[Run], len: usize, item: impl Fn(usize) -> T) -> Vec<T> {
    vectorized(
        #[inline(always)]
        || {
            let mut items = Vec::with_capacity(len + STRIDE);
            for run in runs {
                let (end, item) = (items.len() + run.len as usize, item(run.prefix as usize));
                while items.len() < end {
                    items.extend_from_slice(&[item; STRIDE]);
                }
                items.truncate(end);
            }
            items
        },
    )
}

/// Concatenates the range of `values` that each of `runs` has. The lengths must add up to `len`.
pub fn copy_runs<T: Copy>(runs: &[Run], len: usize, values: &[T]) -> Vec<T> {
    vectorized(
        #[inline(always)]
        || {
            let mut items = Vec::with_capacity(len + STRIDE);
            for run in runs {
                let (end, rest) = (items.len() + run.len as usize, &values[run.start as usize..]);
                match rest.first_chunk::<STRIDE>() {
                    Some(stride) if run.len as usize <= STRIDE => items.extend_from_slice(stride),
                    _ => items.extend_from_slice(&rest[..run.len as usize]),
                }
                items.truncate(end);
            }
            items
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Column, SelectionMask, Tuples};

    #[test]
    fn picked_rows_and_run_starts_hold_across_words_blocks_and_morsels() {
        let (mut random, exec) = (fastrand::Rng::with_seed(7), ExecContext::unlimited(1));
        for len in [0, 1, 63, 64, 65, 4095, 4096, 4097, 32_767, 32_768, 32_769, 70_000] {
            let [a, b] = [2, 9].map(|odds| (0..len).map(|_| u32::from(random.u32(..odds) == 0)).collect::<Vec<_>>());
            let picked = SelectionMask::passing(&a, &exec, |code| code == 1).unwrap().rows(len, &exec).unwrap();
            let picked = picked.map_or_else(|| (0..len as u32).collect(), Buffer::into_vec);
            assert!(picked.iter().map(|&row| row as usize).eq((0..len).filter(|&row| a[row] == 1)), "{len} rows");

            let column = |var, codes: &[u32]| Column::new(var, 2, exec.concat(&[codes]).unwrap());
            let starts = Tuples { columns: vec![column(0, &a), column(1, &b)], len }.run_starts(&exec).unwrap();
            let is_start = |&i: &usize| i == 0 || i == len || (a[i - 1], b[i - 1]) != (a[i], b[i]);
            assert!(starts.iter().map(|&row| row as usize).eq((0..=len).filter(is_start)), "{len} rows");
        }
    }
}
