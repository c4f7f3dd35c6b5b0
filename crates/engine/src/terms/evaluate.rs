//! Computes the support and the weights of a product of terms at a batch of tuples, with one index probe for each
//! table.

use crate::columns::index::Index;
use crate::{ExecContext, NONE, Result, SelectionMask, Table, Term, Tuples, Var, Weights};

/// A product of terms, with an index on each of its tables.
pub struct Evaluator {
    factors: Vec<Factor>,
    /// The variables that it looks up.
    vars: Vec<Var>,
    ones: Weights,
}

/// One term, ready to be probed.
enum Factor {
    /// The term has these weights at every tuple that will be asked for.
    Constant(Weights),
    /// The term is looked up in a table. A tuple that the table lacks has the value of `default`, or has no support if
    /// there is no default.
    Lookup { index: Index, live: SelectionMask, weights: Weights, default: Option<Box<Evaluator>> },
}

impl Evaluator {
    /// Prepares `terms` to be evaluated at any tuples. `ones` holds the one of each of the query's semirings.
    pub fn new(terms: Vec<Term>, ones: &Weights, exec: &ExecContext) -> Result<Self> {
        Self::build(terms, ones, false, exec)
    }

    /// Prepares `terms` to be evaluated at tuples that are known to have support. That saves the probes that cannot
    /// change a weight.
    pub fn for_supported(terms: Vec<Term>, ones: &Weights, exec: &ExecContext) -> Result<Self> {
        Self::build(terms, ones, true, exec)
    }

    fn build(mut terms: Vec<Term>, ones: &Weights, supported: bool, exec: &ExecContext) -> Result<Self> {
        let (mut factors, mut vars) = (Vec::new(), Vec::new());
        if supported && ones.0.is_empty() {
            terms.clear();
        }
        while let Some(term) = terms.pop() {
            let (table, default) = match term {
                // A table that overrides none of the tuples can be replaced by its default.
                Term::Override(table, default)
                    if table.tuples.len == 0 || supported && matches!(table.live, SelectionMask::None) =>
                {
                    terms.extend(default);
                    continue;
                }
                // A tuple that has support in the term also has support in its default.
                Term::Override(table, default) => (table, Some(Box::new(Self::build(default, ones, supported, exec)?))),
                Term::Positive(table) => (table, None),
            };
            let Table { tuples, live, weights, .. } = table.merged(exec)?;
            factors.push(if supported && default.is_none() && weights.is_uniform() {
                Factor::Constant(weights)
            } else {
                vars.extend(tuples.vars());
                Factor::Lookup { index: Index::new(&tuples, exec)?, live, weights, default }
            });
        }
        Ok(Self { factors, vars, ones: ones.clone() })
    }

    /// Returns the variables that the tuples to be evaluated must have.
    pub fn vars(&self) -> &[Var] {
        &self.vars
    }

    /// Returns which of `tuples` have support, and their weights.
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
        let (index, own_live, weights, default) = match self {
            Self::Constant(weights) => return Ok((SelectionMask::All, weights.clone())),
            Self::Lookup { index, live, weights, default } => (index, live, weights, default),
        };
        // If the tuples far outnumber the codes, look each code up once and copy the results.
        if let Some(var) = index.array_var()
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
        let (default_live, default) = default.at(tuples, exec)?;
        let live = SelectionMask::tabulate(rows.len(), exec, |i| match rows[i] {
            NONE => default_live.get(i),
            row => own_live.get(row as usize),
        })?;
        match own_live {
            SelectionMask::None => Ok((live, default)),
            _ => Ok((live, weights.gather_or(rows, &default, exec)?)),
        }
    }
}
