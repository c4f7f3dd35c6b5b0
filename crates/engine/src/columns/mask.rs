//! A flag for each row, stored once if they all agree.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::context::{MORSEL, morsels};
use crate::parallel;
use crate::{Buffer, ExecContext, NONE, Result, positions};

/// Which rows have support. This alone decides which tuples exist: a weight of zero does not.
#[derive(Clone)]
pub enum SelectionMask {
    All,
    None,
    Some(Arc<Buffer<bool>>),
}

impl SelectionMask {
    pub fn tabulate(len: usize, exec: &ExecContext, live: impl Fn(usize) -> bool + Sync + Send) -> Result<Self> {
        exec.tabulate(len, live).map(Self::of)
    }

    pub fn of(flags: Buffer<bool>) -> Self {
        let lacks = |wanted: bool| {
            flags.chunks(4096).all(|block| !block.iter().fold(false, |found, &flag| found | (flag == wanted)))
        };
        if lacks(false) {
            Self::All
        } else if lacks(true) {
            Self::None
        } else {
            Self::Some(Arc::new(flags))
        }
    }

    /// The places where `codes` is not [`NONE`].
    pub fn found(codes: &[u32], exec: &ExecContext) -> Result<Self> {
        Self::passing(codes, exec, |code| code != NONE)
    }

    /// The places whose code passes `test`, which is most often all of them.
    pub fn passing(codes: &[u32], exec: &ExecContext, test: impl Fn(u32) -> bool + Copy + Sync) -> Result<Self> {
        let has_failure = |codes: &[u32]| codes.iter().fold(false, |any, &code| any | !test(code));
        if parallel::map(codes.chunks(MORSEL), has_failure).contains(&true) {
            exec.map(codes, move |&code| test(code)).map(Self::of)
        } else {
            exec.work(codes.len()).map(|()| Self::All)
        }
    }

    #[inline]
    pub fn get(&self, row: usize) -> bool {
        match self {
            Self::All => true,
            Self::None => false,
            Self::Some(flags) => flags[row],
        }
    }

    pub fn and(self, other: Self, exec: &ExecContext) -> Result<Self> {
        match (self, other) {
            (Self::All, live) | (live, Self::All) => Ok(live),
            (Self::None, _) | (_, Self::None) => Ok(Self::None),
            (Self::Some(a), Self::Some(b)) => exec.zip(&a, &b, |a, b| a & b).map(Self::of),
        }
    }

    pub fn not(&self, exec: &ExecContext) -> Result<Self> {
        match self {
            Self::All => Ok(Self::None),
            Self::None => Ok(Self::All),
            Self::Some(flags) => exec.map(flags, |flag| !flag).map(Self::of),
        }
    }

    pub fn gather(&self, rows: &[u32], exec: &ExecContext) -> Result<Self> {
        match self {
            Self::Some(flags) => exec.gather(flags, rows).map(Self::of),
            uniform => Ok(uniform.clone()),
        }
    }

    /// For each of `groups` groups, whether a live row has it as its label.
    pub fn in_any(&self, labels: &[u32], groups: usize, exec: &ExecContext) -> Result<Self> {
        // Where each core can have marks of its own, setting them takes no branch.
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
                // Reading first keeps cores from fighting over a line that both have marked.
                if !mark.load(Relaxed) && self.get(row) {
                    mark.store(true, Relaxed);
                }
            }
        })?;
        Ok(Self::of(marks.map(AtomicBool::into_inner)))
    }

    /// The live ones among `len` rows, unless that is all of them.
    pub fn rows(&self, len: usize, exec: &ExecContext) -> Result<Option<Buffer<u32>>> {
        match self {
            Self::All => Ok(None),
            Self::None => exec.adopt(Vec::new()).map(Some),
            Self::Some(all) => {
                positions(len, exec, &|start, flags| flags.copy_from_slice(&all[start..][..flags.len()])).map(Some)
            }
        }
    }

    /// Whether only some rows are live, but so many that passing over the others beats copying them out.
    pub fn is_dense(&self) -> bool {
        const SAMPLE: usize = 256;
        let Self::Some(flags) = self else { return false };
        let sample = flags.iter().step_by(flags.len().div_ceil(SAMPLE));
        2 * sample.clone().filter(|&&flag| flag).count() > sample.len()
    }
}
