//! `[NOT] EXISTS` with comparisons.
//!
//! **Idea.** Turn each comparison so that it reads `x >= cut`, where `x` is an outer value and the cut is the inner
//! row's. With two of them, a row covers a quadrant, and a key's rows cover what lies above a *staircase*: sort them
//! by the first cut, and keep the least second cut so far. That holds for overlapping, empty and inverted intervals.
//!
//! ```text
//!  y │    ┃ covered             An outer row can probe its key's staircase. Or what lies under it, or over it,
//!    │    ┗━━━━┓                is one box for each step: a positive table with comparisons, whose every
//!    │  0 ┊ 1  ┗━━━━━           answer is in one box.
//!    └────┴────┴──2── x
//! ```
//!
//! **Invariant.** An outer NULL has rank 0, which no cut covers. An inner NULL has a cut that nothing reaches.
//!
//! **Cost.** One sort of the inner rows, or with one comparison a maximum for each key. A logarithm for a probe.

use std::sync::Arc;

use itertools::Itertools;

use super::{Comparison, RankEncoding};
use crate::columns::group::distinct;
use crate::columns::index::Index;
use crate::columns::runs::run;
use crate::semiring::Bottleneck;
use crate::{
    Buffer, Column, ExecContext, NONE, Result, SelectionMask, Table, Test, Tuples, Var, WeightColumn, Weights,
};

/// Stand-ins for a row's cut on each axis.
const CUTS: [Var; 2] = [Var::MAX - 5, Var::MAX - 6];

/// A comparison of each inner row with an outer variable.
pub struct RangePredicate {
    /// By row, in the ranks of `outer`. NULL has 0.
    pub inner: Buffer<u32>,
    pub outer: RankEncoding,
    pub inner_is_low: bool,
    pub strict: bool,
}

/// Inner rows, each of which covers the outer tuples that reach all its cuts.
pub struct Ranges {
    /// Their keys, and then their cuts.
    pub rows: Tuples,
    /// One or two.
    axes: Vec<RankEncoding>,
}

impl Ranges {
    /// The rows of all `tables`, each under its limits. Several must have the same keys, and one outer variable.
    pub fn new(tables: Vec<(Tuples, Vec<RangePredicate>)>, exec: &ExecContext) -> Result<Self> {
        let direction = |limit: &RangePredicate| (limit.outer.var, limit.inner_is_low);
        let firsts = tables.iter().flat_map(|(_, limits)| limits).unique_by(|limit| direction(limit)).collect_vec();
        let turned = |limit: &RangePredicate| {
            let (size, is_kept) = (limit.outer.size as u32, limit.inner_is_low);
            move |&rank: &u32| if is_kept || rank == 0 { rank } else { size - rank }
        };
        let mut parts = Vec::new();
        for (keys, limits) in &tables {
            let mut part = keys.clone();
            for (axis, var) in firsts.iter().zip(CUTS) {
                let mut cuts: Option<Buffer<u32>> = None;
                for limit in limits.iter().filter(|limit| direction(limit) == direction(axis)) {
                    let (size, gap, turned) = (limit.outer.size as u32, u32::from(limit.strict), turned(limit));
                    let own = exec.map(&limit.inner, move |rank| if *rank == 0 { size } else { turned(rank) + gap })?;
                    cuts = Some(if let Some(cuts) = cuts { exec.zip(&cuts, &own, |a, b| *a.max(b))? } else { own });
                }
                let cuts = cuts.map_or_else(|| exec.filled(keys.len, 1), Ok)?;
                part.columns.push(Column::new(var, axis.outer.size + 1, cuts));
            }
            parts.push(part);
        }
        let axis = |limit: &&RangePredicate| {
            Ok(RankEncoding { ranks: Arc::new(exec.map(&limit.outer.ranks, turned(limit))?), ..limit.outer.clone() })
        };
        let (first, axes) = (parts.remove(0), firsts.iter().map(axis).collect::<Result<_>>()?);
        Ok(Self { rows: if parts.is_empty() { first } else { first.chain(parts, exec)? }, axes })
    }

    /// The tuples that are covered, given the rows `widened` by the outer variables.
    pub fn covered(&self, widened: Tuples, exec: &ExecContext) -> Result<Tuples> {
        let mut reached = SelectionMask::All;
        for (axis, cut) in self.axes.iter().zip(CUTS) {
            let (ranks, codes) = (&axis.ranks[..], &widened.column(axis.var)?.codes);
            let flags = exec.zip(codes, &widened.column(cut)?.codes, move |&code, &cut| ranks[code as usize] >= cut)?;
            reached = reached.and(SelectionMask::of(flags), exec)?;
        }
        widened.select(&widened.vars_except(&CUTS))?.filter(&reached, exec)
    }

    /// Whether a tuple is covered, or if `negated` whether it is not.
    pub fn test(&self, negated: bool, exec: &ExecContext) -> Result<Test> {
        let (staircase, axes, exec) = (Staircase::new(self, exec)?, self.axes.clone(), exec.clone());
        let vars = staircase.keys.vars().into_iter().chain(axes.iter().map(|axis| axis.var)).collect();
        let index = Index::new(&staircase.keys, &exec)?;
        let passes = move |tuples: &Tuples| {
            let (keys, [x, y]) = (index.find(tuples, &exec)?, [&axes[0], &axes[axes.len() - 1]]);
            let (xs, ys) = (&tuples.column(x.var)?.codes, &tuples.column(y.var)?.codes);
            if axes.len() == 1 {
                let (steps, ranks) = (&staircase.steps[..], &x.ranks[..]);
                let is_covered = move |key: u32, x: u32| steps.get(key as usize).is_some_and(|step| step.0 <= x);
                return exec
                    .zip(&keys, xs, move |&key, &x| is_covered(key, ranks[x as usize]) != negated)
                    .map(SelectionMask::of);
            }
            SelectionMask::tabulate(tuples.len, &exec, |row| {
                let (steps, x, y) = (staircase.steps(keys[row]), x.ranks[xs[row] as usize], y.ranks[ys[row] as usize]);
                steps[..steps.partition_point(|step| step.0 <= x)].last().is_some_and(|step| y >= step.1) != negated
            })
        };
        Ok(Test { vars, passes: Arc::new(passes) })
    }

    /// Disjoint boxes, whose sides are `vars`, and the comparisons that put a tuple in one. They hold what is covered;
    /// or given `all_keys`, which may repeat, what is not.
    ///
    /// With one axis a box has one side. With two on one variable it has a start and an end, and else a third side.
    pub fn boxes(
        &self,
        vars: &[Var],
        all_keys: Option<&Tuples>,
        exec: &ExecContext,
    ) -> Result<(Tuples, Vec<Comparison>)> {
        let (staircase, negated) = (Staircase::new(self, exec)?, all_keys.is_some());
        let keys = all_keys.map_or(Ok(staircase.keys.clone()), |all| match staircase.keys.vars() {
            vars if vars.is_empty() => Ok(Tuples::UNIT),
            vars => distinct(all.select(&vars)?, exec),
        })?;
        let (x, y) = (&self.axes[0], &self.axes[self.axes.len() - 1]);
        let (x_size, y_size) = (x.size as u32, y.size as u32);
        let found = Index::new(&staircase.keys, exec)?.find(&keys, exec)?;
        let _lease = exec.reserve((staircase.steps.len() + keys.len) * (1 + vars.len()) * size_of::<u32>())?;
        let (mut owners, mut sides) = (Vec::new(), vec![Vec::new(); vars.len()]);
        for (key, steps) in (0..).zip(found.iter().map(|&found| staircase.steps(found))) {
            let corners = std::iter::once((0, y_size)).chain(steps.iter().copied()).chain([(x_size, 0)]);
            for ((start, cut), (end, _)) in corners.tuple_windows() {
                // On one variable, the second axis is the first one backwards.
                let edge = if cut == y_size { 0 } else { (x_size + 1).saturating_sub(cut) };
                let own = match (vars.len(), negated) {
                    (1, true) if cut == y_size => [end, 0, 0],
                    (1, false) if cut < y_size => [start, 0, 0],
                    (2, true) if start.max(edge) < end => [start.max(edge), end, 0],
                    (2, false) if start < end.min(edge) => [start, end.min(edge), 0],
                    (3, _) if start < end && (negated || cut < y_size) => [start, end, cut],
                    _ => continue,
                };
                owners.push(key);
                sides.iter_mut().zip(own).for_each(|(side, value)| side.push(value));
            }
        }
        let (mut boxes, mut comparisons) = (keys.gather(&owners, exec)?, Vec::new());
        for (number, (&var, codes)) in vars.iter().zip(sides).enumerate() {
            let axis = if number == 2 { y } else { x }.clone();
            let side = RankEncoding {
                var,
                ranks: Arc::new(exec.tabulate(axis.size + 1, |rank| rank as u32)?),
                size: axis.size + 1,
            };
            boxes.columns.push(Column::new(var, side.size, exec.adopt(codes)?));
            let is_end = number == 1 || negated && (number == 2 || vars.len() == 1);
            let (low, high) = if is_end { (axis, side) } else { (side, axis) };
            comparisons.push(Comparison { low, high, strict: is_end });
        }
        Ok((boxes, comparisons))
    }
}

struct Staircase {
    keys: Tuples,
    starts: Buffer<u32>,
    /// For each key, first cuts that rise and second cuts that fall. With one axis there is one step, whose second is 0.
    steps: Buffer<(u32, u32)>,
}

impl Staircase {
    fn new(Ranges { rows, axes }: &Ranges, exec: &ExecContext) -> Result<Self> {
        let key = rows.vars_except(&CUTS);
        let Some(second) = axes.get(1) else {
            let turned = WeightColumn::each(&Bottleneck, exec.map(&rows.column(CUTS[0])?.codes, |cut| !cut)?);
            let least = Table::bag(rows.clone(), Weights(vec![turned])).project(&key, exec)?;
            let (len, turned) = (least.tuples.len, least.weights.0[0].values::<Bottleneck>()?);
            let steps = exec.tabulate(len, |key| (!turned.get(key), 0))?;
            return Ok(Self { starts: exec.tabulate(len + 1, |key| key as u32)?, keys: least.tuples, steps });
        };
        let sorted = distinct(rows.select(&[&key[..], &CUTS].concat())?, exec)?;
        let mut starts = sorted.select(&key)?.run_starts(exec)?;
        let keys = sorted.select(&key)?.gather(&starts[..starts.len() - 1], exec)?;
        let (xs, ys) = (&sorted.column(CUTS[0])?.codes[..], &sorted.column(CUTS[1])?.codes[..]);
        let (mut steps, mut len) = (exec.filled(sorted.len, (0, 0))?, 0);
        for key in 0..keys.len {
            let (rows, mut least) = (run(&starts, key), second.size as u32);
            starts[key] = len as u32;
            for row in rows {
                steps[len] = (xs[row], ys[row]);
                len += usize::from(ys[row] < least);
                least = least.min(ys[row]);
            }
        }
        starts[keys.len] = len as u32;
        Ok(Self { keys, starts, steps })
    }

    #[inline]
    fn steps(&self, key: u32) -> &[(u32, u32)] {
        if key == NONE { &[] } else { &self.steps[run(&self.starts, key as usize)] }
    }
}
