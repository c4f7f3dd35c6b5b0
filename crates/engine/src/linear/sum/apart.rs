//! A shortcut for the widest layer of a chain that is only summed. Without it the totals are the same.
//!
//! Nothing reads that layer's weights but to add them up by key. If that takes no sort, they are added up apart, and
//! its rows are sorted without them.

use crate::columns::index::Index;
use crate::linear::chain::Chain;
use crate::{ExecContext, Result, SelectionMask, Table, Tuples, Var, Weights};

/// The listed weights of a layer, summed by key.
pub struct Apart(Table);

impl Apart {
    /// Leaves zeros in `widest`, from which `vars` are to be summed out, unless there is nothing to gain.
    pub fn take(widest: &mut Table, vars: &[Var], exec: &ExecContext) -> Result<Option<Self>> {
        let key = widest.tuples.vars_except(vars);
        if key.len() > 1 || widest.is_weightless() {
            return Ok(None);
        }
        let sums = match &widest.tuples.select(&key)?.columns[..] {
            // A code that no row has sums to zero, so there is no need to know which those are.
            [column] if column.has_small_domain() => Table::bag(
                Tuples::every_code(column.var, column.domain, exec)?,
                widest.weights.sum_by_code(column, &widest.live, exec)?,
            ),
            _ => widest.clone().project_live(&key, exec)?,
        };
        widest.weights = widest.weights.masked(&SelectionMask::None, 0, exec)?;
        Ok(Some(Self(sums)))
    }

    /// Adds the sums to the last of `totals`, which are those of `chain`.
    pub fn add_to(self, totals: &mut [Weights], chain: &Chain, exec: &ExecContext) -> Result<()> {
        let (Some(total), Some(level)) = (totals.last_mut(), chain.levels.last()) else { return Ok(()) };
        let rows = Index::new(&self.0.tuples, exec)?.find(&level.keys, exec)?;
        let sums = self.0.weights.gather(&rows, exec)?.masked(&SelectionMask::found(&rows, exec)?, rows.len(), exec)?;
        *total = total.add(&sums, rows.len(), exec)?;
        Ok(())
    }
}
