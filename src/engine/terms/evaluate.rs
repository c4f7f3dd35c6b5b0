//! The support and weights of an expression at a batch of tuples: one probe for each table.

use crate::engine::columns::index::Index;
use crate::engine::{Live, Meter, NONE, Result, Table, Term, Tuples, Weights};

pub struct Evaluator {
    factors: Vec<Factor>,
    ones: Weights,
}

enum Factor {
    Constant(Weights),
    Lookup { index: Index, live: Live, weights: Weights, default: Option<Evaluator> },
}

impl Evaluator {
    pub fn new(terms: Vec<Term>, ones: &Weights, meter: &Meter) -> Result<Self> {
        Self::build(terms, ones, false, meter)
    }

    /// For tuples known to have support, which spares the probes that cannot change a weight.
    pub fn for_supported(terms: Vec<Term>, ones: &Weights, meter: &Meter) -> Result<Self> {
        Self::build(terms, ones, true, meter)
    }

    fn build(mut terms: Vec<Term>, ones: &Weights, supported: bool, meter: &Meter) -> Result<Self> {
        let mut factors = Vec::new();
        if supported && ones.0.is_empty() {
            terms.clear();
        }
        while let Some(term) = terms.pop() {
            let (table, default) = match term {
                Term::Override(table, default)
                    if table.tuples.len == 0 || supported && matches!(table.live, Live::None) =>
                {
                    terms.extend(default);
                    continue;
                }
                // A tuple with support has it in the default too.
                Term::Override(table, default) => (table, Some(Self::build(default, ones, supported, meter)?)),
                Term::Positive(table) => (table, None),
            };
            let Table { tuples, live, weights, .. } = table.merged(meter)?;
            factors.push(if supported && default.is_none() && weights.is_uniform() {
                Factor::Constant(weights)
            } else {
                Factor::Lookup { index: Index::new(&tuples, meter)?, live, weights, default }
            });
        }
        Ok(Self { factors, ones: ones.clone() })
    }

    pub fn at(&self, tuples: &Tuples, meter: &Meter) -> Result<(Live, Weights)> {
        let (mut live, mut weights) = (Live::All, self.ones.clone());
        for factor in &self.factors {
            let (factor_live, factor_weights) = factor.at(tuples, meter)?;
            live = live.and(factor_live, meter)?;
            weights = weights.multiply(&factor_weights, tuples.len, meter)?;
        }
        Ok((live, weights))
    }
}

impl Factor {
    fn at(&self, tuples: &Tuples, meter: &Meter) -> Result<(Live, Weights)> {
        let (index, listed, weights, default) = match self {
            Self::Constant(weights) => return Ok((Live::All, weights.clone())),
            Self::Lookup { index, live, weights, default } => (index, live, weights, default),
        };
        // Where codes repeat, each is looked up once.
        if let Some(var) = index.gathered_var()
            && let column = tuples.column(var)?
            && 2 * column.domain < tuples.len
        {
            let (live, weights) = self.at(&Tuples::every_code(var, column.domain, meter)?, meter)?;
            return Ok((live.gather(&column.codes, meter)?, weights.gather(&column.codes, meter)?));
        }
        let rows = index.find(tuples, meter)?;
        let rows = &rows[..];
        let Some(default) = default else {
            return Ok((Live::found(rows, meter)?, weights.gather(rows, meter)?));
        };
        let (unlisted, default) = default.at(tuples, meter)?;
        let live = Live::tabulate(rows.len(), meter, |i| match rows[i] {
            NONE => unlisted.get(i),
            row => listed.get(row as usize),
        })?;
        match listed {
            Live::None => Ok((live, default)),
            _ => Ok((live, weights.gather_or(rows, &default, meter)?)),
        }
    }
}
