//! Summing out a signed leaf (the paper's section 5.3).
//!
//! **Idea.** Once the terms that mention `v` are [one chain](super::refactor), summing `v` out keeps the chain's
//! shape: each table becomes one over its other variables, with the total of each key that it lists.
//!
//! ```text
//! ⊕[v] bought(c, v) ⊢ U(v)    becomes    bought′(c) ⊢ U′()
//!     where  U′ is the total of U,  and  bought′(c) is the total of what c has not bought
//! ```
//!
//! **Invariant.** No table outgrows the tables that it came from, and those of [`Term`] hold.
//!
//! **Cost.** Linear in the rows of the terms that mention `v`, times the length of the chain.

use super::chain::Chain;
use super::refactor::refactor;
use super::sum::Apart;
use crate::engine::{Live, Meter, Result, Table, Term, Tuples, Var, Weights};

/// Sums `vars` out of the product `terms`. A term with only some of them must fit inside the pivot.
pub fn sum_out(terms: &mut Vec<Term>, vars: &[Var], ones: &Weights, meter: &Meter) -> Result<()> {
    let (pivot, mut layers) = refactor(terms, vars, ones, meter)?;
    if layers.is_empty() {
        let keys = pivot.tuples.vars_except(vars);
        terms.push(Term::Positive(pivot.project_live(&keys, meter)?));
    } else {
        let apart = Apart::take(&mut layers[0].table, vars, meter)?;
        let chain = Chain::new(pivot, layers, vars, ones, meter)?;
        let mut totals = Weights::sum_chain(&chain, meter)?;
        apart.map_or(Ok(()), |apart| apart.add_to(&mut totals, &chain, meter))?;
        terms.push(summed(&chain, totals, meter)?);
    }
    Ok(())
}

/// Like [`sum_out`] on weightless terms, but keeps the layout from which `vars` can be listed.
pub fn lay_out(terms: &mut Vec<Term>, vars: &[Var], meter: &Meter) -> Result<Chain> {
    let ones = Weights::default();
    let (pivot, layers) = refactor(terms, vars, &ones, meter)?;
    let chain = Chain::new(pivot, layers, vars, &ones, meter)?;
    terms.push(summed(&chain, Vec::new(), meter)?);
    Ok(chain)
}

/// What is left of `chain`, given the `totals` at its pivot and at each level.
fn summed(chain: &Chain, totals: Vec<Weights>, meter: &Meter) -> Result<Term> {
    let mut totals = totals.into_iter();
    let mut table = |keys: &Tuples, live| Table {
        tuples: keys.clone(),
        live,
        weights: totals.next().unwrap_or_default(),
        distinct: true,
    };
    let mut term = Term::Positive(table(&chain.keys, Live::All));
    for level in &chain.levels {
        let live = Live::tabulate(level.keys.len, meter, |key| level.survivors[key] > 0)?;
        term = Term::Override(table(&level.keys, live), level.factors.iter().cloned().chain([term]).collect());
    }
    Ok(term)
}
