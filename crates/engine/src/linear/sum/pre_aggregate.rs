//! Sums the weights of a [chain](crate::linear::chain)'s top layer before that layer is sorted, so that the sort need
//! not move them. This optimization does not change the totals.
//!
//! The top layer is the widest: it is the table with the most variables. If the chain is summed and not enumerated, the
//! weights of that table's rows are only ever added up by key. When `p` is summed out of `ratings(customer, p)`, for
//! example, only each customer's total is needed. A key of at most one column can be summed without sorting, so that is
//! done first. The sums are added to the chain's totals at the end.

use crate::columns::index::Index;
use crate::linear::chain::Chain;
use crate::{ExecContext, Result, SelectionMask, Table, Tuples, Var, Weights};

/// The weights of a layer's rows, summed by key.
pub struct PreAggregate(Table);

impl PreAggregate {
    /// Sums the weights of `widest` by key, and leaves zeros in their place. The key is every variable but `vars`,
    /// which are being summed out. Returns `None`, and changes nothing, if the key has several columns or the table has
    /// no weights.
    pub fn take(widest: &mut Table, vars: &[Var], exec: &ExecContext) -> Result<Option<Self>> {
        let key = widest.tuples.vars_except(vars);
        if key.len() > 1 || widest.is_weightless() {
            return Ok(None);
        }
        let sums = match &widest.tuples.select(&key)?.columns[..] {
            // A code that no row has sums to zero, so there is no need to find out which codes occur.
            [column] if column.has_small_domain() => Table::bag(
                Tuples::every_code(column.var, column.domain, exec)?,
                widest.weights.sum_by_code(column, &widest.live, exec)?,
            ),
            _ => widest.clone().project_live(&key, exec)?,
        };
        widest.weights = widest.weights.masked(&SelectionMask::None, 0, exec)?;
        Ok(Some(Self(sums)))
    }

    /// Adds the sums to the totals of the top level of `chain`, which are the last of `totals`.
    pub fn add_to(self, totals: &mut [Weights], chain: &Chain, exec: &ExecContext) -> Result<()> {
        let (Some(total), Some(level)) = (totals.last_mut(), chain.levels.last()) else { return Ok(()) };
        let rows = Index::new(&self.0.tuples, exec)?.find(&level.keys, exec)?;
        let sums = self.0.weights.gather(&rows, exec)?.masked(&SelectionMask::found(&rows, exec)?, rows.len(), exec)?;
        *total = total.add(&sums, rows.len(), exec)?;
        Ok(())
    }
}
