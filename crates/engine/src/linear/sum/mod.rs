//! The sum of a chain at each of its keys, in one semiring (the paper's section 5.2).
//!
//! **Idea.** A key's total is its rows' weights plus μ times its gaps. There are two ways to the gaps:
//!
//! ```text
//! pivot       5   2   7   1   4                  subtracting    19 − 2 − 1
//! one key    [ ]  ✗  [ ]  ✗  [ ]                 by_gaps        5 + 7 + 4
//! ```
//!
//! **Invariant.** A dead row weighs zero, and a row that is only a break point weighs what the gap would.
//!
//! **Cost.** A constant number of semiring operations for each row and key of each level.

mod apart;
mod by_gaps;
mod subtracting;

use std::sync::Arc;

pub use apart::Apart;

use super::chain::{Chain, Level};
use crate::columns::runs::{run, run_of_each_row};
use crate::semiring::Algebra;
use crate::terms::weights::Values;
use crate::{Buffer, ExecContext, Result, SelectionMask};

/// A chain with its weights in one semiring.
pub struct Weighed<'a, A: Algebra> {
    algebra: &'a A,
    chain: &'a Chain,
    /// The weight of each position, and then of each level's rows.
    rows: Vec<Values<A::Value>>,
    /// By level: μ at each key.
    factors: Vec<&'a Values<A::Value>>,
    exec: &'a ExecContext,
}

impl<'a, A: Algebra> Weighed<'a, A> {
    /// `chain` with its weight column number `column`, which is in `algebra`.
    pub fn new(algebra: &'a A, chain: &'a Chain, column: usize, exec: &'a ExecContext) -> Result<Self> {
        let (mut rows, mut factors) = (vec![chain.pivot.weights.0[column].values::<A>()?.clone()], Vec::new());
        for (number, level) in chain.levels.iter().enumerate() {
            exec.work(level.position.len())?;
            let (listed, factor) = (level.listed.0[column].values::<A>()?, level.factor.0[column].values::<A>()?);
            rows.push(row_weights(algebra, level, listed, factor, &rows[number], exec)?);
            factors.push(factor);
        }
        Ok(Self { algebra, chain, rows, factors, exec })
    }

    /// The totals of the pivot's keys, then of each level's.
    pub fn totals(&self) -> Result<Vec<Buffer<A::Value>>> {
        match self.algebra.minus_one() {
            Some(minus_one) if !self.chain.has_window() => self.totals_by_subtracting(&minus_one),
            _ => self.totals_by_gaps(),
        }
    }

    fn pivot_totals(&self) -> Result<Buffer<A::Value>> {
        let (starts, weights) = (&self.chain.starts, &self.rows[0]);
        self.exec.work(self.chain.pivot.tuples.len)?;
        let add = |sum, position| self.algebra.add(&sum, weights.get(position));
        self.exec.tabulate_runs(starts, |key| run(starts, key).fold(self.algebra.zero(), add))
    }

    /// The sum of the rows one level down that `key` overrides at the level `number`.
    #[inline]
    fn overridden(&self, number: usize, key: usize) -> A::Value {
        let (algebra, level) = (self.algebra, &self.chain.levels[number]);
        let parent_rows = level.parent_row[run(&level.starts, key)].iter();
        match &self.rows[number] {
            Values::Same(value) => parent_rows.fold(algebra.zero(), |sum, _| algebra.add(&sum, value)),
            Values::Each(values) => {
                let values = &values[..];
                parent_rows.fold(algebra.zero(), |sum, &row| algebra.add(&sum, &values[row as usize]))
            }
        }
    }

    /// The total of `key` at the level `number`, given the sum of its `gaps`.
    #[inline]
    fn total(&self, number: usize, key: usize, gaps: &A::Value) -> A::Value {
        let (level, rows) = (&self.chain.levels[number], &self.rows[number + 1]);
        let gaps = self.algebra.multiply(self.factors[number].get(key), gaps);
        match level.live {
            SelectionMask::None => gaps,
            _ => run(&level.starts, key).fold(gaps, |sum, row| self.algebra.add(&sum, rows.get(row))),
        }
    }
}

/// The weight of each of a level's rows, given those one level down. Dead rows weigh zero.
fn row_weights<A: Algebra>(
    algebra: &A,
    level: &Level,
    listed: &Values<A::Value>,
    factor: &Values<A::Value>,
    below: &Values<A::Value>,
    exec: &ExecContext,
) -> Result<Values<A::Value>> {
    let keys = match (&level.live, &level.inherited, factor) {
        (SelectionMask::None, ..) => return Ok(Values::Same(algebra.zero())),
        (SelectionMask::All, SelectionMask::None, _) => return Ok(listed.clone()),
        (_, SelectionMask::None, _) | (_, _, Values::Same(_)) => None,
        _ => Some(run_of_each_row(&level.starts, exec)?),
    };
    let weight = |row: usize| {
        if !level.live.get(row) {
            algebra.zero()
        } else if level.inherited.get(row) {
            let factor = factor.get(keys.as_ref().map_or(0, |keys| keys[row] as usize));
            algebra.multiply(factor, below.get(level.parent_row[row] as usize))
        } else {
            listed.get(row).clone()
        }
    };
    Ok(Values::Each(Arc::new(exec.tabulate(level.position.len(), weight)?)))
}
