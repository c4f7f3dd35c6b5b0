//! Bringing the terms of a signed leaf into one chain (the paper's section 5.1).
//!
//! **Idea.** Of the terms that mention `v`, the widest contains all the others. Multiply their values into its listed
//! weights. If it is positive they are now gone; if it is `N ⊢ E` they move into `E`, and the same is done there.
//! That leaves `v` on one chain, `N_k ⊢ μ_k · (… N_1 ⊢ μ_1 · U)`, where no `μ` mentions it.
//!
//! ```text
//! price(v) · stock(v) · (deal(c, v) ⊢ 1)    becomes    deal′(c, v) ⊢ U(v)
//!     where  deal′ = deal · price · stock  at each row of deal,  and  U = price · stock
//! ```
//!
//! **Invariant.** The product keeps its value at every tuple, and no table gains a row.
//!
//! **Cost.** Linear in the rows of the terms that mention `v`, times the length of the chain.

use super::chain::Layer;
use crate::terms::evaluate::Evaluator;
use crate::{Error, ExecContext, Result, SelectionMask, Table, Term, Var, Weights};

/// Takes the terms that mention any of `vars` out of `terms`, as a pivot, which may have dead
/// rows, and its layers, widest first.
pub fn refactor(
    terms: &mut Vec<Term>,
    vars: &[Var],
    ones: &Weights,
    exec: &ExecContext,
) -> Result<(Table, Vec<Layer>)> {
    let mut rest: Vec<Term> = terms.extract_if(.., |term| term.mentions(vars)).collect();
    let mut layers = Vec::new();
    loop {
        // Among equally wide tables the one that may repeat rows goes on top, unmerged.
        let rank = |&i: &usize| {
            let table = rest[i].table();
            (table.tuples.columns.len(), matches!(rest[i], Term::Positive(_)), !table.distinct, table.tuples.len)
        };
        let widest = (0..rest.len()).max_by_key(rank).ok_or(Error::Internal("a leaf has no pivot"))?;
        match rest.remove(widest) {
            Term::Positive(table) => {
                return Ok((multiplied(table, rest, ones, exec)?, layers));
            }
            Term::Override(table, default) => {
                // Whatever is as wide has the same variables.
                let twins = rest.extract_if(.., |term| {
                    matches!(term, Term::Override(other, _) if other.tuples.columns.len() == table.tuples.columns.len())
                });
                let twins = twins.collect();
                let (mut table, mut default) = united((table, default), twins, ones, exec)?;
                if !matches!(table.live, SelectionMask::None) {
                    rest = rest.into_iter().map(|term| term.merged(exec)).collect::<Result<_>>()?;
                    table = multiplied(table, rest.clone(), ones, exec)?;
                }
                rest.extend(default.extract_if(.., |term| term.mentions(vars)));
                layers.push(Layer { table, factors: default });
            }
        }
    }
}

/// `(N ⊢ E) · (N′ ⊢ E′)` on the same variables as `N ∪ N′ ⊢ E · E′`, so that they make one level of a chain and not two.
fn united(
    first: (Table, Vec<Term>),
    mut all: Vec<Term>,
    ones: &Weights,
    exec: &ExecContext,
) -> Result<(Table, Vec<Term>)> {
    if all.is_empty() {
        return Ok(first);
    }
    let tuples = first.0.tuples.clone().chain(all.iter().map(|term| term.table().tuples.clone()).collect(), exec)?;
    all.push(Term::Override(first.0, first.1));
    let table = if all.iter().all(|term| matches!(term.table().live, SelectionMask::None)) {
        Table { live: SelectionMask::None, ..Table::bag(tuples, ones.clone()) }
    } else {
        multiplied(Table::set(tuples, ones.clone(), exec)?, all.clone(), ones, exec)?
    };
    let default = |term| if let Term::Override(_, default) = term { default } else { Vec::new() };
    Ok((table, all.into_iter().flat_map(default).collect()))
}

/// Each row of `table`, multiplied by the value of `terms` there.
fn multiplied(table: Table, mut terms: Vec<Term>, ones: &Weights, exec: &ExecContext) -> Result<Table> {
    // What is multiplied by zero need not be fetched.
    terms.iter_mut().for_each(|term| term.forget_weights(&table.weights.zero_columns()));
    let (live, weights) = Evaluator::new(terms, ones, exec)?.at(&table.tuples, exec)?;
    let weights = table.weights.multiply(&weights, table.tuples.len, exec)?;
    Ok(Table { live: table.live.and(live, exec)?, weights, ..table })
}
