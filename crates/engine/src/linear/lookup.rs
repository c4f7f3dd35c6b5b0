//! A leaf that is a function of other variables, as the row number of a table is of its unique key.

use super::chain::Chain;
use crate::columns::index::Index;
use crate::{ExecContext, Result, Tuples};

/// Gives the values of a [determined](Chain::is_determined) chain's leaf, with no walk and no search.
pub struct Lookup {
    keys: Index,
    /// The codes of the leaf's variables for each key.
    values: Tuples,
}

impl Lookup {
    pub fn new(chain: &Chain, exec: &ExecContext) -> Result<Self> {
        Ok(Self { keys: Index::new(&chain.keys, exec)?, values: chain.pivot.tuples.select(&chain.vars)? })
    }

    /// Adds the leaf's variables to `tuples`, each of which must have a key of the chain.
    pub fn extend(&self, mut tuples: Tuples, exec: &ExecContext) -> Result<Tuples> {
        let positions = self.keys.find(&tuples, exec)?;
        tuples.columns.extend(self.values.gather(&positions, exec)?.columns);
        Ok(tuples)
    }
}
