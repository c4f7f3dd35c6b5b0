//! Says which rows of each group a query keeps.

use serde::{Deserialize, Serialize};

use super::direct_access::DirectAccess;
use super::weighted::WeightedSample;
use super::{Ranking, Row};
use crate::{Buffer, Error, ExecContext, RankEncoding, Result, Var};

/// The rows of each group that a query keeps.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum RowSelection {
    /// The first rows in some order, as for `ORDER BY … LIMIT count` or `rank() OVER (…) <= count`.
    TopK {
        /// The last place that is kept.
        count: u64,
        /// How rows that sort equally are placed.
        ties: Ties,
    },
    /// The rows of `LIMIT count OFFSET skip`. The skipped rows are not enumerated.
    Page {
        /// The number of rows to skip.
        skip: u64,
        /// The number of rows to keep after those.
        count: u64,
    },
    /// The row at a percentile of one variable, or the two rows around it. Rows in which the variable is NULL are left
    /// out, unless a group has no others.
    Quantile {
        /// The percentile, from 0 to 1.
        fraction: f64,
    },
    /// The rows of `ORDER BY random() LIMIT count`, or those of a sample by weight.
    Sample {
        /// The number of rows to keep.
        count: u64,
        /// Whether each row also gets the random sort key that would have put it in its place.
        keeps_random: bool,
    },
}

/// No fraction is NaN.
impl Eq for RowSelection {}

/// Says how rows that sort equally are placed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ties {
    /// Each row has a place of its own, as under ROW_NUMBER and LIMIT: 1, 2, 3.
    Broken,
    /// Tied rows share a place and leave the next places empty, as under RANK: 1, 1, 3.
    Shared,
    /// Tied rows share a place, as under DENSE_RANK: 1, 1, 2.
    Dense,
}

/// Says how the rows of each group are numbered, so that some of them can be fetched without enumerating the rest.
#[derive(Default)]
pub struct RowNumbering {
    /// The order of the rows, as an order on each of some variables. A quantile is that of the first variable. A sample
    /// needs an order only to be repeatable, and the order must then not depend on how the tables were read.
    pub orders: Vec<RankEncoding>,
    /// Whether a group may have too many rows to count in an `i64`. The count must still fit an `i128`.
    pub is_wide: bool,
    /// For a quantile, the code of NULL, which must sort last.
    pub null: u32,
    /// For a sample, the seed of its random numbers.
    pub seed: u64,
    /// For a sample, some grouping variables, each with a hash of the value behind each of its codes. With these, a
    /// group's sample depends on its own values and not on which other groups there are.
    pub hashes: Vec<(Var, Buffer<u64>)>,
}

impl RowNumbering {
    /// Returns the ranking that fetches a page, a quantile or a sample. For top-k, use
    /// [`CostWord::top_k`](crate::CostWord::top_k).
    #[inline(never)]
    pub fn ranking(self, selection: RowSelection) -> Result<Box<dyn Ranking>> {
        match selection {
            RowSelection::TopK { .. } => Err(Error::Internal("top-k needs costs, not row numbers")),
            RowSelection::Quantile { .. } if self.orders.is_empty() => Err(Error::Internal("a quantile has no order")),
            _ if self.is_wide => Ok(Box::new(DirectAccess::<i128>::new(selection, self))),
            _ => Ok(Box::new(DirectAccess::<i64>::new(selection, self))),
        }
    }

    /// Returns the ranking that draws a sample by weight, without replacement. `weights` has a variable, and the weight
    /// of each of its codes. A weight must be positive, and so far from the ends of `f64` that a sum over the join, and
    /// its reciprocal, are finite.
    #[inline(never)]
    pub fn weighted_sample(
        self,
        selection: RowSelection,
        weights: (Var, Buffer<f64>),
        exec: &ExecContext,
    ) -> Result<Box<dyn Ranking>> {
        let RowSelection::Sample { count, keeps_random } = selection else {
            return Err(Error::Internal("only a sample has weights"));
        };
        Ok(Box::new(WeightedSample::new(weights, count, keeps_random, self, exec)?))
    }

    /// Returns the seed for the sample of the group in `row`, by mixing the query's seed with the group's values.
    pub(super) fn group_seed(&self, row: &Row) -> u64 {
        let hash = |(var, &code): (&Var, &u32)| {
            let hashes = self.hashes.iter().find(|(own, _)| own == var);
            hashes.map_or(code.into(), |(_, hashes)| hashes[code as usize])
        };
        let mixed = |seed: u64, hash: u64| fastrand::Rng::with_seed(seed).u64(..) ^ hash;
        row.vars.iter().zip(&row.codes[..row.grouped]).map(hash).chain([0]).fold(self.seed, mixed)
    }
}
