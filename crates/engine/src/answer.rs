//! The engine's entry point, which runs a plan on its terms and returns a lazy answer.
//!
//! A query is a union of [`Branch`]es, and most queries have only one. Each branch first runs its [`Step`]s, which sum
//! out the variables that are not in the output. The remaining, *free* variables are then enumerated or ranked. Last,
//! the weights of each output tuple are looked up in the terms that the steps left.

use std::mem::take;
use std::sync::Arc;

use super::columns::source::{Pending, Source};
use super::linear::eliminate::Product;
use super::linear::union::union;
use super::listing::listing;
use super::loops::partial_sums::PartialSums;
use super::rank::ReducedBranch;
use super::terms::evaluate::Evaluator;
use super::width::{Groups, sum_by_bags, with_stored_bags};
use super::{
    Enumeration, ExecContext, MAX_ROWS, Placements, Predicate, RankComparison, Ranking, Result, Runs, SelectionMask,
    Table, Term, Tuples, Var, VarSet, WeightColumn, Weights,
};
use crate::parallel;
use crate::semiring::IntegerSum;

/// One step in summing out the variables that are not in the output.
pub enum Step {
    /// Sums out these variables, which must together be a leaf. It takes linear time.
    Eliminate(Vec<Var>),
    /// Sums out all but these variables, one bag at a time. This is the fallback when no leaf is left, and its time
    /// depends on the query's [width](crate::width).
    Bags(Vec<Var>),
    /// Gives the same result as [`Step::Bags`], by enumerating the join of all the remaining terms.
    Loop(Vec<Var>),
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
    /// Any other conditions. They are tested in a [`Step::Bags`] or a [`Step::Loop`] if there is one, and otherwise
    /// during the enumeration.
    pub predicates: Vec<Predicate>,
    /// The steps that sum out the variables that are not in the output.
    pub steps: Vec<Step>,
    /// If the query has a [`Ranking`], the leaves whose values it picks within each group, in the order of elimination.
    pub ranked: Vec<Vec<Var>>,
    /// How to enumerate the other free variables. Under a ranking, those are the grouping variables.
    pub enumeration: Enumeration,
    /// The grouping variables of a top-k whose other variables are not all leaves. The engine then stores the join of
    /// each bag, and finds `ranked` and `enumeration` itself.
    pub ranked_by_bags: Option<VarSet>,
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
    pub placements: Arc<Placements>,
    /// In an answer [in runs](Answer::in_runs), this may hold the tuples. `tuples` then has only their number.
    pub runs: Option<Runs>,
}

impl Rows {
    /// Returns a batch of `tuples` that has no weights.
    pub(crate) fn of(tuples: Tuples) -> Self {
        Self { tuples, weights: Weights::default(), live: SelectionMask::All, placements: Arc::default(), runs: None }
    }

    /// Returns the one row that an aggregate without GROUP BY gives for an empty input.
    pub fn empty_sum(ones: &Weights, exec: &ExecContext) -> Result<Self> {
        let weights = ones.masked(&SelectionMask::None, 1, exec)?;
        Ok(Self { weights, live: SelectionMask::None, ..Self::of(Tuples::UNIT) })
    }
}

/// The lazy result of a query, which is the sum of its branches.
///
/// Each tuple that has support in any branch is returned once, with the sum of its weights in all the branches. Under a
/// [`Ranking`], only the picked rows are returned.
pub struct Answer(Box<dyn Source<Rows>>);

impl Answer {
    /// Does all the preprocessing of a query. `ones` holds the one of each of the query's semirings. Under a `ranking`,
    /// the branches must be disjoint.
    pub fn new(
        mut branches: Vec<Branch>,
        ones: &Weights,
        ranking: Option<Box<dyn Ranking>>,
        exec: &ExecContext,
    ) -> Result<Self> {
        // The last bag is the answer itself, so its tuples need not be enumerated nor its weights looked up.
        if let ([only], None) = (&mut branches[..], &ranking)
            && let Some(Step::Bags(kept)) = only.steps.pop_if(|step| matches!(step, Step::Bags(_)))
        {
            let Branch { terms, comparisons, mut predicates, steps, .. } = take(only);
            let product = run_steps(Product { terms, comparisons, ones: ones.clone() }, &mut predicates, steps, exec)?;
            return Ok(Self(Box::new(Groups::new(product, predicates, kept, exec)?)));
        }

        // With several branches, an evaluator is also asked about tuples that only other branches have.
        let sees_other_tuples = branches.len() > 1 && (ranking.is_none() || !ones.0.is_empty());
        let reduce = |branch: Branch| -> Result<_> {
            let Branch { terms, comparisons, mut predicates, steps, ranked, enumeration, ranked_by_bags } = branch;
            let product = Product { terms, comparisons, ones: ones.clone() };
            let product = run_steps(product, &mut predicates, steps, exec)?.merged(exec)?;
            let evaluator = if sees_other_tuples { Evaluator::new } else { Evaluator::for_supported };
            let evaluator = Arc::new(evaluator(product.terms.clone(), ones, exec)?);
            Ok((ReducedBranch { product, ranked, enumeration }, predicates, ranked_by_bags, evaluator))
        };
        let branches = parallel::try_map(branches.into_iter(), reduce)?;

        let evaluators = if ones.0.is_empty() {
            Arc::default()
        } else {
            branches.iter().map(|(.., evaluator)| Arc::clone(evaluator)).collect()
        };
        let source = match ranking {
            Some(ranking) => {
                let mut acyclic = Vec::new();
                for (branch, _, ranked_by_bags, _) in branches {
                    match ranked_by_bags {
                        Some(groups) => acyclic.extend(with_stored_bags(branch.product, &groups, exec)?),
                        None => acyclic.push(branch),
                    }
                }
                ranking.pick(acyclic, None, exec)?
            }
            None => {
                let enumerate = |(branch, predicates, _, evaluator): (ReducedBranch, _, _, _)| -> Result<_> {
                    Ok((branch.enumeration.source(branch.product, predicates, exec)?, evaluator))
                };
                Box::new(WithoutPlacements(union(parallel::try_map(branches.into_iter(), enumerate)?, exec)?))
            }
        };
        Ok(Self(Box::new(Evaluated { source, evaluators, exec: exec.clone() })))
    }

    /// Works like [`new`](Self::new) for a query with no weights and no ranking, but its batches may be [`Runs`], and may
    /// be empty.
    pub fn in_runs(mut branches: Vec<Branch>, exec: &ExecContext) -> Result<Self> {
        let ones = Weights::default();
        match &mut branches[..] {
            [only] if only.steps.is_empty() => {
                let Branch { terms, comparisons, predicates, enumeration, .. } = take(only);
                let laid_out = enumeration.lay_out(Product { terms, comparisons, ones }, predicates, exec)?;
                listing(laid_out, exec).map(Self)
            }
            _ => Self::new(branches, &ones, None, exec),
        }
    }

    /// Starts the next batch, or returns `None` after the last one.
    ///
    /// This call does only the part of the work that must be sequential. Calling the returned function finishes the
    /// batch, and several batches may be finished in parallel.
    pub fn next_batch(&mut self) -> Result<Option<Pending<Rows>>> {
        self.0.next()
    }
}

/// The tuples of a source, with their weights in all the branches.
struct Evaluated {
    source: Box<dyn Source<(Tuples, Placements)>>,
    /// The evaluator of each branch. It is empty if the query has no weights.
    evaluators: Arc<[Arc<Evaluator>]>,
    exec: ExecContext,
}

impl Source<Rows> for Evaluated {
    fn next(&mut self) -> Result<Option<Pending<Rows>>> {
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
            Ok(Rows { weights: total.unwrap_or_default(), placements: Arc::new(placements), ..Rows::of(tuples) })
        })))
    }
}

/// Gives a plain enumeration the same type as the output of a ranking.
struct WithoutPlacements(Box<dyn Source>);

impl Source<(Tuples, Placements)> for WithoutPlacements {
    fn next(&mut self) -> Result<Option<Pending<(Tuples, Placements)>>> {
        Ok(self.0.next()?.map(|pending| Box::new(|| Ok((pending()?, Placements::default()))) as Pending<_>))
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

/// Runs `steps` on `product`. A step that joins all the terms tests the `predicates`, and takes them out of the vector.
fn run_steps(
    mut product: Product,
    predicates: &mut Vec<Predicate>,
    steps: Vec<Step>,
    exec: &ExecContext,
) -> Result<Product> {
    for step in steps {
        product = product.simplified(exec)?;
        let ones = product.ones.clone();
        let only = |sums| Product { terms: vec![Term::Positive(sums)], comparisons: Vec::new(), ones };
        match step {
            Step::Eliminate(vars) => product.sum_out(&vars, exec)?,
            Step::Bags(kept) => product = only(sum_by_bags(product, &take(predicates), &kept, exec)?),
            Step::Loop(kept) => {
                let sums = PartialSums::new(product.empty_table(&kept, exec)?, MAX_ROWS);
                product = only(sums.of_enumeration(product, take(predicates), &Enumeration::default(), exec)?)
            }
            Step::Recount(columns, table) => {
                product = product.merged(exec)?;
                product.terms.iter_mut().for_each(|term| term.reset_weights(&columns));
                product.terms.push(Term::Positive(table));
            }
        }
    }
    product.simplified(exec)
}
