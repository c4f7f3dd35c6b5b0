//! Joins on `<` and `<=`, in O(n log n) time for up to two comparisons.
//!
//! **Idea.** The values on both sides of a comparison are ranked together once, so the engine compares only small
//! integers. When a leaf is summed out, its comparisons are grouped into *dimensions*. In a dimension, a point on one
//! side must lie in an interval on the other, as in `stay.start <= day AND day < stay.end`. The side that belongs to
//! the leaf is *inner*, and the other side is *outer*.
//!
//! | Module | Handles |
//! |---|---|
//! | [`sweep`] | up to two dimensions, when nothing is negated and the leaf is only summed |
//! | [`restriction`] | one dimension as a level of a chain, which also works under negations and for enumeration |
//! | [`dyadic`] | any further dimension of a chain, by turning it into an equality |
//! | `subquery`, `staircase` | a `[NOT] EXISTS` that has comparisons inside it |

mod dimension;
pub mod dyadic;
mod grouping;
mod prefix_sums;
pub mod restriction;
mod staircase;
mod subquery;
pub mod sweep;

use std::sync::Arc;

pub use dimension::{Dimension, OuterTuples};
pub use grouping::{ComparisonGroup, group_comparisons};
pub use subquery::{RangeCondition, RangeSubquery};

use crate::{Buffer, ExecContext, Predicate, Result, SelectionMask, Tuples, Var};

/// An order on the codes of a variable, given as the rank of each code's value.
#[derive(Clone)]
pub struct RankEncoding {
    /// The variable that is ordered.
    pub var: Var,
    /// The rank of each code. Codes whose values are equal have equal ranks.
    pub ranks: Arc<Buffer<u32>>,
    /// A bound on the ranks: every rank is below it.
    pub size: usize,
}

impl RankEncoding {
    /// Returns the rank of each row of `tuples`.
    pub fn of(&self, tuples: &Tuples, exec: &ExecContext) -> Result<Buffer<u32>> {
        exec.gather(&self.ranks, &tuples.column(self.var)?.codes)
    }
}

/// Two encodings are equal only if one is a clone of the other.
impl PartialEq for RankEncoding {
    fn eq(&self, other: &Self) -> bool {
        self.var == other.var && Arc::ptr_eq(&self.ranks, &other.ranks)
    }
}

/// The condition `low < high`, or `low <= high`. The values of both sides must have been ranked together.
#[derive(Clone)]
pub struct RankComparison {
    /// The side that must be less.
    pub low: RankEncoding,
    /// The side that must be greater.
    pub high: RankEncoding,
    /// Whether equal values fail the comparison.
    pub strict: bool,
}

impl RankComparison {
    /// Returns the variables of the low and the high side.
    pub(crate) fn vars(&self) -> [Var; 2] {
        [self.low.var, self.high.var]
    }

    /// Returns whether either side is one of `vars`.
    pub(crate) fn mentions(&self, vars: &[Var]) -> bool {
        self.vars().iter().any(|var| vars.contains(var))
    }

    /// Selects the rows of `tuples` that pass the comparison.
    pub(crate) fn holds(&self, tuples: &Tuples, exec: &ExecContext) -> Result<SelectionMask> {
        let (lows, highs, gap) = (&self.low.ranks[..], &self.high.ranks[..], u32::from(self.strict));
        let holds = move |&low: &u32, &high: &u32| lows[low as usize] + gap <= highs[high as usize];
        exec.zip(&tuples.column(self.low.var)?.codes, &tuples.column(self.high.var)?.codes, holds)
            .map(SelectionMask::of)
    }

    /// Turns the comparison into a condition that is tested on tuples.
    pub(crate) fn into_predicate(self, exec: &ExecContext) -> Predicate {
        let exec = exec.clone();
        Predicate { vars: self.vars().into(), passes: Arc::new(move |tuples| self.holds(tuples, &exec)) }
    }
}
