//! The expression that elimination rewrites: a product of terms.
//!
//! **Invariants.** In `N ⊢ E`, every variable of `E` is one of `N`, and a tuple that `N` lists
//! as live also has support in `E`. So the support of a whole expression is a plain conjunction:
//! in every positive table, however deeply nested, and in no table's dead rows.

use crate::{ExecContext, Result, SelectionMask, Table, Tuples, Var, Weights};

#[derive(Clone)]
pub enum Term {
    /// The listed weight, and no support elsewhere. All its rows are live.
    Positive(Table),
    /// The paper's `N ⊢ E`: the listed weight, and elsewhere the product of the terms.
    Override(Table, Vec<Term>),
}

impl Term {
    /// No support at `tuples`, and one elsewhere. `ones` names the query's semirings.
    pub fn negated(tuples: Tuples, ones: Weights) -> Self {
        Self::Override(Table { live: SelectionMask::None, ..Table::bag(tuples, ones) }, Vec::new())
    }

    pub fn table(&self) -> &Table {
        match self {
            Self::Positive(table) | Self::Override(table, _) => table,
        }
    }

    pub fn table_mut(&mut self) -> &mut Table {
        match self {
            Self::Positive(table) | Self::Override(table, _) => table,
        }
    }

    pub fn mentions(&self, vars: &[Var]) -> bool {
        vars.iter().any(|&var| self.table().tuples.has(var))
    }

    /// Its positive tables, however deeply nested. Each holds the support of the whole expression.
    pub fn positives(&self) -> Vec<&Tuples> {
        match self {
            Self::Positive(table) => vec![&table.tuples],
            Self::Override(_, default) => default.iter().flat_map(Self::positives).collect(),
        }
    }

    /// Resets the given weight columns to one, so that they count supported tuples.
    pub fn forget_weights(&mut self, columns: &[usize]) {
        match self {
            Self::Positive(table) => table.weights.forget(columns),
            Self::Override(table, default) => {
                table.weights.forget(columns);
                default.iter_mut().for_each(|term| term.forget_weights(columns));
            }
        }
    }

    /// Merges repeated rows, here and in every nested table.
    pub fn merged(self, exec: &ExecContext) -> Result<Self> {
        Ok(match self {
            Self::Positive(table) => Self::Positive(table.merged(exec)?),
            Self::Override(table, default) => {
                let default = default.into_iter().map(|term| term.merged(exec)).collect::<Result<_>>()?;
                Self::Override(table.merged(exec)?, default)
            }
        })
    }
}

/// A flat, weightless expression with the same support as `terms`.
pub fn support(mut terms: Vec<Term>, exec: &ExecContext) -> Result<Vec<Term>> {
    let mut flat = Vec::new();
    while let Some(term) = terms.pop() {
        match term {
            Term::Positive(table) => flat.push(Term::Positive(Table { weights: Weights::default(), ..table })),
            Term::Override(table, default) => {
                let table = Table { weights: Weights::default(), ..table }.merged(exec)?;
                let dead = table.tuples.filter(&table.live.not(exec)?, exec)?;
                if dead.len > 0 {
                    flat.push(Term::negated(dead, Weights::default()));
                }
                terms.extend(default);
            }
        }
    }
    flat.reverse();
    Ok(flat)
}
