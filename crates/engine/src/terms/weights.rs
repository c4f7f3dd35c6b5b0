//! The weights of a table's rows, with one column for each semiring of the query.
//!
//! All the aggregates of a query share one set of tuples, so these are sorted and grouped only once. Each operation
//! then makes one dynamic call for each weight column, into a loop that is compiled for that column's semiring.
//!
//! The weight of a row without support is unspecified, so code that adds weights must check the [`SelectionMask`].

use super::weight_column::{Known, Operations};
use crate::columns::group::Grouping;
use crate::compare::sweep::Sweep;
use crate::linear::chain::Chain;
use crate::width::SparseProduct;
use crate::{Column, ExecContext, Result, SelectionMask, WeightColumn, parallel};

/// The weights of a table's rows in every semiring of the query. A query that needs only support, such as
/// `SELECT DISTINCT`, has no weight columns.
#[derive(Clone, Default)]
pub struct Weights(pub Vec<WeightColumn>);

impl Weights {
    fn map(&self, operation: impl Fn(usize, &dyn Operations) -> Result<WeightColumn> + Sync) -> Result<Self> {
        self.0.iter().enumerate().map(|(i, column)| operation(i, &*column.0)).collect::<Result<_>>().map(Self)
    }

    /// Returns weights in the same semirings that are one for every row.
    pub fn ones(&self) -> Self {
        Self(self.0.iter().map(|column| column.0.ones()).collect())
    }

    /// Returns whether it is known that every row has the same weights.
    pub(crate) fn is_uniform(&self) -> bool {
        self.0.iter().all(|column| column.0.is_uniform())
    }

    /// Returns the numbers of the columns that are known to be zero in every row.
    pub(crate) fn zero_columns(&self) -> Vec<usize> {
        (0..self.0.len()).filter(|&i| self.0[i].0.known() == Known::Zero).collect()
    }

    /// Resets the given columns to one.
    pub(crate) fn reset(&mut self, columns: &[usize]) {
        columns.iter().for_each(|&i| self.0[i] = self.0[i].0.ones());
    }

    /// Returns the weights of `rows`. The weight is unspecified where a row is [`NONE`](crate::NONE).
    pub fn gather(&self, rows: &[u32], exec: &ExecContext) -> Result<Self> {
        self.map(|_, column| column.gather(rows, exec))
    }

    /// Returns the weights of `rows`. Where `rows[i]` is [`NONE`](crate::NONE), it takes row `i` of `default`.
    pub(crate) fn gather_or(&self, rows: &[u32], default: &Self, exec: &ExecContext) -> Result<Self> {
        self.map(|i, column| column.gather_or(rows, &default.0[i], exec))
    }

    /// Multiplies two sets of weights of `len` rows, row by row.
    pub fn multiply(&self, other: &Self, len: usize, exec: &ExecContext) -> Result<Self> {
        self.map(|i, column| column.multiply(&other.0[i], len, exec))
    }

    /// Adds two sets of weights of `len` rows, row by row.
    pub fn add(&self, other: &Self, len: usize, exec: &ExecContext) -> Result<Self> {
        self.map(|i, column| column.add(&other.0[i], len, exec))
    }

    /// Sets the weights to zero in each of the `len` rows that `live` does not select.
    pub fn masked(&self, live: &SelectionMask, len: usize, exec: &ExecContext) -> Result<Self> {
        match live {
            SelectionMask::All => Ok(self.clone()),
            _ => self.map(|_, column| column.masked(live, len, exec)),
        }
    }

    /// Adds up the weights of the `len` rows into `groups` groups.
    pub(crate) fn fold(&self, grouping: &Grouping, len: usize, groups: usize, exec: &ExecContext) -> Result<Self> {
        // Adding into many groups may use only one thread, so the columns are processed in parallel.
        parallel::try_map(self.0.iter(), |column| column.0.fold(grouping, len, groups, exec)).map(Self)
    }

    /// Returns, for each code in the domain of `column`, the sum of the live rows that have that code.
    pub(crate) fn sum_by_code(&self, column: &Column, live: &SelectionMask, exec: &ExecContext) -> Result<Self> {
        parallel::try_map(self.0.iter(), |weights| weights.0.histogram(&column.codes, live, column.domain, exec))
            .map(Self)
    }

    /// Concatenates `parts`, each of which comes with its number of rows.
    pub(crate) fn concat(parts: &[(&Self, usize)], exec: &ExecContext) -> Result<Self> {
        parts[0].0.map(|i, column| {
            column.concat(&parts.iter().map(|(part, len)| (&part.0[i], *len)).collect::<Vec<_>>(), exec)
        })
    }

    /// Returns the total of each key of `chain`: first for the pivot, and then for each level.
    pub(crate) fn sum_chain(chain: &Chain, exec: &ExecContext) -> Result<Vec<Self>> {
        let mut totals = vec![Self::default(); 1 + chain.levels.len()];
        for (i, column) in chain.pivot.weights.0.iter().enumerate() {
            totals.iter_mut().zip(column.0.sum_chain(chain, i, exec)?).for_each(|(total, sum)| total.0.push(sum));
        }
        Ok(totals)
    }

    /// Returns the weight of each entry of `product`, given that these are the weights of its left table.
    pub(crate) fn sum_products(&self, right: &Self, product: &SparseProduct, exec: &ExecContext) -> Result<Self> {
        self.map(|i, column| column.sum_products(&right.0[i], product, exec))
    }

    /// Returns the sum for each probe of `sweep`, given that these are the weights of its rows.
    pub(crate) fn sum_sweep(&self, sweep: &Sweep, exec: &ExecContext) -> Result<Self> {
        parallel::try_map(self.0.iter(), |column| column.0.sum_sweep(sweep, exec)).map(Self)
    }
}
