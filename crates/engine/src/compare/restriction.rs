//! Applies a comparison as a level of a chain.
//!
//! **Idea.** If the positions are sorted by `price`, those that pass `price <= budget` form one range for each key. So
//! the comparison acts like a negated table with only two rows for each key. Those rows, the *fences*, are the
//! positions just outside the range, and the gaps beyond them are closed. The fences become break points of the levels
//! below, like any other rows, so the code that sums or enumerates a chain works unchanged.
//!
//! ```text
//! price          1   3   3   4   7   8   9
//! bought        [     ]  ✗  [ ]  ✗  [     ]
//! restriction    ✗  [             ]  ✗  closed       for 3 <= price <= 7
//! ```
//!
//! **Invariant.** A row outside the range is dead, in this level and in every level above.
//!
//! **Cost.** Each outer tuple takes two binary searches and adds two rows.

use super::{Dimension, OuterTuples};
use crate::columns::index::Index;
use crate::columns::runs::{run, run_of_each_row};
use crate::linear::chain::{Chain, Layer, POSITION, Segment};
use crate::{Buffer, Column, Error, ExecContext, NONE, Result, SelectionMask, Table, Tuples, Var, Weights};

/// The range of a chain's positions that passes a comparison, for each outer tuple.
pub struct RangeRestriction {
    /// The key of each outer tuple.
    keys: Tuples,
    /// For each key, the half-open range of positions that pass.
    inside: Buffer<(u32, u32)>,
    /// The fences, each as a key and a [`POSITION`].
    pub fences: Tuples,
}

impl RangeRestriction {
    /// Finds the range of each of the `outer` tuples. The positions of `chain` must be sorted by the point of
    /// `dimension`, upwards or downwards.
    pub fn new(dimension: &Dimension, outer: OuterTuples, chain: &Chain, exec: &ExecContext) -> Result<Self> {
        let (ranks, intervals) =
            (dimension.point.of(&chain.pivot.tuples, exec)?, dimension.intervals(&outer.tuples, exec)?);
        let pivot_keys = Index::new(&chain.keys, exec)?.find(&outer.tuples, exec)?;
        let positions =
            |row: usize| if pivot_keys[row] == NONE { 0..0 } else { run(&chain.starts, pivot_keys[row] as usize) };

        // The positions of one key are sorted by rank, so two binary searches find the range.
        let inside = exec.tabulate(outer.tuples.len, |row| {
            let (ranks, (start, end)) = (&ranks[positions(row)], intervals[row]);
            let descends = ranks.first() > ranks.last();
            let place =
                |bound| (positions(row).start + ranks.partition_point(|&rank| (rank < bound) != descends)) as u32;
            if descends { (place(end), place(start)) } else { (place(start), place(end)) }
        })?;

        // Each key has a fence on either side of its range, unless the range reaches that end of the key's positions.
        let keys = outer.tuples.select(&outer.key)?;
        let position = |fence: usize| {
            if fence.is_multiple_of(2) { inside[fence / 2].0.wrapping_sub(1) } else { inside[fence / 2].1 }
        };
        let mut fences = keys.gather(&exec.tabulate(2 * keys.len, |fence| fence as u32 / 2)?, exec)?;
        fences.columns.push(Column::new(POSITION, chain.pivot.tuples.len, exec.tabulate(fences.len, position)?));
        let exists = SelectionMask::tabulate(fences.len, exec, |fence| {
            positions(fence / 2).contains(&(position(fence) as usize))
        })?;
        Ok(Self { fences: fences.filter(&exists, exec)?, keys, inside })
    }

    /// Returns whether `key` has the same variables as the restriction's key.
    pub fn has_key(&self, key: &[Var]) -> bool {
        key.len() == self.keys.columns.len() && self.keys.has_all(key)
    }

    /// Makes sure that one of `layers` has the restriction's key, by inserting an empty negated layer if none does.
    pub fn ensure_layer(
        &self,
        layers: &mut Vec<Layer>,
        chain: &Chain,
        ones: &Weights,
        exec: &ExecContext,
    ) -> Result<()> {
        let key = |layer: &Layer| layer.table.tuples.vars_except(&chain.vars);
        if layers.iter().any(|layer| self.has_key(&key(layer))) {
            return Ok(());
        }
        let mut tuples = self.keys.gather(&[], exec)?;
        tuples.columns.extend(chain.pivot.tuples.select(&chain.vars)?.gather(&[], exec)?.columns);
        let table = Table { live: SelectionMask::None, ..Table::bag(tuples, ones.clone()) };
        let index = layers.partition_point(|layer| key(layer).len() > self.keys.columns.len());
        layers.insert(index, Layer { table, factors: Vec::new() });
        Ok(())
    }

    /// Closes the gaps outside the range, and marks the rows there as dead, in the top level of `chain`. That level
    /// must have the fences.
    pub fn apply(&self, chain: &mut Chain, exec: &ExecContext) -> Result<()> {
        let level = chain.levels.last_mut().ok_or(Error::Internal("a restriction has no level"))?;
        // A key that no outer tuple has is in no answer, and is left unrestricted.
        let found = Index::new(&self.keys, exec)?.find(&level.keys, exec)?;
        let open = exec.tabulate(level.keys.len, |key| {
            let (rows, (start, end)) =
                (run(&level.starts, key), *self.inside.get(found[key] as usize).unwrap_or(&(0, NONE)));
            let row = |bound| {
                (rows.start + level.position[rows.clone()].partition_point(|&position| position < bound)) as u32
            };
            (row(start), row(end))
        })?;

        if !matches!(level.live, SelectionMask::None) {
            let keys = run_of_each_row(&level.starts, exec)?;
            let is_inside =
                |row: usize| (open[keys[row] as usize].0..open[keys[row] as usize].1).contains(&(row as u32));
            level.live = SelectionMask::tabulate(keys.len(), exec, |row| level.live.get(row) && is_inside(row))?;
        }
        level.open = Some(open);
        recount_survivors(chain, exec)
    }
}

/// Counts the survivors of each key in the top level of `chain` again, now that some of its gaps are closed.
fn recount_survivors(chain: &mut Chain, exec: &ExecContext) -> Result<()> {
    let (depth, mut below) = (chain.levels.len(), None);
    for depth in 1..depth {
        below = Some(running_survivors(chain, depth, below.as_deref(), exec)?);
    }
    let level = &chain.levels[depth - 1];
    let count = |key| {
        let in_gaps: u32 = chain.open_gaps(depth - 1, key).map(|gap| survivors(gap, below.as_deref())).sum();
        in_gaps + level.live.count(run(&level.starts, key))
    };
    let counts = exec.tabulate_runs(&level.starts, |key| if level.survivors[key] == 0 { 0 } else { count(key) })?;
    chain.levels[depth - 1].survivors = counts;
    Ok(())
}

/// Returns how many positions have support in `gap`, given the `running` count one level down. There is no such count
/// for the pivot, where every position has support.
#[inline]
fn survivors(gap: std::ops::Range<usize>, running: Option<&[u32]>) -> u32 {
    running.map_or(gap.len() as u32, |running| running[gap.end].wrapping_sub(running[gap.start]))
}

/// Returns how many positions have support before each segment at `depth`. The count may wrap around, but its
/// differences within one key are exact.
fn running_survivors(chain: &Chain, depth: usize, below: Option<&[u32]>, exec: &ExecContext) -> Result<Buffer<u32>> {
    let level = &chain.levels[depth - 1];
    let mut running = exec.filled(level.segment_count() + 1, 0u32)?;
    for span in (0..level.keys.len).map(|key| chain.whole_span(depth, key)) {
        for segment in span.segments.clone() {
            running[segment + 1] = running[segment].wrapping_add(match chain.segment(&span, segment) {
                _ if level.survivors[span.key] == 0 => 0,
                Segment::Position(_) => level.live.get((segment - span.key) / 2).into(),
                Segment::Gap(gap) => survivors(gap.segments, below),
            });
        }
    }
    Ok(running)
}
