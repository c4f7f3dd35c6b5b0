//! A `[NOT] EXISTS` that has comparisons inside it.
//!
//! An example is `NOT EXISTS (SELECT 1 FROM bookings b WHERE b.room = r.id AND b.start < s.end AND b.end >
//! s.start)`. The equated column, `room`, is the *key*.
//!
//! **Idea.** Write each comparison as `x >= threshold`, where `x` is an outer rank and the threshold comes from the
//! inner row. A comparison that points the other way has its ranks reversed first. Each such `x` is an *axis*. With two
//! axes, an inner row matches a quadrant of outer tuples, and all the rows of one key match what lies above a
//! [`Staircase`]. This holds for overlapping, empty and inverted intervals too.
//!
//! ```text
//!  y │    ┃ matched             An outer row can probe the staircase of its key. Alternatively, the area under
//!    │    ┗━━━━┓                (or over) the staircase splits into one box for each step. The boxes form a
//!    │  0 ┊ 1  ┗━━━━━           positive table with comparisons, and each answer lies in exactly one box.
//!    └────┴────┴──2── x
//! ```
//!
//! **Invariant.** An outer NULL has the rank 0, which reaches no threshold. An inner NULL has a threshold that no rank
//! reaches.
//!
//! **Cost.** Two axes take one sort of the inner rows, and a logarithm for each probe. One axis takes only a minimum
//! for each key.

use std::ops::Range;
use std::sync::Arc;

use itertools::Itertools;

use super::staircase::{Staircase, Strips, THRESHOLDS};
use crate::columns::group::distinct;
use crate::columns::index::Index;
use crate::{
    Buffer, Column, ExecContext, Predicate, RankComparison, RankEncoding, Result, SelectionMask, Tuples, Var, parallel,
};

/// The number of keys whose boxes one thread finds at a time.
const KEYS_PER_MORSEL: usize = 128;

/// A comparison of each row of a subquery with a variable of the outer query.
pub struct RangeCondition {
    /// The value of each inner row, as a rank in the encoding of `outer`. NULL has the rank 0.
    pub inner: Buffer<u32>,
    /// The outer variable.
    pub outer: RankEncoding,
    /// Whether the inner value must be the lesser, as in `inner < outer`.
    pub inner_is_low: bool,
    /// Whether equal values fail the comparison.
    pub strict: bool,
}

impl RangeCondition {
    /// Identifies the condition's axis. Conditions that bound one outer variable from the same side share an axis.
    fn axis(&self) -> (Var, bool) {
        (self.outer.var, self.inner_is_low)
    }

    /// Returns a function that maps a rank onto the axis, by reversing the ranks if the outer value must be the lesser.
    /// NULL stays 0.
    fn onto_axis(&self) -> impl Fn(&u32) -> u32 + Copy + Sync + use<> {
        let (size, is_kept) = (self.outer.size as u32, self.inner_is_low);
        move |&rank| if is_kept || rank == 0 { rank } else { size - rank }
    }

    /// Returns, for each inner row, the least point on the axis that passes the condition.
    fn thresholds(&self, exec: &ExecContext) -> Result<Buffer<u32>> {
        let (size, gap, onto_axis) = (self.outer.size as u32, u32::from(self.strict), self.onto_axis());
        exec.map(&self.inner, move |rank| if *rank == 0 { size } else { onto_axis(rank) + gap })
    }
}

/// The rows of a subquery with comparisons. A row matches the outer tuples that have its key and reach all its
/// thresholds.
pub struct RangeSubquery {
    /// The columns of the key, followed by a column of thresholds for each axis.
    pub rows: Tuples,
    /// The one or two axes.
    axes: Vec<RankEncoding>,
}

impl RangeSubquery {
    /// Builds the union of `tables`, each of which is the keys of a subquery's rows and that subquery's conditions. If
    /// there are several tables, they must have the same key variables and only one outer variable.
    pub fn new(tables: Vec<(Tuples, Vec<RangeCondition>)>, exec: &ExecContext) -> Result<Self> {
        let all_conditions = tables.iter().flat_map(|(_, conditions)| conditions);
        let one_per_axis = all_conditions.unique_by(|condition| condition.axis()).collect_vec();

        let mut parts = Vec::new();
        for (keys, conditions) in &tables {
            let mut part = keys.clone();
            for (first, var) in one_per_axis.iter().zip(THRESHOLDS) {
                // Of several conditions on one axis the strictest decides. With none, everything but NULL passes.
                let mut thresholds: Option<Buffer<u32>> = None;
                for condition in conditions.iter().filter(|condition| condition.axis() == first.axis()) {
                    let own = condition.thresholds(exec)?;
                    thresholds = Some(match thresholds {
                        Some(earlier) => exec.zip(&earlier, &own, |a, b| *a.max(b))?,
                        None => own,
                    });
                }
                let thresholds = thresholds.map_or_else(|| exec.filled(keys.len, 1), Ok)?;
                part.columns.push(Column::new(var, first.outer.size + 1, thresholds));
            }
            parts.push(part);
        }

        let mut axes = Vec::new();
        for condition in one_per_axis {
            let ranks = exec.map(&condition.outer.ranks, condition.onto_axis())?;
            axes.push(RankEncoding { ranks: Arc::new(ranks), ..condition.outer.clone() });
        }
        let first = parts.remove(0);
        Ok(Self { rows: if parts.is_empty() { first } else { first.chain(parts, exec)? }, axes })
    }

    /// Returns the outer tuples that some row matches. `widened` must be [`rows`](Self::rows) after it has been
    /// [widened](crate::Widener) by the outer variables.
    pub fn covered(&self, widened: Tuples, exec: &ExecContext) -> Result<Tuples> {
        let mut reached = SelectionMask::All;
        for (axis, threshold) in self.axes.iter().zip(THRESHOLDS) {
            let (ranks, codes) = (&axis.ranks[..], &widened.column(axis.var)?.codes);
            let flags = exec.zip(codes, &widened.column(threshold)?.codes, move |&code, &threshold| {
                ranks[code as usize] >= threshold
            })?;
            reached = reached.and(SelectionMask::of(flags), exec)?;
        }
        widened.select(&widened.vars_except(&THRESHOLDS))?.filter(&reached, exec)
    }

    /// Returns the subquery as a condition on outer tuples: EXISTS, or NOT EXISTS if `negated` is set.
    pub fn predicate(&self, negated: bool, exec: &ExecContext) -> Result<Predicate> {
        let (staircase, axes, exec) = (Staircase::new(&self.rows, exec)?, self.axes.clone(), exec.clone());
        let vars = staircase.keys.vars().into_iter().chain(axes.iter().map(|axis| axis.var)).collect();
        let index = Index::new(&staircase.keys, &exec)?;
        let passes = move |tuples: &Tuples| {
            let (keys, [x, y]) = (index.find(tuples, &exec)?, [&axes[0], &axes[axes.len() - 1]]);
            let (xs, ys) = (&tuples.column(x.var)?.codes, &tuples.column(y.var)?.codes);
            if axes.len() == 1 {
                let (thresholds, ranks) = (&staircase.xs[..], &x.ranks[..]);
                let is_matched = move |key: u32, x: u32| thresholds.get(key as usize).is_some_and(|&least| least <= x);
                return exec
                    .zip(&keys, xs, move |&key, &x| is_matched(key, ranks[x as usize]) != negated)
                    .map(SelectionMask::of);
            }
            let ranks = |row: usize| (x.ranks[xs[row] as usize], y.ranks[ys[row] as usize]);
            let matched = staircase.reached(&keys, ranks, &exec)?;
            if negated { matched.not(&exec) } else { Ok(matched) }
        };
        Ok(Predicate { vars, passes: Arc::new(passes) })
    }

    /// Returns the subquery as a positive table of disjoint boxes, and the comparisons that put an outer tuple in a
    /// box.
    ///
    /// For EXISTS, `all_keys` is `None`, and the boxes hold the tuples that some row matches. For NOT EXISTS,
    /// `all_keys` has every outer key, perhaps repeated, and the boxes hold the tuples that no row matches.
    ///
    /// `vars` are new variables for the sides of a box. With one axis, a box has one side. With two axes on the same
    /// variable, it has a start and an end. Otherwise it has a start and an end on the first axis, and one side on the
    /// second.
    pub fn boxes(
        &self,
        vars: &[Var],
        all_keys: Option<&Tuples>,
        exec: &ExecContext,
    ) -> Result<(Tuples, Vec<RankComparison>)> {
        let (staircase, negated) = (Staircase::new(&self.rows, exec)?, all_keys.is_some());
        let keys = match (all_keys, staircase.keys.vars()) {
            (None, _) => staircase.keys.clone(),
            (Some(_), key_vars) if key_vars.is_empty() => Tuples::UNIT,
            (Some(all), key_vars) => distinct(all.select(&key_vars)?, exec)?,
        };

        // The keys are split into morsels, and each gives a part of the table.
        let (x, y) = (&self.axes[0], &self.axes[self.axes.len() - 1]);
        let axis_of = |side: usize| if side == 2 { y } else { x };
        let strips = Strips { sides: vars.len(), negated, x_size: x.size as u32, y_size: y.size as u32 };
        let found = Index::new(&staircase.keys, exec)?.find(&keys, exec)?;
        let _lease =
            exec.reserve((staircase.xs.len() + keys.len) * (keys.columns.len() + vars.len()) * size_of::<u32>())?;
        let part = |numbers: Range<usize>| -> Result<_> {
            let boxes = strips.boxes(&staircase, &found, numbers);
            let mut part = keys.gather(&exec.map(&boxes, |(key, _)| *key)?, exec)?;
            for (side, &var) in vars.iter().enumerate() {
                part.columns.push(Column::new(
                    var,
                    axis_of(side).size + 1,
                    exec.map(&boxes, move |(_, sides)| sides[side])?,
                ));
            }
            Ok(part)
        };
        let parts = parallel::try_map(parallel::ranges(keys.len, KEYS_PER_MORSEL), part)?;
        let none = part(0..0)?;
        drop(staircase);
        let boxes = none.chain(parts, exec)?;

        // The codes of a side are their own ranks. A start is inclusive, and an end is exclusive.
        let mut comparisons = Vec::new();
        for (number, &var) in vars.iter().enumerate() {
            let axis = axis_of(number).clone();
            let side = RankEncoding {
                var,
                ranks: Arc::new(exec.tabulate(axis.size + 1, |rank| rank as u32)?),
                size: axis.size + 1,
            };
            let is_end = number == 1 || negated && (number == 2 || vars.len() == 1);
            let (low, high) = if is_end { (axis, side) } else { (side, axis) };
            comparisons.push(RankComparison { low, high, strict: is_end });
        }
        Ok((boxes, comparisons))
    }
}
