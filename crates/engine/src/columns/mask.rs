//! A Boolean for each row, which takes no memory if all the rows agree.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::context::{MORSEL, morsels};
use super::runs::flagged_rows;
use crate::parallel;
use crate::vector::vectorized;
use crate::{Buffer, ExecContext, NONE, Result};

/// Selects some rows of a table: usually those that pass a filter, or those that have support.
#[derive(Clone)]
pub enum SelectionMask {
    /// Every row is selected.
    All,
    /// No row is selected.
    None,
    /// The rows whose flags are true are selected.
    Some(Arc<Buffer<bool>>),
}

impl SelectionMask {
    /// Selects those of `len` rows for which `live` returns true.
    pub fn tabulate(len: usize, exec: &ExecContext, live: impl Fn(usize) -> bool + Sync + Send) -> Result<Self> {
        exec.tabulate(len, live).map(Self::of)
    }

    /// Selects the rows whose flags are true. The flags are dropped if they all agree.
    pub fn of(flags: Buffer<bool>) -> Self {
        // The inner fold has no early exit, so that it can be vectorized.
        let lacks = |value: bool| {
            flags.chunks(4096).all(|block| !block.iter().fold(false, |found, &flag| found | (flag == value)))
        };
        if lacks(false) {
            Self::All
        } else if lacks(true) {
            Self::None
        } else {
            Self::Some(Arc::new(flags))
        }
    }

    /// Selects the rows whose code is not [`NONE`].
    pub(crate) fn found(codes: &[u32], exec: &ExecContext) -> Result<Self> {
        Self::passing(codes, exec, |code| code != NONE)
    }

    /// Selects the rows whose code passes `test`. It is fastest when all of them do, which is the usual case.
    pub fn passing(codes: &[u32], exec: &ExecContext, test: impl Fn(u32) -> bool + Copy + Sync) -> Result<Self> {
        let has_failure = |codes: &[u32]| {
            vectorized(
                #[inline(always)]
                || codes.iter().fold(false, |any, &code| any | !test(code)),
            )
        };
        if parallel::map(codes.chunks(MORSEL), has_failure).contains(&true) {
            exec.map(codes, move |&code| test(code)).map(Self::of)
        } else {
            exec.work(codes.len()).map(|()| Self::All)
        }
    }

    /// Returns whether `row` is selected.
    #[inline]
    pub fn get(&self, row: usize) -> bool {
        match self {
            Self::All => true,
            Self::None => false,
            Self::Some(flags) => flags[row],
        }
    }

    /// Returns how many of `rows` are selected.
    #[inline]
    pub(crate) fn count(&self, rows: Range<usize>) -> u32 {
        match self {
            Self::All => rows.len() as u32,
            Self::None => 0,
            Self::Some(flags) => flags[rows].iter().map(|&flag| u32::from(flag)).sum(),
        }
    }

    /// Selects the rows that both masks select.
    pub fn and(self, other: Self, exec: &ExecContext) -> Result<Self> {
        match (self, other) {
            (Self::All, live) | (live, Self::All) => Ok(live),
            (Self::None, _) | (_, Self::None) => Ok(Self::None),
            (Self::Some(a), Self::Some(b)) => exec.zip(&a, &b, |a, b| a & b).map(Self::of),
        }
    }

    /// Selects the rows that this mask does not.
    pub fn not(&self, exec: &ExecContext) -> Result<Self> {
        match self {
            Self::All => Ok(Self::None),
            Self::None => Ok(Self::All),
            Self::Some(flags) => exec.map(flags, |flag| !flag).map(Self::of),
        }
    }

    /// Returns the flags of `rows`, in that order.
    pub fn gather(&self, rows: &[u32], exec: &ExecContext) -> Result<Self> {
        match self {
            Self::Some(flags) => exec.gather(flags, rows).map(Self::of),
            uniform => Ok(uniform.clone()),
        }
    }

    /// Selects each of `groups` groups that has a selected row. `labels` holds the group number of each row.
    pub(crate) fn in_any(&self, labels: &[u32], groups: usize, exec: &ExecContext) -> Result<Self> {
        // With many rows to a group, each thread can afford flags of its own, and sets them without a branch.
        let (is_crowded, either) = (labels.len() >= 2 * groups, |a: &bool, b: &bool| a | b);
        match self {
            Self::None => return Ok(Self::None),
            Self::All if is_crowded => return exec.histogram(labels, groups, false, |_| &true, either).map(Self::of),
            Self::Some(flags) if is_crowded => {
                let flags = &flags[..];
                return exec.histogram(labels, groups, false, move |row| &flags[row], either).map(Self::of);
            }
            _ => {}
        }

        let marks = exec.tabulate(groups, |_| AtomicBool::new(false))?;
        exec.for_each(morsels(labels.len()), |rows| {
            let marks = &marks[..];
            for (row, mark) in rows.clone().zip(labels[rows].iter().map(|&label| &marks[label as usize])) {
                // Reading first keeps cores from contending for a cache line whose flag is already set.
                if !mark.load(Relaxed) && self.get(row) {
                    mark.store(true, Relaxed);
                }
            }
        })?;
        Ok(Self::of(marks.map(AtomicBool::into_inner)))
    }

    /// Returns the numbers of the selected rows among `len` rows, or `None` if all of them are selected.
    pub fn rows(&self, len: usize, exec: &ExecContext) -> Result<Option<Buffer<u32>>> {
        match self {
            Self::All => Ok(None),
            Self::None => exec.adopt(Vec::new()).map(Some),
            Self::Some(all) => {
                flagged_rows(len, exec, &|start, flags| flags.copy_from_slice(&all[start..][..flags.len()])).map(Some)
            }
        }
    }

    /// Returns whether some rows are unselected, but so few that skipping them is cheaper than copying out the others.
    /// The answer is estimated from a sample.
    pub(crate) fn is_dense(&self) -> bool {
        const SAMPLE: usize = 256;
        let Self::Some(flags) = self else { return false };
        let sample = flags.iter().step_by(flags.len().div_ceil(SAMPLE));
        2 * sample.clone().filter(|&&flag| flag).count() > sample.len()
    }
}
