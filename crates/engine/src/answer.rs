//! From terms and a schedule to a lazy answer.

use std::sync::Arc;

use super::columns::source::{Pending, Source};
use super::linear::eliminate::Product;
use super::linear::union::union;
use super::loops::pile::sum_onto;
use super::rank::Unranked;
use super::terms::evaluate::Evaluator;
use super::{
    Comparison, Enumeration, Error, ExecContext, Mark, Ranking, Result, SelectionMask, Table, Term, Test, Tuples, Var,
    WeightColumn, Weights,
};
use crate::parallel;
use crate::semiring::IntegerSum;

/// One move towards an expression over the free variables alone.
pub enum Step {
    /// Sums out these variables, which are a signed leaf together.
    Eliminate(Vec<Var>),
    /// Lists all that is left, and sums onto these variables.
    Loop(Enumeration, Vec<Var>),
    /// From here on these weight columns count tuples, each weighted by the table.
    Recount(Vec<usize>, Table),
}

/// A product of terms, and how to reduce and list it.
#[derive(Default)]
pub struct Branch {
    pub terms: Vec<Term>,
    pub comparisons: Vec<Comparison>,
    pub tests: Vec<Test>,
    pub steps: Vec<Step>,
    /// Under a ranking, the leaves among which it picks, in order of removal.
    pub ranked: Vec<Vec<Var>>,
    /// Of the other free variables.
    pub listing: Enumeration,
}

/// Tuples of the free variables, with their weights.
pub struct Rows {
    pub tuples: Tuples,
    pub weights: Weights,
    /// All of them, unless this is [`Rows::empty_sum`].
    pub live: SelectionMask,
    /// Under a ranking, one for each tuple.
    pub marks: Vec<Mark>,
}

impl Rows {
    /// The sum of no tuples, over no variables.
    pub fn empty_sum(ones: &Weights, exec: &ExecContext) -> Result<Self> {
        Ok(Self {
            tuples: Tuples::UNIT,
            weights: ones.masked(&SelectionMask::None, 1, exec)?,
            live: SelectionMask::None,
            marks: Vec::new(),
        })
    }
}

/// The sum of some branches. Each tuple with support in any of them comes once, or under a ranking those it picks.
pub struct Answer {
    source: Box<dyn Source<(Tuples, Vec<Mark>)>>,
    /// Of each branch, if there are weights.
    evaluators: Arc<[Arc<Evaluator>]>,
    exec: ExecContext,
}

impl Answer {
    /// Does all the preprocessing. `ones` holds the one of each of the query's semirings.
    pub fn new(
        branches: Vec<Branch>,
        ones: &Weights,
        ranking: Option<Box<dyn Ranking>>,
        exec: &ExecContext,
    ) -> Result<Self> {
        let is_probed = branches.len() > 1 && (ranking.is_none() || !ones.0.is_empty());
        let reduce = |branch: Branch| -> Result<_> {
            let Branch { terms, comparisons, mut tests, steps, ranked, listing } = branch;
            let product = reduce(Product { terms, comparisons, ones: ones.clone() }, &mut tests, steps, exec)?;
            let evaluator = if is_probed { Evaluator::new } else { Evaluator::for_supported };
            let evaluator = Arc::new(evaluator(product.terms.clone(), ones, exec)?);
            Ok((Unranked { product, ranked, listing }, tests, evaluator))
        };
        let branches = parallel::try_map(branches.into_iter(), reduce)?;
        let evaluators =
            branches.iter().filter(|_| !ones.0.is_empty()).map(|(.., evaluator)| Arc::clone(evaluator)).collect();
        let source = match ranking {
            Some(ranking) => ranking.pick(branches.into_iter().map(|(branch, ..)| branch).collect(), exec)?,
            None => {
                let list = |(branch, tests, evaluator): (Unranked, _, _)| -> Result<_> {
                    Ok((branch.listing.source(branch.product, tests, exec)?, evaluator))
                };
                Box::new(Unmarked(union(parallel::try_map(branches.into_iter(), list)?, exec)?))
            }
        };
        Ok(Self { source, evaluators, exec: exec.clone() })
    }

    pub fn next_batch(&mut self) -> Result<Option<Pending<Rows>>> {
        let Some(pending) = self.source.next()? else { return Ok(None) };
        let (evaluators, exec) = (Arc::clone(&self.evaluators), self.exec.clone());
        Ok(Some(Box::new(move || {
            let (tuples, marks) = pending()?;
            let mut total: Option<Weights> = None;
            for branch in evaluators.iter() {
                let (live, weights) = branch.at(&tuples, &exec)?;
                let weights = weights.masked(&live, tuples.len, &exec)?;
                total = Some(total.map_or(Ok(weights.clone()), |total| total.add(&weights, tuples.len, &exec))?);
            }
            Ok(Rows { tuples, weights: total.unwrap_or_default(), live: SelectionMask::All, marks })
        })))
    }
}

struct Unmarked(Box<dyn Source>);

impl Source<(Tuples, Vec<Mark>)> for Unmarked {
    fn next(&mut self) -> Result<Option<Pending<(Tuples, Vec<Mark>)>>> {
        Ok(self.0.next()?.map(|pending| Box::new(|| Ok((pending()?, Vec::new()))) as Pending<_>))
    }
}

/// What it takes to count the tuples that a branch lists, without listing them.
pub struct Uncounted {
    product: Product,
    leaves: Vec<Vec<Var>>,
}

impl Uncounted {
    /// None unless the variables of `branch` are all leaves, and all listed, and nothing is tested.
    pub fn of(branch: &Branch) -> Option<Self> {
        let Enumeration { leaves, tested } = &branch.listing;
        let mut vars = branch.terms.iter().flat_map(|term| term.table().tuples.vars());
        let product =
            Product { terms: branch.terms.clone(), comparisons: branch.comparisons.clone(), ones: Weights::default() };
        (vars.all(|var| leaves.iter().any(|leaf| leaf.contains(&var))) && tested.is_empty() && branch.tests.is_empty())
            .then(|| Self { product, leaves: leaves.clone() })
    }

    pub fn count(self, exec: &ExecContext) -> Result<u128> {
        let product = self.product.weighing(WeightColumn::ones(&IntegerSum::<i128>::NEW), exec)?;
        let product = reduce(product, &mut Vec::new(), self.leaves.into_iter().map(Step::Eliminate).collect(), exec)?;
        let (live, total) = Evaluator::new(product.terms, &product.ones, exec)?.at(&Tuples::UNIT, exec)?;
        Ok(if live.get(0) { *total.0[0].values::<IntegerSum<i128>>()?.get(0) as u128 } else { 0 })
    }
}

fn reduce(mut product: Product, tests: &mut Vec<Test>, steps: Vec<Step>, exec: &ExecContext) -> Result<Product> {
    for step in steps {
        product = simplified(product, exec)?;
        match step {
            Step::Eliminate(vars) => product.sum_out(&vars, exec)?,
            Step::Loop(listing, kept) => {
                product = sum_by_listing(product, std::mem::take(tests), &listing, &kept, exec)?
            }
            Step::Recount(columns, table) => {
                product = merged(product, exec)?;
                product.terms.iter_mut().for_each(|term| term.forget_weights(&columns));
                product.terms.push(Term::Positive(table));
            }
        }
    }
    merged(simplified(product, exec)?, exec)
}

fn merged(product: Product, exec: &ExecContext) -> Result<Product> {
    Ok(Product { terms: parallel::try_map(product.terms.into_iter(), |term| term.merged(exec))?, ..product })
}

/// Drops what cannot matter: tables that override nothing, and without weights, all live overrides.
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

fn sum_by_listing(
    product: Product,
    tests: Vec<Test>,
    listing: &Enumeration,
    kept: &[Var],
    exec: &ExecContext,
) -> Result<Product> {
    let product = merged(product, exec)?;
    let empty = |&var: &Var| {
        let column = product.terms.iter().find_map(|term| term.table().tuples.column(var).ok());
        Ok(column.ok_or(Error::Internal("a free variable is in no table"))?.with_codes(exec.adopt(Vec::new())?))
    };
    let empty =
        Table::bag(Tuples { columns: kept.iter().map(empty).collect::<Result<_>>()?, len: 0 }, product.ones.clone());
    let morsels = listing.morsels(product.clone(), tests, exec)?;
    let sums = sum_onto(&empty, morsels, &Evaluator::for_supported(product.terms, &product.ones, exec)?, exec)?;
    Ok(Product { terms: vec![Term::Positive(sums)], comparisons: Vec::new(), ones: product.ones })
}
