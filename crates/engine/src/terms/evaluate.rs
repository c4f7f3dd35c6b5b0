//! The support and weights of an expression at a batch of tuples: one probe for each table.

use crate::columns::index::Index;
use crate::{ExecContext, NONE, Result, SelectionMask, Table, Term, Tuples, Weights};

pub struct Evaluator {
    factors: Vec<Factor>,
    ones: Weights,
}

enum Factor {
    Constant(Weights),
    FunctionalDependency { index: Index, live: SelectionMask, weights: Weights, default: Option<Evaluator> },
}

impl Evaluator {
    pub fn new(terms: Vec<Term>, ones: &Weights, exec: &ExecContext) -> Result<Self> {
        Self::build(terms, ones, false, exec)
    }

    /// For tuples known to have support, which spares the probes that cannot change a weight.
    pub fn for_supported(terms: Vec<Term>, ones: &Weights, exec: &ExecContext) -> Result<Self> {
        Self::build(terms, ones, true, exec)
    }

    fn build(mut terms: Vec<Term>, ones: &Weights, supported: bool, exec: &ExecContext) -> Result<Self> {
        let mut factors = Vec::new();
        if supported && ones.0.is_empty() {
            terms.clear();
        }
        while let Some(term) = terms.pop() {
            let (table, default) = match term {
                Term::Override(table, default)
                    if table.tuples.len == 0 || supported && matches!(table.live, SelectionMask::None) =>
                {
                    terms.extend(default);
                    continue;
                }
                // A tuple with support has it in the default too.
                Term::Override(table, default) => (table, Some(Self::build(default, ones, supported, exec)?)),
                Term::Positive(table) => (table, None),
            };
            let Table { tuples, live, weights, .. } = table.merged(exec)?;
            factors.push(if supported && default.is_none() && weights.is_uniform() {
                Factor::Constant(weights)
            } else {
                Factor::FunctionalDependency { index: Index::new(&tuples, exec)?, live, weights, default }
            });
        }
        Ok(Self { factors, ones: ones.clone() })
    }

    pub fn at(&self, tuples: &Tuples, exec: &ExecContext) -> Result<(SelectionMask, Weights)> {
        let (mut live, mut weights) = (SelectionMask::All, self.ones.clone());
        for factor in &self.factors {
            let (factor_live, factor_weights) = factor.at(tuples, exec)?;
            live = live.and(factor_live, exec)?;
            weights = weights.multiply(&factor_weights, tuples.len, exec)?;
        }
        Ok((live, weights))
    }
}

impl Factor {
    fn at(&self, tuples: &Tuples, exec: &ExecContext) -> Result<(SelectionMask, Weights)> {
        let (index, listed, weights, default) = match self {
            Self::Constant(weights) => return Ok((SelectionMask::All, weights.clone())),
            Self::FunctionalDependency { index, live, weights, default } => (index, live, weights, default),
        };
        // Where codes repeat, each is looked up once.
        if let Some(var) = index.gathered_var()
            && let column = tuples.column(var)?
            && 2 * column.domain < tuples.len
        {
            let (live, weights) = self.at(&Tuples::every_code(var, column.domain, exec)?, exec)?;
            return Ok((live.gather(&column.codes, exec)?, weights.gather(&column.codes, exec)?));
        }
        let rows = index.find(tuples, exec)?;
        let rows = &rows[..];
        let Some(default) = default else {
            return Ok((SelectionMask::found(rows, exec)?, weights.gather(rows, exec)?));
        };
        let (unlisted, default) = default.at(tuples, exec)?;
        let live = SelectionMask::tabulate(rows.len(), exec, |i| match rows[i] {
            NONE => unlisted.get(i),
            row => listed.get(row as usize),
        })?;
        match listed {
            SelectionMask::None => Ok((live, default)),
            _ => Ok((live, weights.gather_or(rows, &default, exec)?)),
        }
    }
}
