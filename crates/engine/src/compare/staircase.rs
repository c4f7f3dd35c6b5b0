//! The Pareto frontier of the thresholds of each key in a [subquery with comparisons](super::subquery).

use std::hint::select_unpredictable;
use std::ops::Range;
use std::sync::Arc;

use crate::columns::group::sorted;
use crate::columns::runs::{run, runs_by_morsel};
use crate::columns::search::last_at_most;
use crate::parallel::{self, split};
use crate::semiring::Bottleneck;
use crate::{
    Buffer, Column, Error, ExecContext, NONE, Result, SelectionMask, Table, Tuples, Var, WeightColumn, Weights,
};

/// Temporary variables that hold an inner row's threshold on each axis.
pub const THRESHOLDS: [Var; 2] = [Var::MAX - 5, Var::MAX - 6];

/// Temporary variables that hold the number of a probe, and one more than that of its key.
const PROBE: Var = 0;
const KEY: Var = 1;
/// The number of probes that are sorted at a time. It bounds the memory that sorting them takes.
const PROBES_PER_SORT: usize = 1 << 21;

/// For each key, its rows in the order of their first thresholds, each with the least second threshold so far.
///
/// The rows (2, 9), (4, 3) and (5, 7) become (2, 9), (4, 3) and (5, 3). The first two are *steps*. The last is
/// redundant, since any point that reaches it also reaches (4, 3).
pub struct Staircase {
    pub keys: Tuples,
    /// The first row of each key, followed by the number of rows.
    starts: Buffer<u32>,
    /// The thresholds on the first axis, which rise within a key.
    pub xs: Arc<Buffer<u32>>,
    /// The thresholds on the second axis, which fall within a key. With one axis, each key has one row, and this is 0.
    pub ys: Arc<Buffer<u32>>,
}

impl Staircase {
    /// Builds the staircases of `rows`, which have a key and one or two columns of [`THRESHOLDS`].
    pub fn new(rows: &Tuples, exec: &ExecContext) -> Result<Self> {
        let key = rows.vars_except(&THRESHOLDS);
        if !rows.has(THRESHOLDS[1]) {
            // One axis needs only the least threshold of each key, which is the maximum of the inverted bits.
            let inverted =
                WeightColumn::each(&Bottleneck, exec.map(&rows.column(THRESHOLDS[0])?.codes, |threshold| !threshold)?);
            let least = Table::bag(rows.clone(), Weights(vec![inverted])).project(&key, exec)?;
            let (len, inverted) = (least.tuples.len, least.weights.0[0].values::<Bottleneck>()?);
            let (xs, ys) = (Arc::new(exec.tabulate(len, |key| !inverted.get(key))?), Arc::new(exec.filled(len, 0)?));
            return Ok(Self { starts: exec.tabulate(len + 1, |key| key as u32)?, keys: least.tuples, xs, ys });
        }

        let mut rows = sorted(rows.select(&[&key[..], &THRESHOLDS].concat())?, key.len() + 1, exec)?;
        let thresholds = rows.columns.drain(key.len()..).map(|column| column.codes).collect::<Vec<_>>();
        let [xs, mut ys] = thresholds.try_into().map_err(|_| Error::Internal("a staircase has three axes"))?;
        let starts = rows.run_starts(exec)?;
        let keys = rows.gather(&starts[..starts.len() - 1], exec)?;

        let (tasks, all) = (runs_by_morsel(&starts), Arc::get_mut(&mut ys));
        let all = all.ok_or(Error::Internal("a sorted column is shared"))?;
        let shares = split(all, tasks.iter().map(|keys| (starts[keys.end] - starts[keys.start]) as usize));
        exec.for_each(tasks.into_iter().zip(shares), |(keys, ys)| {
            for ys in split(ys, keys.map(|key| run(&starts, key).len())) {
                let mut least = u32::MAX;
                for y in ys {
                    least = least.min(*y);
                    *y = least;
                }
            }
        })?;
        Ok(Self { keys, starts, xs, ys })
    }

    /// Selects the probes that reach some row on both axes. `keys` holds the number of each probe's key, or [`NONE`], and
    /// `ranks(probe)` gives its point.
    pub fn reached(
        &self,
        keys: &[u32],
        ranks: impl Fn(usize) -> (u32, u32) + Sync,
        exec: &ExecContext,
    ) -> Result<SelectionMask> {
        let mut flags = exec.filled(keys.len(), false)?;
        for (slab, flags) in parallel::ranges(keys.len(), PROBES_PER_SORT).zip(flags.chunks_mut(PROBES_PER_SORT)) {
            // Probes in the order of their keys read the staircases from front to back, and not at random.
            let points = exec.tabulate(slab.len(), |probe| ranks(slab.start + probe))?;
            let codes = exec.map(&keys[slab], |key| key.wrapping_add(1))?;
            let mut probes = Tuples::every_code(PROBE, codes.len(), exec)?;
            probes.columns.insert(0, Column::new(KEY, self.keys.len + 1, codes));
            let probes = sorted(probes, 1, exec)?;
            let (codes, numbers) = (&probes.columns[0].codes[..], &probes.columns[1].codes[..]);
            let points = &exec.gather(&points, numbers)?[..];

            // The last row that a point reaches on the first axis has the lowest threshold on the second.
            let search = |probe: usize| (self.rows(codes[probe].wrapping_sub(1)), points[probe].0);
            let (rows, ys) = (last_at_most(&self.xs, probes.len, search, exec)?, &self.ys[..]);
            let reached =
                exec.zip(&rows, points, move |&row, point| ys.get(row as usize).is_some_and(|&y| y <= point.1))?;
            numbers.iter().zip(reached.iter()).for_each(|(&probe, &flag)| flags[probe as usize] = flag);
        }
        Ok(SelectionMask::of(flags))
    }

    /// Returns the rows of the key number `key`, or no rows for [`NONE`].
    #[inline]
    pub fn rows(&self, key: u32) -> Range<usize> {
        if key == NONE { 0..0 } else { run(&self.starts, key as usize) }
    }
}

/// Splits staircases into vertical strips, one before the first step and one for each step. Each strip gives one of the
/// [boxes](super::RangeSubquery::boxes) of a subquery, unless that box would be empty.
pub struct Strips {
    /// The number of sides that a box has.
    pub sides: usize,
    /// Whether the boxes lie under the staircase, where no row matches.
    pub negated: bool,
    pub x_size: u32,
    pub y_size: u32,
}

impl Strips {
    /// Returns the boxes of the staircase `keys[number]` for each of `numbers`, each with that number.
    pub fn boxes(&self, staircase: &Staircase, keys: &[u32], numbers: Range<usize>) -> Vec<(u32, [u32; 3])> {
        let most = keys[numbers.clone()].iter().map(|&key| staircase.rows(key).len() + 1).sum();
        let (mut boxes, mut len) = (vec![(0, [0; 3]); most], 0);
        for number in numbers {
            // Writing first and advancing after keeps the unpredictable tests out of branches.
            let mut end_strip = |start: u32, end: u32, threshold: u32, is_step: bool| {
                let (sides, exists) = self.strip(start, end, threshold);
                boxes[len] = (number as u32, sides);
                len += usize::from(is_step & exists);
            };
            let (rows, mut start, mut threshold) = (staircase.rows(keys[number]), 0, self.y_size);
            for (&x, &y) in staircase.xs[rows.clone()].iter().zip(&staircase.ys[rows]) {
                end_strip(start, x, threshold, y < threshold);
                (start, threshold) = (select_unpredictable(y < threshold, x, start), y);
            }
            end_strip(start, self.x_size, threshold, true);
        }
        boxes.truncate(len);
        boxes
    }

    /// Returns the box in the strip from `start` to `end`, and whether it has any point. A `threshold` of `y_size`
    /// matches nothing, which is so in the strip before the first step.
    #[inline]
    fn strip(&self, start: u32, end: u32, threshold: u32) -> ([u32; 3], bool) {
        // If both axes are one variable, the second is the first reversed, so its threshold is also a point on the
        // first.
        let matches = threshold < self.y_size;
        let edge = if matches { (self.x_size + 1).saturating_sub(threshold) } else { 0 };
        match (self.sides, self.negated) {
            (1, true) => ([end, 0, 0], !matches),
            (1, false) => ([start, 0, 0], matches),
            (2, true) => ([start.max(edge), end, 0], start.max(edge) < end),
            (2, false) => ([start, end.min(edge), 0], start < end.min(edge)),
            (_, negated) => ([start, end, threshold], (start < end) & (negated | matches)),
        }
    }
}
