//! The engine's entry point, which runs a plan on its terms and returns a lazy answer.
//!
//! A query is a union of [`Branch`]es, and most queries have only one. Each branch first runs its [`Step`]s, which sum
//! out the variables that are not in the output. The remaining, *free* variables are then enumerated or ranked. Last,
//! the weights of each output tuple are looked up in the terms that the steps left.

use std::sync::Arc;

use super::columns::source::{Pending, Source};
use super::linear::eliminate::Product;
use super::linear::union::union;
use super::loops::partial_sums::sum_onto;
use super::rank::ReducedBranch;
use super::terms::evaluate::Evaluator;
use super::{
    Enumeration, Error, ExecContext, Placement, Predicate, RankComparison, Ranking, Result, SelectionMask, Table, Term,
    Tuples, Var, WeightColumn, Weights,
};
use crate::parallel;
use crate::semiring::IntegerSum;

/// One step in summing out the variables that are not in the output.
pub enum Step {
    /// Sums out these variables, which must together be a leaf. It takes linear time.
    Eliminate(Vec<Var>),
    /// Enumerates the join of all the remaining terms, and sums it onto these variables. This is the fallback when no
    /// leaf is left.
    Loop(Enumeration, Vec<Var>),
    /// Resets these weight columns to one, and then joins the table. From here on, each tuple of the remaining
    /// variables counts once, with its weight in the table. This is how `count(DISTINCT x)` is computed.
    Recount(Vec<usize>, Table),
}

/// A join of positive and negated tables, together with the plan that evaluates it.
#[derive(Default)]
pub struct Branch {
    /// The tables.
    pub terms: Vec<Term>,
    /// The `<` and `<=` conditions between variables.
    pub comparisons: Vec<RankComparison>,
    /// Any other conditions. They are tested in a [`Step::Loop`] if there is one, and otherwise during the enumeration.
    pub predicates: Vec<Predicate>,
    /// The steps that sum out the variables that are not in the output.
    pub steps: Vec<Step>,
    /// If the query has a [`Ranking`], the leaves whose values it picks within each group, in the order of elimination.
    pub ranked: Vec<Vec<Var>>,
    /// How to enumerate the other free variables. Under a ranking, those are the grouping variables.
    pub enumeration: Enumeration,
}

/// One batch of an answer.
pub struct Rows {
    /// The tuples of the free variables.
    pub tuples: Tuples,
    /// The aggregates of each tuple.
    pub weights: Weights,
    /// The rows that have support, which is all of them except in [`Rows::empty_sum`].
    pub live: SelectionMask,
    /// If the query has a [`Ranking`], the place of each row in its group. Otherwise this is empty.
    pub placements: Vec<Placement>,
}

impl Rows {
    /// Returns the one row that an aggregate without GROUP BY gives for an empty input.
    pub fn empty_sum(ones: &Weights, exec: &ExecContext) -> Result<Self> {
        Ok(Self {
            tuples: Tuples::UNIT,
            weights: ones.masked(&SelectionMask::None, 1, exec)?,
            live: SelectionMask::None,
            placements: Vec::new(),
        })
    }
}

/// The lazy result of a query, which is the sum of its branches.
///
/// Each tuple that has support in any branch is returned once, with the sum of its weights in all the branches. Under a
/// [`Ranking`], only the picked rows are returned.
pub struct Answer {
    source: Box<dyn Source<(Tuples, Vec<Placement>)>>,
    /// The evaluator of each branch. It is empty if the query has no weights.
    evaluators: Arc<[Arc<Evaluator>]>,
    exec: ExecContext,
}

impl Answer {
    /// Does all the preprocessing of a query. `ones` holds the one of each of the query's semirings. Under a `ranking`,
    /// the branches must be disjoint.
    pub fn new(
        branches: Vec<Branch>,
        ones: &Weights,
        ranking: Option<Box<dyn Ranking>>,
        exec: &ExecContext,
    ) -> Result<Self> {
        // With several branches, an evaluator is also asked about tuples that only other branches have.
        let sees_other_tuples = branches.len() > 1 && (ranking.is_none() || !ones.0.is_empty());
        let reduce = |branch: Branch| -> Result<_> {
            let Branch { terms, comparisons, mut predicates, steps, ranked, enumeration } = branch;
            let product = Product { terms, comparisons, ones: ones.clone() };
            let product = run_steps(product, &mut predicates, steps, exec)?;
            let evaluator = if sees_other_tuples { Evaluator::new } else { Evaluator::for_supported };
            let evaluator = Arc::new(evaluator(product.terms.clone(), ones, exec)?);
            Ok((ReducedBranch { product, ranked, enumeration }, predicates, evaluator))
        };
        let branches = parallel::try_map(branches.into_iter(), reduce)?;

        let evaluators = if ones.0.is_empty() {
            Arc::default()
        } else {
            branches.iter().map(|(.., evaluator)| Arc::clone(evaluator)).collect()
        };
        let source = match ranking {
            Some(ranking) => ranking.pick(branches.into_iter().map(|(branch, ..)| branch).collect(), None, exec)?,
            None => {
                let enumerate = |(branch, predicates, evaluator): (ReducedBranch, _, _)| -> Result<_> {
                    Ok((branch.enumeration.source(branch.product, predicates, exec)?, evaluator))
                };
                Box::new(WithoutPlacements(union(parallel::try_map(branches.into_iter(), enumerate)?, exec)?))
            }
        };
        Ok(Self { source, evaluators, exec: exec.clone() })
    }

    /// Starts the next batch, or returns `None` after the last one.
    ///
    /// This call does only the part of the work that must be sequential. Calling the returned function finishes the
    /// batch, and several batches may be finished in parallel.
    pub fn next_batch(&mut self) -> Result<Option<Pending<Rows>>> {
        let Some(pending) = self.source.next()? else { return Ok(None) };
        let (evaluators, exec) = (Arc::clone(&self.evaluators), self.exec.clone());
        Ok(Some(Box::new(move || {
            let (tuples, placements) = pending()?;
            let mut total: Option<Weights> = None;
            for branch in evaluators.iter() {
                let (live, weights) = branch.at(&tuples, &exec)?;
                let weights = weights.masked(&live, tuples.len, &exec)?;
                total = Some(match total {
                    Some(total) => total.add(&weights, tuples.len, &exec)?,
                    None => weights,
                });
            }
            Ok(Rows { tuples, weights: total.unwrap_or_default(), live: SelectionMask::All, placements })
        })))
    }
}

/// Gives a plain enumeration the same type as the output of a ranking.
struct WithoutPlacements(Box<dyn Source>);

impl Source<(Tuples, Vec<Placement>)> for WithoutPlacements {
    fn next(&mut self) -> Result<Option<Pending<(Tuples, Vec<Placement>)>>> {
        Ok(self.0.next()?.map(|pending| Box::new(|| Ok((pending()?, Vec::new()))) as Pending<_>))
    }
}

/// Counts the tuples that a branch would enumerate, in linear time and without enumerating them.
pub struct RowCounter {
    product: Product,
    leaves: Vec<Vec<Var>>,
}

impl RowCounter {
    /// Returns a counter for `branch`, or `None` unless it enumerates all its variables as leaves and tests no
    /// condition on the output.
    pub fn of(branch: &Branch) -> Option<Self> {
        let Enumeration { leaves, tested } = &branch.enumeration;
        let mut vars = branch.terms.iter().flat_map(|term| term.table().tuples.vars());
        let has_only_leaves = vars.all(|var| leaves.iter().any(|leaf| leaf.contains(&var)));
        if !has_only_leaves || !tested.is_empty() || !branch.predicates.is_empty() {
            return None;
        }
        let product =
            Product { terms: branch.terms.clone(), comparisons: branch.comparisons.clone(), ones: Weights::default() };
        Some(Self { product, leaves: leaves.clone() })
    }

    /// Returns the number of distinct tuples.
    pub fn count(self, exec: &ExecContext) -> Result<u128> {
        let product = self.product.with_unit_weights(WeightColumn::ones(&IntegerSum::<i128>::NEW), exec)?;
        let steps = self.leaves.into_iter().map(Step::Eliminate).collect();
        let product = run_steps(product, &mut Vec::new(), steps, exec)?;
        let (live, total) = Evaluator::new(product.terms, &product.ones, exec)?.at(&Tuples::UNIT, exec)?;
        Ok(if live.get(0) { *total.0[0].values::<IntegerSum<i128>>()?.get(0) as u128 } else { 0 })
    }
}

/// Runs `steps` on `product`. A [`Step::Loop`] tests the `predicates` and takes them out of the vector.
fn run_steps(
    mut product: Product,
    predicates: &mut Vec<Predicate>,
    steps: Vec<Step>,
    exec: &ExecContext,
) -> Result<Product> {
    for step in steps {
        product = simplified(product, exec)?;
        match step {
            Step::Eliminate(vars) => product.sum_out(&vars, exec)?,
            Step::Loop(enumeration, kept) => {
                product = sum_by_enumerating(product, std::mem::take(predicates), &enumeration, &kept, exec)?
            }
            Step::Recount(columns, table) => {
                product = merged(product, exec)?;
                product.terms.iter_mut().for_each(|term| term.reset_weights(&columns));
                product.terms.push(Term::Positive(table));
            }
        }
    }
    merged(simplified(product, exec)?, exec)
}

/// Merges the repeated rows of every table.
fn merged(product: Product, exec: &ExecContext) -> Result<Product> {
    Ok(Product { terms: parallel::try_map(product.terms.into_iter(), |term| term.merged(exec))?, ..product })
}

/// Drops what cannot affect the result: empty overriding tables, and in a query without weights, the live rows of
/// overriding tables.
fn simplified(product: Product, exec: &ExecContext) -> Result<Product> {
    if product.ones.0.is_empty() {
        return product.support(exec);
    }
    let unwrapped = |term| match term {
        Term::Override(table, default) if table.tuples.len == 0 => default,
        term => vec![term],
    };
    Ok(Product { terms: product.terms.into_iter().flat_map(unwrapped).collect(), ..product })
}

/// Runs a [`Step::Loop`], which leaves one positive table over the variables `kept`.
fn sum_by_enumerating(
    product: Product,
    predicates: Vec<Predicate>,
    enumeration: &Enumeration,
    kept: &[Var],
    exec: &ExecContext,
) -> Result<Product> {
    let product = merged(product, exec)?;
    let empty_column = |&var: &Var| {
        let column = product.terms.iter().find_map(|term| term.table().tuples.column(var).ok());
        Ok(column.ok_or(Error::Internal("a free variable is in no table"))?.with_codes(exec.adopt(Vec::new())?))
    };
    let columns = kept.iter().map(empty_column).collect::<Result<_>>()?;
    let empty = Table::bag(Tuples { columns, len: 0 }, product.ones.clone());

    let morsels = enumeration.morsels(product.clone(), predicates, exec)?;
    let sums = sum_onto(&empty, morsels, &Evaluator::for_supported(product.terms, &product.ones, exec)?, exec)?;
    Ok(Product { terms: vec![Term::Positive(sums)], comparisons: Vec::new(), ones: product.ones })
}
