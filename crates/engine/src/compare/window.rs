//! A comparison as a level of a chain.
//!
//! **Idea.** With the positions sorted by `price`, those that pass `price <= budget` are a range for each key. So the
//! comparison is a negated table that lists only two *fences*, the positions just outside that range, and whose gaps
//! beyond them are closed. The fences become break points of the levels below, like any other rows, and whatever
//! walks or sums a chain works unchanged.
//!
//! ```text
//! price      1  3  3  4  7  8  9
//! bought     [ ]   ✗  [ ]   ✗  [ ]         under 3 <= price <= 7
//! window     ✗  [] ✗  [  ]  ✗  closed
//! ```
//!
//! **Invariant.** A row outside the window is dead, here and in every level above.
//!
//! **Cost.** Two binary searches and two rows for each tuple of the guard.

use super::{Dimension, Guard};
use crate::columns::index::Index;
use crate::columns::runs::{run, run_of_each_row};
use crate::linear::chain::{Chain, Layer, POSITION, Piece};
use crate::{Buffer, Column, Error, ExecContext, NONE, Result, SelectionMask, Table, Tuples, Var, Weights};

pub struct RangeRestriction {
    keys: Tuples,
    /// By key: the first position inside, and the next after that which is not.
    inside: Buffer<(u32, u32)>,
    pub fences: Tuples,
}

impl RangeRestriction {
    /// The positions of `chain` must be sorted by the point of `dimension`, upwards or downwards.
    pub fn new(dimension: &Dimension, guard: Guard, chain: &Chain, exec: &ExecContext) -> Result<Self> {
        let (ranks, intervals) =
            (dimension.point.of(&chain.pivot.tuples, exec)?, dimension.intervals(&guard.tuples, exec)?);
        let pivot_keys = Index::new(&chain.keys, exec)?.find(&guard.tuples, exec)?;
        let line =
            |row: usize| if pivot_keys[row] == NONE { 0..0 } else { run(&chain.starts, pivot_keys[row] as usize) };
        let inside = exec.tabulate(guard.tuples.len, |row| {
            let (ranks, (start, end)) = (&ranks[line(row)], intervals[row]);
            let descends = ranks.first() > ranks.last();
            let place = |cut| (line(row).start + ranks.partition_point(|&rank| (rank < cut) != descends)) as u32;
            if descends { (place(end), place(start)) } else { (place(start), place(end)) }
        })?;

        let keys = guard.tuples.select(&guard.key)?;
        let position = |fence: usize| {
            if fence.is_multiple_of(2) { inside[fence / 2].0.wrapping_sub(1) } else { inside[fence / 2].1 }
        };
        let mut fences = keys.gather(&exec.tabulate(2 * keys.len, |fence| fence as u32 / 2)?, exec)?;
        fences.columns.push(Column::new(POSITION, chain.pivot.tuples.len, exec.tabulate(fences.len, position)?));
        let is_on_the_line =
            SelectionMask::tabulate(fences.len, exec, |fence| line(fence / 2).contains(&(position(fence) as usize)))?;
        Ok(Self { fences: fences.filter(&is_on_the_line, exec)?, keys, inside })
    }

    pub fn belongs_to(&self, key: &[Var]) -> bool {
        key.len() == self.keys.columns.len() && self.keys.has_all(key)
    }

    /// Adds an empty layer to `layers`, unless one has the window's key.
    pub fn find_room(&self, layers: &mut Vec<Layer>, chain: &Chain, ones: &Weights, exec: &ExecContext) -> Result<()> {
        let key = |layer: &Layer| layer.table.tuples.vars_except(&chain.vars);
        if !layers.iter().any(|layer| self.belongs_to(&key(layer))) {
            let mut tuples = self.keys.gather(&[], exec)?;
            tuples.columns.extend(chain.pivot.tuples.select(&chain.vars)?.gather(&[], exec)?.columns);
            let place = layers.partition_point(|layer| key(layer).len() > self.keys.columns.len());
            layers.insert(
                place,
                Layer {
                    table: Table { live: SelectionMask::None, ..Table::bag(tuples, ones.clone()) },
                    factors: Vec::new(),
                },
            );
        }
        Ok(())
    }

    /// Closes what lies outside the window in the last level of `chain`, which has the fences.
    pub fn close(&self, chain: &mut Chain, exec: &ExecContext) -> Result<()> {
        let level = chain.levels.last_mut().ok_or(Error::Internal("a window has no level"))?;
        // A key that the guard lacks is in no answer, and may stay as it is.
        let found = Index::new(&self.keys, exec)?.find(&level.keys, exec)?;
        let open = exec.tabulate(level.keys.len, |key| {
            let (rows, (start, end)) =
                (run(&level.starts, key), *self.inside.get(found[key] as usize).unwrap_or(&(0, NONE)));
            let row =
                |cut| (rows.start + level.position[rows.clone()].partition_point(|&position| position < cut)) as u32;
            (row(start), row(end))
        })?;
        if !matches!(level.live, SelectionMask::None) {
            let keys = run_of_each_row(&level.starts, exec)?;
            let is_inside =
                |row: usize| (open[keys[row] as usize].0..open[keys[row] as usize].1).contains(&(row as u32));
            level.live = SelectionMask::tabulate(keys.len(), exec, |row| level.live.get(row) && is_inside(row))?;
        }
        level.open = Some(open);

        let (depth, mut below) = (chain.levels.len(), None);
        for depth in 1..depth {
            below = Some(running_survivors(chain, depth, below.as_deref(), exec)?);
        }
        let level = &chain.levels[depth - 1];
        let count = |key| {
            let gaps = chain.gaps(depth - 1, key).map(|gap| survivors(gap, below.as_deref()));
            gaps.chain(run(&level.starts, key).map(|row| u32::from(level.live.get(row)))).sum()
        };
        let counts = exec.tabulate_runs(&level.starts, |key| if level.survivors[key] == 0 { 0 } else { count(key) })?;
        chain.levels[depth - 1].survivors = counts;
        Ok(())
    }
}

/// How many positions have support in `gap`, given the `running` count one level down, unless that is the pivot.
#[inline]
fn survivors(gap: std::ops::Range<usize>, running: Option<&[u32]>) -> u32 {
    running.map_or(gap.len() as u32, |running| running[gap.end].wrapping_sub(running[gap.start]))
}

/// How many positions have support before each piece at `depth`. The count may wrap round from one key to the next.
fn running_survivors(chain: &Chain, depth: usize, below: Option<&[u32]>, exec: &ExecContext) -> Result<Buffer<u32>> {
    let level = &chain.levels[depth - 1];
    let mut running = exec.filled(level.piece_count() + 1, 0u32)?;
    for line in (0..level.keys.len).map(|key| chain.line(depth, key)) {
        for piece in line.pieces.clone() {
            running[piece + 1] = running[piece].wrapping_add(match chain.piece(&line, piece) {
                _ if level.survivors[line.key] == 0 => 0,
                Piece::Position(_) => level.live.get((piece - line.key) / 2).into(),
                Piece::Gap(gap) => survivors(gap.pieces, below),
            });
        }
    }
    Ok(running)
}
