//! A shortcut for the widest layer of a chain that is only summed. Without it the totals are the same.
//!
//! Nothing reads that layer's weights but to add them up by key. If that takes no sort, they are added up apart, and
//! its rows are sorted without them.

use crate::engine::columns::index::Index;
use crate::engine::linear::chain::Chain;
use crate::engine::{Live, Meter, Result, Table, Tuples, Var, Weights};

/// The listed weights of a layer, summed by key.
pub struct Apart(Table);

impl Apart {
    /// Leaves zeros in `widest`, from which `vars` are to be summed out, unless there is nothing to gain.
    pub fn take(widest: &mut Table, vars: &[Var], meter: &Meter) -> Result<Option<Self>> {
        let key = widest.tuples.vars_except(vars);
        if key.len() > 1 || widest.is_weightless() {
            return Ok(None);
        }
        let sums = match &widest.tuples.select(&key)?.columns[..] {
            // A code that no row has sums to zero, so there is no need to know which those are.
            [column] if column.has_small_domain() => Table::bag(
                Tuples::every_code(column.var, column.domain, meter)?,
                widest.weights.sum_by_code(column, &widest.live, meter)?,
            ),
            _ => widest.clone().project_live(&key, meter)?,
        };
        widest.weights = widest.weights.masked(&Live::None, 0, meter)?;
        Ok(Some(Self(sums)))
    }

    /// Adds the sums to the last of `totals`, which are those of `chain`.
    pub fn add_to(self, totals: &mut [Weights], chain: &Chain, meter: &Meter) -> Result<()> {
        let (Some(total), Some(level)) = (totals.last_mut(), chain.levels.last()) else { return Ok(()) };
        let rows = Index::new(&self.0.tuples, meter)?.find(&level.keys, meter)?;
        let sums = self.0.weights.gather(&rows, meter)?.masked(&Live::found(&rows, meter)?, rows.len(), meter)?;
        *total = total.add(&sums, rows.len(), meter)?;
        Ok(())
    }
}
