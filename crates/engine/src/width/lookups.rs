//! Sums a join in one pass, if the data shows that its largest table determines all its other variables.
//!
//! **Idea.** That is so when a fact table is joined with other tables on their keys, even if the output is not
//! free-connex or the joins form a cycle. Each further variable is then an array lookup. So the largest table is
//! widened to a whole row of the join, and all the other terms are evaluated at that row.
//!
//! ```text
//! sales(c, p) · customers(c, region) · products(p, category)    by (region, category)
//! ```
//!
//! **Cost.** Linear in the rows. Only a morsel of the wide table exists at a time.

use itertools::Itertools;

use crate::linear::eliminate::Product;
use crate::loops::functional_dependency::FunctionalDependency;
use crate::terms::evaluate::Evaluator;
use crate::{ExecContext, MORSEL, Predicate, Result, Table, Term, Tuples, Var, parallel};

/// Returns what [`sum_by_bags`](super::sum_by_bags) does, or `None` unless lookups are enough.
pub fn sum_by_lookups(
    product: &Product,
    predicates: &[Predicate],
    kept: &[Var],
    exec: &ExecContext,
) -> Result<Option<Table>> {
    let mut others = product.terms.clone();
    let size = |term: &&Term| if let Term::Positive(table) = term { Some(table.tuples.len) } else { None };
    let Some(Term::Positive(facts)) = others.iter().position_max_by_key(size).map(|largest| others.remove(largest))
    else {
        return Ok(None);
    };
    let positives = others.iter().flat_map(Term::positives).cloned().collect_vec();
    let Some(added) = reachable(&facts.tuples, &positives) else { return Ok(None) };
    let Some(functions) = FunctionalDependency::new(facts.tuples.vars(), &added, &positives, exec)? else {
        return Ok(None);
    };

    let others = parallel::try_map(others.into_iter(), |term| by_key_alone(term, &facts.tuples, &added, exec))?;
    let evaluator = Evaluator::new(others, &product.ones, exec)?;
    let comparisons = product.comparisons.iter().map(|comparison| comparison.clone().into_predicate(exec));
    let conditions = comparisons.chain(predicates.iter().cloned()).collect_vec();
    let sum = |rows: std::ops::Range<usize>| {
        let rows = Vec::from_iter(rows.start as u32..rows.end as u32);
        let mut wide = functions.widen(facts.gather(&rows, exec)?)?;
        let (live, weights) = evaluator.at(&wide.tuples, exec)?;
        wide.weights = wide.weights.multiply(&weights, wide.tuples.len, exec)?;
        wide = wide.filter(&live, exec)?;
        for condition in &conditions {
            if wide.tuples.len > 0 {
                let passes = (condition.passes)(&wide.tuples)?;
                wide = wide.filter(&passes, exec)?;
            }
        }
        wide.project(kept, exec)
    };
    let mut sums = parallel::try_map(parallel::ranges(facts.tuples.len, 2 * MORSEL), sum)?;
    sums.push(product.empty_table(kept, exec)?);
    let all = Table::concat(&std::mem::take(&mut sums), exec)?;
    all.project(kept, exec).map(Some)
}

/// Reduces a table such as `customers(c, region)` to its unique key `c`, if the lookups have added its other variables.
/// Probing it by `c` alone then gives the same weights, often without reading an index. Any other term stays as it is.
fn by_key_alone(term: Term, facts: &Tuples, added: &[Var], exec: &ExecContext) -> Result<Term> {
    let Term::Positive(table) = &term else { return Ok(term) };
    let mut vars = facts.vars().into_iter().chain(added.iter().copied()).filter(|&var| table.tuples.has(var));
    let Some(key) = vars.next() else { return Ok(term) };
    // Sorting a table is repaid only by many more probes than it has rows.
    if vars.any(|var| facts.has(var)) || 4 * table.tuples.len > facts.len {
        return Ok(term);
    }
    let by_key = table.clone().project(&[key], exec)?;
    Ok(if by_key.tuples.len == table.tuples.len { Term::Positive(by_key) } else { term })
}

/// Returns the variables of `positives` that `start` lacks, each after one with which it shares a table. Returns `None`
/// if some cannot be reached so.
fn reachable(start: &Tuples, positives: &[Tuples]) -> Option<Vec<Var>> {
    let (mut known, mut waiting) =
        (start.vars(), positives.iter().filter(|tuples| !tuples.columns.is_empty()).collect_vec());
    while !waiting.is_empty() {
        let next = waiting.remove(waiting.iter().position(|tuples| known.iter().any(|&var| tuples.has(var)))?);
        known.extend(next.vars_except(&known));
    }
    Some(known.split_off(start.columns.len()))
}
