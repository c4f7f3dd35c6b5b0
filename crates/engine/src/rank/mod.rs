//! A few rows of each group, without listing the rest.
//!
//! **Idea.** Lay the variables out as for listing, but in a semiring, and keep the weight of every piece: what all the
//! rows through it add up to. The way from a group down to one row is then a search on each level, where a listing
//! follows skip links.
//!
//! | Module | Semiring | Searches for |
//! |---|---|---|
//! | `best` | min-plus | the cheapest piece: the first rows in an order |
//! | `numbered` | counting | the piece with the j-th row: a page, a quantile, a sample |
//!
//! **Invariant.** The terms that a chain leaves out are the same for all its pieces, so a search need not know them.
//!
//! **Cost.** That of an aggregate, and then a logarithm for each row that is picked.

mod any_k;
mod direct_access;
mod minima;
mod selection;
mod stage;

use std::sync::Arc;

pub use any_k::{AnyK, Costs};
use itertools::Itertools;
pub use selection::{RowNumbering, RowSelection, Ties};

use self::stage::Stage;
use super::columns::source::{Interleaved, Pending, Source, ready};
use super::compare::nodes;
use super::linear::chain::Chain;
use super::linear::eliminate::{Order, Product};
use super::linear::sum::Weighed;
use super::linear::union::union;
use super::terms::evaluate::Evaluator;
use super::{
    Buffer, Column, Enumeration, ExecContext, Lease, Result, SelectionMask, Term, Tuples, Var, WeightColumn, Weights,
};
use crate::parallel;
use crate::semiring::Algebra;

/// The groups that one thread takes at a time.
const GROUPS_PER_MORSEL: usize = 512;

/// What is known of a row that was picked.
#[derive(Clone, Copy)]
pub struct Mark {
    /// In its group, from 1.
    pub place: u64,
    /// For a sample, the random number that it was sorted by. For a quantile, how far that lies past the first row.
    pub fraction: f64,
}

/// A branch whose bound variables are summed out.
pub struct Unranked {
    pub product: Product,
    /// The leaves among which to pick, in order of removal.
    pub ranked: Vec<Vec<Var>>,
    /// Of the groups.
    pub listing: Enumeration,
}

type Picked = (Tuples, Vec<Mark>);

/// A way to pick rows from disjoint branches.
pub trait Ranking {
    fn pick(self: Box<Self>, branches: Vec<Unranked>, exec: &ExecContext) -> Result<Box<dyn Source<Picked>>>;
}

type Value<M> = <<M as Method>::Algebra as Algebra>::Value;

/// What differs between the rankings.
trait Method: Sized + Send + Sync + 'static {
    type Algebra: Algebra;
    /// The weights of one level's pieces, ready to be searched.
    type Line: Send + Sync;
    /// Where it is in one group.
    type State: Default + Send;

    fn algebra(&self) -> &Self::Algebra;
    /// Disjoint parts of the rows, each as the terms that select and weigh it.
    fn cases(&self) -> Vec<Vec<Term>>;
    fn with_order<T>(&self, exec: &ExecContext, work: impl FnOnce(Order) -> T) -> T;
    fn line(&self, pieces: Buffer<Value<Self>>, exec: &ExecContext) -> Result<Self::Line>;
    /// Begins the group that `row` has the codes of, given the total of each part that has any of its rows.
    fn start(&self, parts: &[Part<Self>], totals: Vec<(usize, Value<Self>)>, state: &mut Self::State, row: &mut Row);
    /// Puts the next row of the group into `row`.
    fn next(&self, parts: &[Part<Self>], state: &mut Self::State, row: &mut Row) -> Option<Mark>;
    fn bytes(state: &Self::State) -> usize;
}

/// One case of one branch.
struct Part<M: Method> {
    /// In the order of listing.
    stages: Vec<Stage<M::Line>>,
    totals: Arc<Evaluator>,
}

/// The code of each variable.
struct Row {
    /// Those of the group come first.
    vars: Arc<[Var]>,
    grouped: usize,
    codes: Vec<u32>,
}

/// The chains of a part, last first, each with its lines; and what is left of it.
type LaidOut<M> = (Vec<(Chain, Vec<<M as Method>::Line>)>, Product);

fn lay_out<M: Method>(method: &M, branch: &Unranked, case: Vec<Term>, exec: &ExecContext) -> Result<LaidOut<M>> {
    let (algebra, mut chains, mut lines) = (method.algebra(), Vec::new(), Vec::new());
    let mut product = branch.product.clone().weighing(WeightColumn::ones(algebra), exec)?;
    product.terms.extend(case);
    let mut totals = |chain: &Chain| {
        let (pieces, mut totals) = (Weighed::new(algebra, chain, 0, exec)?.lines()?, Vec::new());
        for (depth, pieces) in pieces.iter().enumerate() {
            let starts = if depth == 0 { &chain.starts } else { &chain.levels[depth - 1].starts };
            let total =
                |key| pieces[chain.line(depth, key).pieces].iter().fold(algebra.zero(), |a, b| algebra.add(&a, b));
            totals.push(Weights(vec![WeightColumn::each(algebra, exec.tabulate_runs(starts, total)?)]));
        }
        lines.push(pieces.into_iter().map(|pieces| method.line(pieces, exec)).collect::<Result<_>>()?);
        Ok(totals)
    };
    for vars in &branch.ranked {
        chains.extend(method.with_order(exec, |order| product.lay_out(vars, order, &mut totals, exec))?);
    }
    Ok((chains.into_iter().zip(lines).collect(), product))
}

fn pick<M: Method>(method: M, branches: Vec<Unranked>, exec: &ExecContext) -> Result<Box<dyn Source<Picked>>> {
    let cases = branches.iter().cartesian_product(method.cases()).collect_vec();
    let laid_out = parallel::try_map(cases.into_iter(), |(branch, case)| -> Result<_> {
        let (chains, product) = lay_out(&method, branch, case, exec)?;
        let totals = Arc::new(Evaluator::new(product.terms.clone(), &product.ones, exec)?);
        Ok((chains, (branch.listing.source(product, Vec::new(), exec)?, totals)))
    })?;
    let (chains, groups): (Vec<_>, Vec<_>) = laid_out.into_iter().unzip();

    let mut vars = branches.iter().flat_map(|branch| branch.listing.leaves.concat()).sorted().dedup().collect_vec();
    let (grouped, mut shown) = (vars.len(), Vec::<Column>::new());
    let columns = chains.iter().flatten().flat_map(|(chain, _)| &chain.pivot.tuples.columns);
    let own = branches.iter().flat_map(|branch| &branch.product.terms).flat_map(|term| &term.table().tuples.columns);
    for column in columns.chain(own).unique_by(|column| column.var) {
        vars.extend((!vars.contains(&column.var)).then_some(column.var));
        shown.extend(
            (column.var < nodes::FIRST)
                .then(|| exec.adopt(Vec::new()).map(|none| column.with_codes(none)))
                .transpose()?,
        );
    }
    let part = |(chains, (_, totals)): (Vec<_>, &(_, Arc<Evaluator>))| {
        let stages = chains.into_iter().rev().map(|(chain, lines)| Stage::new(chain, lines, &vars, exec));
        Ok(Part { stages: stages.collect::<Result<_>>()?, totals: Arc::clone(totals) })
    };
    let parts = chains.into_iter().zip(&groups).map(part).collect::<Result<_>>()?;
    let shown = shown.into_iter().map(|column| (stage::slot(&vars, column.var), column)).collect();
    let shared = Arc::new(Shared { method, parts, vars: vars.into(), grouped, shown, exec: exec.clone() });

    let mut groups = union(groups, exec)?;
    let morsels = std::iter::from_fn(move || groups.next_now().transpose()).map_ok(move |batch| {
        let shared = Arc::clone(&shared);
        parallel::ranges(batch.len, GROUPS_PER_MORSEL)
            .map(move |rows| Cursor::over(batch.slice(rows, &shared.exec)?, &shared))
    });
    Ok(Box::new(Interleaved::new(morsels.flatten_ok().map(Result::flatten))))
}

struct Shared<M: Method> {
    method: M,
    parts: Vec<Part<M>>,
    vars: Arc<[Var]>,
    grouped: usize,
    /// An empty column for each variable of the answer, and its place in a [`Row`].
    shown: Vec<(usize, Column)>,
    exec: ExecContext,
}

/// The rows picked from some groups.
struct Cursor<M: Method> {
    shared: Arc<Shared<M>>,
    groups: Tuples,
    /// By part.
    totals: Vec<(SelectionMask, Weights)>,
    /// How many of `groups` have been begun.
    started: usize,
    state: M::State,
    row: Row,
    _lease: Lease,
}

impl<M: Method> Cursor<M> {
    fn over(groups: Tuples, shared: &Arc<Shared<M>>) -> Result<Box<dyn Source<Picked>>> {
        let totals = shared.parts.iter().map(|part| part.totals.at(&groups, &shared.exec)).collect::<Result<_>>()?;
        let groups = groups.select(&shared.vars[..shared.grouped])?;
        let row = Row { vars: Arc::clone(&shared.vars), grouped: shared.grouped, codes: vec![0; shared.vars.len()] };
        let (shared, state, _lease) = (Arc::clone(shared), Default::default(), Lease::default());
        Ok(Box::new(Self { shared, groups, totals, started: 0, state, row, _lease }))
    }
}

impl<M: Method> Source<Picked> for Cursor<M> {
    fn next(&mut self) -> Result<Option<Pending<Picked>>> {
        let Shared { method, parts, shown, exec, .. } = &*self.shared;
        let totals = self.totals.iter().map(|(live, weights)| Ok((live, weights.0[0].values::<M::Algebra>()?)));
        let totals = totals.collect::<Result<Vec<_>>>()?;
        let (mut columns, mut marks) = (vec![Vec::new(); shown.len()], Vec::new());
        while marks.len() < exec.batch_size {
            if let Some(mark) = method.next(parts, &mut self.state, &mut self.row) {
                columns.iter_mut().zip(shown).for_each(|(codes, (slot, _))| codes.push(self.row.codes[*slot]));
                marks.push(mark);
            } else if self.started < self.groups.len {
                let group = self.started;
                self.row
                    .codes
                    .iter_mut()
                    .zip(&self.groups.columns)
                    .for_each(|(code, column)| *code = column.codes[group]);
                let totals = totals.iter().enumerate().filter(|(_, (live, _))| live.get(group));
                let totals = totals.map(|(part, (_, weights))| (part, weights.get(group).clone())).collect();
                method.start(parts, totals, &mut self.state, &mut self.row);
                self.started += 1;
            } else {
                break;
            }
        }
        self._lease = Lease::default();
        self._lease = exec.reserve(M::bytes(&self.state))?;
        let columns = shown.iter().zip(columns).map(|((_, column), codes)| Ok(column.with_codes(exec.adopt(codes)?)));
        let tuples = Tuples { columns: columns.collect::<Result<_>>()?, len: marks.len() };
        if marks.is_empty() { Ok(None) } else { ready((tuples, marks)) }
    }
}
