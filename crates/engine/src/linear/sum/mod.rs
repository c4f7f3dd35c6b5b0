//! Computes the total of each key of a chain, in one semiring (the paper's section 5.2).
//!
//! **Idea.** A key's total is the sum of its rows, plus μ times the sum of its gaps. There are two ways to sum the
//! gaps. Here a key excludes the second and the fourth position, so its gaps sum to 16:
//!
//! ```text
//! pivot       5   2   7   1   4                  subtracting    19 − 2 − 1
//! one key    [ ]  ✗  [ ]  ✗  [ ]                 by_gaps        5 + 7 + 4
//! ```
//!
//! **Invariant.** A dead row has the weight zero. A row that is only a break point has the weight that its position
//! would have inside a gap.
//!
//! **Cost.** Each row and each key of each level takes a constant number of semiring operations.

mod by_gaps;
mod pre_aggregate;
mod subtracting;

use std::sync::Arc;

pub use by_gaps::SegmentWeights;
pub use pre_aggregate::PreAggregate;

use super::chain::{Chain, Level};
use crate::columns::runs::{run, run_of_each_row};
use crate::semiring::Algebra;
use crate::terms::weight_column::Values;
use crate::{Buffer, ExecContext, Result, SelectionMask};

/// A chain with its weights in one semiring.
pub struct WeightedChain<'a, A: Algebra> {
    algebra: &'a A,
    chain: &'a Chain,
    /// The weight of each position of the pivot, and then of each row of each level.
    rows: Vec<Values<A::Value>>,
    /// For each level, the weight of μ at each key.
    factors: Vec<&'a Values<A::Value>>,
    exec: &'a ExecContext,
}

impl<'a, A: Algebra> WeightedChain<'a, A> {
    /// Pairs `chain` with its weight column number `column`, which must be in the semiring `algebra`.
    pub fn new(algebra: &'a A, chain: &'a Chain, column: usize, exec: &'a ExecContext) -> Result<Self> {
        let (mut rows, mut factors) = (vec![chain.pivot.weights.0[column].values::<A>()?.clone()], Vec::new());
        for (number, level) in chain.levels.iter().enumerate() {
            exec.work(level.position.len())?;
            let (own, factor) = (level.own_weights.0[column].values::<A>()?, level.factor.0[column].values::<A>()?);
            rows.push(row_weights(algebra, level, own, factor, &rows[number], exec)?);
            factors.push(factor);
        }
        Ok(Self { algebra, chain, rows, factors, exec })
    }

    /// Returns the total of each key, for the pivot and then for each level.
    pub fn totals(&self) -> Result<Vec<Buffer<A::Value>>> {
        // A comparison excludes whole gaps, which subtracting the overridden rows would miss.
        match self.algebra.minus_one() {
            Some(minus_one) if !self.chain.is_restricted() => self.totals_by_subtracting(&minus_one),
            _ => self.totals_by_gaps(),
        }
    }

    fn pivot_totals(&self) -> Result<Buffer<A::Value>> {
        let (starts, weights) = (&self.chain.starts, &self.rows[0]);
        self.exec.work(self.chain.pivot.tuples.len)?;
        let add = |sum, position| self.algebra.add(&sum, weights.get(position));
        self.exec.tabulate_runs(starts, |key| run(starts, key).fold(self.algebra.zero(), add))
    }

    /// Returns the sum of the rows one level down that `key` overrides in `levels[number]`.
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

    /// Returns the total of `key` in `levels[number]`, given the sum of its `gaps`.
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

/// Returns the weight of each row of `level`, given its `own` weights, the `factor` μ of each key, and the weights of
/// the rows `below`.
fn row_weights<A: Algebra>(
    algebra: &A,
    level: &Level,
    own: &Values<A::Value>,
    factor: &Values<A::Value>,
    below: &Values<A::Value>,
    exec: &ExecContext,
) -> Result<Values<A::Value>> {
    // The key of each row is needed only if there are break points and μ differs from key to key.
    let keys = match (&level.live, &level.inherited, factor) {
        (SelectionMask::None, ..) => return Ok(Values::Same(algebra.zero())),
        (SelectionMask::All, SelectionMask::None, _) => return Ok(own.clone()),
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
            own.get(row).clone()
        }
    };
    Ok(Values::Each(Arc::new(exec.tabulate(level.position.len(), weight)?)))
}
