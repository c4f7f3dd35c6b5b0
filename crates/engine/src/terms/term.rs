//! The terms whose product is a query.
//!
//! A tuple has *support* if it exists in the result, whatever its weight. A row of a table is *live* if it gives its
//! tuple support, and *dead* if it is stored only to exclude that tuple.
//!
//! The paper's `N ⊢ E` means: the weight in the table `N` for a tuple that `N` has, and the value of the product `E`
//! for any other tuple. It covers three things:
//!
//! | Query | `N` | `E` |
//! |---|---|---|
//! | `NOT EXISTS (… bought …)` | the rows of `bought`, all dead | the semiring's one |
//! | `LEFT JOIN ratings` | the rows of `ratings`, with their weights | the weight of a row of NULLs |
//! | a negation whose variable has been summed out | the totals of the keys that exclude something | the total with nothing excluded |
//!
//! **Invariants.** In `N ⊢ E`, every variable of `E` is a variable of `N`, and a tuple that is live in `N` also has
//! support in `E`. So a tuple has support in a whole product exactly if it is in every positive table, however deeply
//! nested, and is dead in no table.

use crate::{ExecContext, Result, SelectionMask, Table, Tuples, Var, Weights};

/// One factor of a query.
#[derive(Clone)]
pub enum Term {
    /// A table that is joined: a tuple that it lacks has no support. All its rows are live.
    Positive(Table),
    /// The paper's `N ⊢ E`. A tuple that the table has takes its support and weight from the table. Any other tuple
    /// takes them from the product of the terms, which is called the default.
    Override(Table, Vec<Term>),
}

impl Term {
    /// Returns the term of `NOT EXISTS`: it has no support at `tuples`, and the weights `ones` everywhere else.
    pub fn negated(tuples: Tuples, ones: Weights) -> Self {
        Self::Override(Table { live: SelectionMask::None, ..Table::bag(tuples, ones) }, Vec::new())
    }

    /// Returns the term's own table, which has all the term's variables.
    pub fn table(&self) -> &Table {
        match self {
            Self::Positive(table) | Self::Override(table, _) => table,
        }
    }

    /// Returns the term's own table, to be changed.
    pub fn table_mut(&mut self) -> &mut Table {
        match self {
            Self::Positive(table) | Self::Override(table, _) => table,
        }
    }

    /// Returns whether the term has any of `vars`.
    pub(crate) fn mentions(&self, vars: &[Var]) -> bool {
        vars.iter().any(|&var| self.table().tuples.has(var))
    }

    /// Returns the term's positive tables, however deeply they are nested. Every tuple that has support in the whole
    /// product matches a row of each.
    pub(crate) fn positives(&self) -> Vec<&Tuples> {
        match self {
            Self::Positive(table) => vec![&table.tuples],
            Self::Override(_, default) => default.iter().flat_map(Self::positives).collect(),
        }
    }

    /// Returns the term and all the terms that are nested in it, each before its own default.
    pub(crate) fn flattened(&self) -> Vec<&Self> {
        match self {
            Self::Positive(_) => vec![self],
            Self::Override(_, default) => [self].into_iter().chain(default.iter().flat_map(Self::flattened)).collect(),
        }
    }

    /// Resets the given weight columns to one, here and in every nested table.
    pub(crate) fn reset_weights(&mut self, columns: &[usize]) {
        match self {
            Self::Positive(table) => table.weights.reset(columns),
            Self::Override(table, default) => {
                table.weights.reset(columns);
                default.iter_mut().for_each(|term| term.reset_weights(columns));
            }
        }
    }

    /// Merges repeated rows, here and in every nested table.
    pub(crate) fn merged(self, exec: &ExecContext) -> Result<Self> {
        self.map_tables(&|table| table.merged(exec))
    }

    /// Applies `change` to the term's table and to every nested table.
    pub(crate) fn map_tables(self, change: &(dyn Fn(Table) -> Result<Table> + Sync)) -> Result<Self> {
        Ok(match self {
            Self::Positive(table) => Self::Positive(change(table)?),
            Self::Override(table, default) => {
                let default = default.into_iter().map(|term| term.map_tables(change)).collect::<Result<_>>()?;
                Self::Override(change(table)?, default)
            }
        })
    }
}

/// Returns terms with the same support as `terms`, but with no weights and no nesting: each is a positive table or a
/// plain negation.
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
