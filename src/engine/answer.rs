//! From terms and a schedule to a lazy answer.

use std::sync::Arc;

use super::columns::source::{Pending, Source};
use super::linear::eliminate::{lay_out, sum_out};
use super::linear::enumerate::extend;
use super::linear::union::Union;
use super::loops::nested_loop::{Interleaved, morsels};
use super::loops::pile::sum_onto;
use super::terms::evaluate::Evaluator;
use super::terms::term::support;
use super::{Error, Live, Meter, Result, Table, Term, Test, Tuples, Var, WeightColumn, Weights};
use crate::parallel;
use crate::semiring::IntegerSum;

/// One move towards an expression over the free variables alone.
pub enum Step {
    /// Sums out these variables, which are a signed leaf together.
    Eliminate(Vec<Var>),
    /// Loops over all that is left, and sums onto these variables, given with their domains.
    Loop(Vec<(Var, usize)>),
    /// From here on these weight columns count tuples, each weighted by the table.
    Recount(Vec<usize>, Table),
}

/// A product of terms, and how to reduce and list it.
pub struct Branch {
    pub terms: Vec<Term>,
    pub tests: Vec<Test>,
    pub steps: Vec<Step>,
    /// The free variables that are leaves, in order of removal. The nested loop lists any others.
    pub listed: Vec<Vec<Var>>,
}

/// Tuples of the free variables, with their weights.
pub struct Rows {
    pub tuples: Tuples,
    pub weights: Weights,
    /// All of them, unless this is [`Rows::empty_sum`].
    pub live: Live,
}

impl Rows {
    /// The sum of no tuples, over no variables.
    pub fn empty_sum(ones: &Weights, meter: &Meter) -> Result<Self> {
        Ok(Self { tuples: Tuples::UNIT, weights: ones.masked(&Live::None, 1, meter)?, live: Live::None })
    }
}

/// The sum of some branches. Each tuple with support in any of them comes once.
pub struct Answer {
    source: Box<dyn Source>,
    branches: Arc<[Arc<Evaluator>]>,
    weighted: bool,
    meter: Meter,
}

impl Answer {
    /// Does all the preprocessing. `ones` holds the one of each of the query's semirings.
    pub fn new(branches: Vec<Branch>, ones: &Weights, meter: &Meter) -> Result<Self> {
        let alone = branches.len() == 1;
        let prepare = |branch: Branch| -> Result<_> {
            let Branch { terms, mut tests, steps, listed } = branch;
            let terms = reduce(terms, &mut tests, steps, ones, meter)?;
            let evaluator = if alone { Evaluator::for_supported } else { Evaluator::new };
            let evaluator = Arc::new(evaluator(terms.clone(), ones, meter)?);
            Ok((list(terms, tests, &listed, meter)?, evaluator))
        };
        let (sources, evaluators): (Vec<_>, Vec<_>) =
            parallel::try_map(branches.into_iter(), prepare)?.into_iter().unzip();
        let mut sources = sources.into_iter().enumerate().rev();
        let (_, last) = sources.next().ok_or(Error::Internal("a query has no branch"))?;
        let source = sources
            .fold(last, |rest, (i, first)| Box::new(Union::new(first, rest, evaluators[i + 1..].to_vec(), meter)));
        Ok(Self { source, branches: evaluators.into(), weighted: !ones.0.is_empty(), meter: meter.clone() })
    }

    pub fn next_batch(&mut self) -> Result<Option<Pending<Rows>>> {
        let Some(pending) = self.source.next()? else { return Ok(None) };
        let (branches, weighted, meter) = (Arc::clone(&self.branches), self.weighted, self.meter.clone());
        Ok(Some(Box::new(move || {
            let tuples = pending()?;
            let mut total: Option<Weights> = None;
            for branch in branches.iter().filter(|_| weighted) {
                let (live, weights) = branch.at(&tuples, &meter)?;
                let weights = weights.masked(&live, tuples.len, &meter)?;
                total = Some(total.map_or(Ok(weights.clone()), |total| total.add(&weights, tuples.len, &meter))?);
            }
            Ok(Rows { tuples, weights: total.unwrap_or_default(), live: Live::All })
        })))
    }
}

/// What it takes to count the tuples that a branch lists, without listing them.
pub struct Uncounted {
    terms: Vec<Term>,
    listed: Vec<Vec<Var>>,
}

impl Uncounted {
    /// None unless the variables of `branch` are all leaves, and all listed.
    pub fn of(branch: &Branch) -> Option<Self> {
        let is_listed = |var: Var| branch.listed.iter().any(|vars| vars.contains(&var));
        (branch.terms.iter().flat_map(|term| term.table().tuples.vars()).all(is_listed))
            .then(|| Self { terms: branch.terms.clone(), listed: branch.listed.clone() })
    }

    pub fn count(self, meter: &Meter) -> Result<u128> {
        let ones = Weights(vec![WeightColumn::ones(&IntegerSum::<i128>::NEW)]);
        let mut terms = support(self.terms, meter)?;
        terms.iter_mut().for_each(|term| term.table_mut().weights = ones.clone());
        let terms =
            reduce(terms, &mut Vec::new(), self.listed.into_iter().map(Step::Eliminate).collect(), &ones, meter)?;
        let (live, total) = Evaluator::new(terms, &ones, meter)?.at(&Tuples::UNIT, meter)?;
        Ok(if live.get(0) { *total.0[0].values::<IntegerSum<i128>>()?.get(0) as u128 } else { 0 })
    }
}

fn reduce(
    mut terms: Vec<Term>,
    tests: &mut Vec<Test>,
    steps: Vec<Step>,
    ones: &Weights,
    meter: &Meter,
) -> Result<Vec<Term>> {
    for step in steps {
        terms = simplified(terms, ones, meter)?;
        match step {
            Step::Eliminate(vars) => sum_out(&mut terms, &vars, ones, meter)?,
            Step::Loop(kept) => {
                terms = vec![Term::Positive(sum_by_looping(terms, std::mem::take(tests), &kept, ones, meter)?)]
            }
            Step::Recount(columns, table) => {
                terms = terms.into_iter().map(|term| term.merged(meter)).collect::<Result<_>>()?;
                terms.iter_mut().for_each(|term| term.forget_weights(&columns));
                terms.push(Term::Positive(table));
            }
        }
    }
    simplified(terms, ones, meter)?.into_iter().map(|term| term.merged(meter)).collect()
}

/// Drops what cannot matter: tables that override nothing, and without weights, all live overrides.
fn simplified(terms: Vec<Term>, ones: &Weights, meter: &Meter) -> Result<Vec<Term>> {
    if ones.0.is_empty() {
        return support(terms, meter);
    }
    let unwrapped = |term| match term {
        Term::Override(table, default) if table.tuples.len == 0 => default,
        term => vec![term],
    };
    Ok(terms.into_iter().flat_map(unwrapped).collect())
}

fn list(terms: Vec<Term>, tests: Vec<Test>, listed: &[Vec<Var>], meter: &Meter) -> Result<Box<dyn Source>> {
    let mut terms = support(terms, meter)?;
    let mut chains = Vec::new();
    for vars in listed {
        chains.push(lay_out(&mut terms, vars, meter)?);
        terms = support(terms, meter)?;
    }
    let core: Box<dyn Source> = Box::new(Interleaved::new(morsels(terms, tests, meter)?));
    chains.into_iter().zip(listed).rev().try_fold(core, |input, (chain, vars)| extend(input, chain, vars, meter))
}

fn sum_by_looping(
    terms: Vec<Term>,
    tests: Vec<Test>,
    kept: &[(Var, usize)],
    ones: &Weights,
    meter: &Meter,
) -> Result<Table> {
    let terms = parallel::try_map(terms.into_iter(), |term| term.merged(meter))?;
    let morsels = morsels(support(terms.clone(), meter)?, tests, meter)?;
    let evaluator = Evaluator::for_supported(terms, ones, meter)?;
    let empty = |&(var, domain): &(Var, usize)| Ok(super::Column::new(var, domain, meter.adopt(Vec::new())?));
    let empty = Table::bag(Tuples { columns: kept.iter().map(empty).collect::<Result<_>>()?, len: 0 }, ones.clone());
    sum_onto(&empty, morsels, &evaluator, meter)
}
