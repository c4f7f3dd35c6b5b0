//! A chain in which a ranking searches for one row at a time.

use std::sync::Arc;

use crate::columns::index::Index;
use crate::linear::chain::{Chain, Span};
use crate::{Buffer, ExecContext, Result, Tuples, Var};

/// One chain of a part. Each stage adds the variables of its leaf to the row that is being built.
pub struct Stage<L> {
    pub chain: Chain,
    /// For each depth, the weights of its segments.
    pub depths: Vec<L>,
    /// For each depth, an index on its keys, and the slot of each key variable in a row.
    keys: Vec<(Index, Vec<usize>)>,
    /// For each variable of the leaf, its slot in a row and its code at each position.
    values: Vec<(usize, Arc<Buffer<u32>>)>,
}

/// Returns the index of `var` in a row whose variables are `vars`.
pub fn slot(vars: &[Var], var: Var) -> usize {
    vars.iter().take_while(|&&other| other != var).count()
}

impl<L> Stage<L> {
    pub fn new(chain: Chain, depths: Vec<L>, vars: &[Var], exec: &ExecContext) -> Result<Self> {
        let indexed =
            |keys: &Tuples| Ok((Index::new(keys, exec)?, keys.vars().iter().map(|&var| slot(vars, var)).collect()));
        let keys = std::iter::once(&chain.keys).chain(chain.levels.iter().map(|level| &level.keys));
        let values = chain.pivot.tuples.select(&chain.vars)?.columns.into_iter();
        let values = values.map(|column| (slot(vars, column.var), column.codes)).collect();
        Ok(Self { keys: keys.map(indexed).collect::<Result<_>>()?, chain, depths, values })
    }

    /// Returns the segments in which to search, given the `codes` that earlier stages have written. They belong to the
    /// widest level that has those codes as a key. The pivot has every key that has support.
    #[inline]
    pub fn enter(&self, codes: &[u32]) -> Span {
        let found = |(depth, (index, slots)): (usize, &(Index, Vec<usize>))| {
            Some((depth, index.find_one(|i| codes[slots[i]])?))
        };
        let (depth, key) = self.keys.iter().enumerate().rev().find_map(found).unwrap_or_default();
        self.chain.whole_span(depth, key)
    }

    /// Writes the leaf's codes at `position` into the row `codes`.
    #[inline]
    pub fn write(&self, position: usize, codes: &mut [u32]) {
        self.values.iter().for_each(|(slot, values)| codes[*slot] = values[position]);
    }
}
