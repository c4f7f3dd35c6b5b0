//! A chain that is walked one row at a time.

use std::sync::Arc;

use crate::columns::index::Index;
use crate::linear::chain::{Chain, Span};
use crate::{Buffer, ExecContext, Result, Tuples, Var};

pub struct Stage<L> {
    pub chain: Chain,
    /// By depth.
    pub lines: Vec<L>,
    /// By depth: the keys, and the place of each of their variables in a row.
    keys: Vec<(Index, Vec<usize>)>,
    /// The place in a row of each variable that it lists, and its code at each position.
    values: Vec<(usize, Arc<Buffer<u32>>)>,
}

/// The place of `var` in a row of `vars`.
pub fn slot(vars: &[Var], var: Var) -> usize {
    vars.iter().take_while(|&&other| other != var).count()
}

impl<L> Stage<L> {
    pub fn new(chain: Chain, lines: Vec<L>, vars: &[Var], exec: &ExecContext) -> Result<Self> {
        let indexed =
            |keys: &Tuples| Ok((Index::new(keys, exec)?, keys.vars().iter().map(|&var| slot(vars, var)).collect()));
        let keys = std::iter::once(&chain.keys).chain(chain.levels.iter().map(|level| &level.keys));
        let values = chain.pivot.tuples.select(&chain.vars)?.columns.into_iter();
        let values = values.map(|column| (slot(vars, column.var), column.codes)).collect();
        Ok(Self { keys: keys.map(indexed).collect::<Result<_>>()?, chain, lines, values })
    }

    /// The line of the widest level that lists the earlier `codes`. The pivot lists all that have support.
    #[inline]
    pub fn enter(&self, codes: &[u32]) -> Span {
        let found = |(depth, (index, slots)): (usize, &(Index, Vec<usize>))| {
            Some((depth, index.find_one(|i| codes[slots[i]])?))
        };
        let (depth, key) = self.keys.iter().enumerate().rev().find_map(found).unwrap_or_default();
        self.chain.line(depth, key)
    }

    #[inline]
    pub fn write(&self, position: usize, codes: &mut [u32]) {
        self.values.iter().for_each(|(slot, values)| codes[*slot] = values[position]);
    }
}
