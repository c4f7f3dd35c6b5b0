//! Joins the tables of one bag, and sums the join onto some of its variables.
//!
//! **Idea.** First each term is multiplied into a positive table that has all its variables, if there is one. Two
//! tables that are then left are a [product of sparse matrices](super::sparse_product). Any more take the nested loop.
//!
//! **Invariant.** The tables outside the bag filter it by their projections, so it is never larger than its bound.
//!
//! **Cost.** That bound, up to a logarithm.

use std::cmp::Reverse;

use itertools::Itertools;

use super::bounds::Bounds;
use super::sparse_product::multiply;
use crate::linear::eliminate::Product;
use crate::linear::refactor::multiplied;
use crate::loops::nested_loop::JoinInputs;
use crate::loops::order::variable_order;
use crate::loops::partial_sums::PartialSums;
use crate::terms::evaluate::Evaluator;
use crate::terms::term::support;
use crate::{ExecContext, Hypergraph, Predicate, Result, Table, Term, Tuples, Var, VarSet, Weights, parallel};

/// The order that estimates suggest for the nested loop is taken unless its bound is this many times the least.
const ORDER_SLACK: f64 = 256.0;

/// Removes from `product` what mentions the variables `summed`, and the positive tables that lie within `vars`. Returns
/// them as a product over `vars`, which is filtered by the tables that stay.
pub fn take_bag(product: &mut Product, vars: &VarSet, summed: &VarSet, exec: &ExecContext) -> Result<Product> {
    let summed = summed.iter().copied().collect_vec();
    let is_within = |table: &Table| table.tuples.columns.iter().all(|column| vars.contains(&column.var));
    let is_own = |term: &mut Term| term.mentions(&summed) || matches!(term, Term::Positive(table) if is_within(table));
    let mut terms = product.terms.extract_if(.., is_own).collect_vec();
    let comparisons = product.comparisons.extract_if(.., |comparison| comparison.mentions(&summed)).collect();

    // A projection on one variable has been applied as a semi-join. It is needed only if nothing else binds that one.
    let mut bound: VarSet = terms.iter().flat_map(Term::positives).flat_map(Tuples::vars).collect();
    for other in product.terms.iter().flat_map(Term::positives).sorted_by_key(|tuples| tuples.len) {
        let shared = other.vars().into_iter().filter(|var| vars.contains(var)).collect_vec();
        if shared.len() > 1 || !shared.iter().all(|var| bound.contains(var)) {
            terms.push(Term::Positive(Table::set(other.select(&shared)?, product.ones.clone(), exec)?));
            bound.extend(shared);
        }
    }
    Ok(Product { terms, comparisons, ones: product.ones.clone() })
}

/// What to make of the join of a bag.
pub struct BagJoin<'a> {
    /// The variables onto which it is summed. The result has them in any order.
    pub kept: &'a [Var],
    /// The conditions that its rows must pass.
    pub predicates: &'a [Predicate],
    /// The join fails with [`TooManyRows`](crate::Error::TooManyRows) if its result is larger than this.
    pub max_rows: usize,
    pub bounds: &'a Bounds,
}

impl BagJoin<'_> {
    /// Returns the sums of `bag`.
    pub fn run(&self, bag: Product, exec: &ExecContext) -> Result<Table> {
        let sums = PartialSums::new(bag.empty_table(self.kept, exec)?, self.max_rows);
        let bag = absorbed(bag, exec)?;
        if bag.comparisons.is_empty() && self.predicates.is_empty() {
            match &bag.terms[..] {
                [Term::Positive(only)] => {
                    let kept = only.tuples.vars().into_iter().filter(|var| self.kept.contains(var)).collect_vec();
                    return only.clone().project(&kept, exec);
                }
                [Term::Positive(a), Term::Positive(b)] => {
                    return multiply(a.clone(), b.clone(), self.kept, self.max_rows, exec);
                }
                _ => {}
            }
        }
        match Hypergraph::of(&bag, &[]).with_some_comparisons(&bag.rows()) {
            Some(enumeration) => sums.of_enumeration(bag, self.predicates.to_vec(), &enumeration, exec),
            None => self.by_nested_loop(bag, sums, exec),
        }
    }

    /// The join returns the matching row of each positive table whose weights differ, so those need no lookup.
    fn by_nested_loop(&self, bag: Product, sums: PartialSums, exec: &ExecContext) -> Result<Table> {
        let Product { terms, comparisons, ones } = bag;
        let positives = terms.iter().flat_map(Term::positives).cloned().collect_vec();
        let order = self.bounds.checked_order(variable_order(&positives, exec)?, ORDER_SLACK);
        drop(positives);

        let sorted = |term| match term {
            Term::Positive(table) => {
                let vars = order.iter().copied().filter(|&var| table.tuples.has(var)).collect_vec();
                table.project(&vars, exec).map(Term::Positive)
            }
            other => other.merged(exec),
        };
        let is_weighted = |term: &Term| matches!(term, Term::Positive(table) if !table.weights.is_uniform() && !table.tuples.columns.is_empty());
        let (weighted, others): (Vec<_>, Vec<_>) =
            parallel::try_map(terms.into_iter(), sorted)?.into_iter().partition(is_weighted);

        let mut predicates = self.predicates.to_vec();
        predicates.extend(comparisons.into_iter().map(|comparison| comparison.into_predicate(exec)));
        let Some(inputs) = JoinInputs::of(support([&weighted[..], &others].concat(), exec)?, predicates, exec)? else {
            return sums.of_morsels(Vec::new(), &|_| Ok(Weights::default()), exec);
        };
        let mut join = inputs.in_order(&order, exec)?;
        let rows = (0..weighted.len()).map(|table| join.return_rows_of(table)).collect_vec();
        let others = Evaluator::for_supported(others, &ones, exec)?;
        join.return_only(&[self.kept, others.vars()].concat());

        let weights_of = |tuples: &Tuples| {
            let mut weights = others.at(tuples, exec)?.1;
            for (term, &row) in weighted.iter().zip(&rows) {
                let own = term.table().weights.gather(&tuples.column(row)?.codes, exec)?;
                weights = weights.multiply(&own, tuples.len, exec)?;
            }
            Ok(weights)
        };
        sums.of_morsels(join.into_morsels()?, &weights_of, exec)
    }
}

/// Multiplies each term and each comparison into the smallest positive table that has all its variables.
fn absorbed(product: Product, exec: &ExecContext) -> Result<Product> {
    let Product { mut terms, comparisons, ones } = product;
    let width = |term: &Term| term.table().tuples.columns.len();
    terms.sort_by_key(|term| (Reverse(width(term)), matches!(term, Term::Override(..)), term.table().tuples.len));

    let mut hosts: Vec<(Table, Vec<Term>, Vec<_>)> = Vec::new();
    let mut rest = Product { terms: Vec::new(), comparisons: Vec::new(), ones };
    let host_of = |hosts: &[(Table, _, _)], vars: &[Var]| {
        (0..hosts.len()).filter(|&i| hosts[i].0.tuples.has_all(vars)).min_by_key(|&i| hosts[i].0.tuples.len)
    };
    for term in terms {
        match (host_of(&hosts, &term.table().tuples.vars()), term) {
            (Some(host), term) => hosts[host].1.push(term),
            (None, Term::Positive(table)) => hosts.push((table, Vec::new(), Vec::new())),
            (None, term) => rest.terms.push(term),
        }
    }
    for comparison in comparisons {
        match host_of(&hosts, &comparison.vars()) {
            Some(host) => hosts[host].2.push(comparison),
            None => rest.comparisons.push(comparison),
        }
    }

    let tables = parallel::try_map(hosts.into_iter(), |(table, terms, comparisons)| {
        let mut table = multiplied(table, terms, &rest.ones, exec)?;
        for comparison in comparisons {
            table.live = table.live.and(comparison.holds(&table.tuples, exec)?, exec)?;
        }
        table.without_dead(exec).map(Term::Positive)
    })?;
    rest.terms.extend(tables);
    Ok(rest)
}
