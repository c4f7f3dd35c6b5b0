//! Rewrites the terms of a leaf into one chain (the paper's section 5.1).
//!
//! **Idea.** Among the terms that mention the leaf `v`, the widest has all the variables of the others. Multiply the
//! values of the others into the weights of its rows. If the widest term is positive, the others are now redundant. If
//! it is `N ⊢ E`, they move into `E`, and the same is done there. That leaves `v` in one chain,
//! `N_k ⊢ μ_k · (… N_1 ⊢ μ_1 · U)`, in which no `μ` mentions `v`.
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

/// Removes the terms that mention any of `vars` from `terms`. Returns them as a pivot, which may have dead rows, and
/// the layers above it, widest first.
pub fn refactor(
    terms: &mut Vec<Term>,
    vars: &[Var],
    ones: &Weights,
    exec: &ExecContext,
) -> Result<(Table, Vec<Layer>)> {
    let mut rest: Vec<Term> = terms.extract_if(.., |term| term.mentions(vars)).collect();
    let mut layers = Vec::new();
    loop {
        // Among equally wide tables, prefer one whose rows may repeat: the chosen table is not probed, so it need not
        // be merged first.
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
                // Overrides with equally many variables have the same variables, and share one layer.
                let same_width = rest.extract_if(.., |term| {
                    matches!(term, Term::Override(other, _) if other.tuples.columns.len() == table.tuples.columns.len())
                });
                let same_width = same_width.collect();
                let (mut table, mut default) = united((table, default), same_width, ones, exec)?;

                // The weights of dead rows are never read, so a plain negation needs no multiplying.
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

/// Combines overrides on the same variables, so that they make one level of a chain: `(N ⊢ E) · (N′ ⊢ E′)` becomes
/// `N ∪ N′ ⊢ E · E′`. Returns the new table and its default.
pub fn united(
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

/// Multiplies each row of `table` by the value of `terms` at that row's tuple.
pub fn multiplied(table: Table, mut terms: Vec<Term>, ones: &Weights, exec: &ExecContext) -> Result<Table> {
    // A weight that will be multiplied by zero need not be fetched.
    terms.iter_mut().for_each(|term| term.reset_weights(&table.weights.zero_columns()));
    let (live, weights) = Evaluator::new(terms, ones, exec)?.at(&table.tuples, exec)?;
    let weights = table.weights.multiply(&weights, table.tuples.len, exec)?;
    Ok(Table { live: table.live.and(live, exec)?, weights, ..table })
}
