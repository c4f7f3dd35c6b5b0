//! Row numbers: picking them, and runs of them given by where each starts.

use std::ops::Range;

use super::meter::{MORSEL, morsels};
use super::{Buffer, Meter, Result};
use crate::parallel::{self, split};

/// The numbers below `len` that pass `test`, in order.
pub fn positions(len: usize, meter: &Meter, test: impl Fn(usize) -> bool + Sync) -> Result<Buffer<u32>> {
    meter.work(len)?;
    let counts: Vec<usize> = parallel::map(morsels(len), |numbers| numbers.filter(|&i| test(i)).count());
    let mut found = meter.filled(counts.iter().sum(), 0)?;
    meter.for_each(morsels(len).zip(split(&mut found, counts)), |(numbers, slots)| select(numbers, &test, 0, slots))?;
    Ok(found)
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

/// The rows of run `run`, given where each run starts.
#[inline]
pub fn run(starts: &[u32], run: usize) -> Range<usize> {
    starts[run] as usize..starts[run + 1] as usize
}

/// All the runs, in ranges of about equal rows. A row in a run takes more work than one in a plain pass.
pub fn runs_by_morsel(starts: &[u32]) -> Vec<Range<usize>> {
    const ROWS: usize = MORSEL / 4;
    let (runs, mut start, mut tasks) = (starts.len() - 1, 0, Vec::new());
    while start < runs {
        let len = starts[start..runs.min(start + ROWS)].partition_point(|&row| ((row - starts[start]) as usize) < ROWS);
        tasks.push(start..start + len);
        start += len;
    }
    tasks
}

/// For each row, the run that it is in.
pub fn run_of_each_row(starts: &[u32], meter: &Meter) -> Result<Buffer<u32>> {
    let mut runs = meter.filled(starts[starts.len() - 1] as usize, 0)?;
    let tasks = runs_by_morsel(starts);
    let slots = split(&mut runs, tasks.iter().map(|numbers| (starts[numbers.end] - starts[numbers.start]) as usize));
    meter.for_each(tasks.into_iter().zip(slots), |(numbers, slots)| {
        let first = starts[numbers.start] as usize;
        for number in numbers {
            let rows = run(starts, number);
            slots[rows.start - first..rows.end - first].fill(number as u32);
        }
    })?;
    Ok(runs)
}
