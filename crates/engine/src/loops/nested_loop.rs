//! The nested loop, which joins any tables one variable at a time (Generic Join, by Ngo, Ré and Rudra).
//!
//! **Idea.** Each positive table is a [`Trie`] in the order of the variables. A *prefix* is a tuple of the variables
//! that are bound so far. To extend a prefix, the table with the fewest candidates for the next variable proposes them,
//! and the other tables confirm them. Negated tables and residual conditions filter a batch as soon as their variables
//! are bound.
//!
//! **Invariant.** Every prefix matches some row of every positive table. It carries its node in each unfinished trie as
//! an extra column.
//!
//! **Cost.** The join of the positive tables is worst-case optimal, up to a logarithm. Memory is needed for the tries,
//! and for one batch for each variable and thread.

use std::sync::Arc;

use super::order::variable_order;
use super::stage::{Stage, StageCursor};
use super::trie::Trie;
use crate::columns::source::Source;
use crate::terms::evaluate::Evaluator;
use crate::{Error, ExecContext, Predicate, Result, Term, Tuples, Var, Weights, parallel};

/// A prepared join, with one stage for each variable.
pub struct NestedLoop {
    pub(super) tries: Vec<Trie>,
    pub(super) stages: Vec<Stage>,
    pub(super) exec: ExecContext,
}

impl NestedLoop {
    /// Prepares a join of `tables` that extends tuples over the variables `seeded` by the variables `rest`, in that
    /// order.
    pub fn new(
        tables: &[Tuples],
        mut predicates: Vec<Predicate>,
        seeded: &[Var],
        rest: &[Var],
        exec: &ExecContext,
    ) -> Result<Arc<Self>> {
        let order = [seeded, rest].concat();
        let tries = parallel::try_map(tables.iter(), |table| Trie::new(table, &order, exec))?;
        let mut stages = Vec::new();
        for (number, var) in order.iter().enumerate() {
            let depth_in =
                |(i, trie): (usize, &Trie)| Some((i, trie.levels.iter().position(|level| level.var == *var)?));
            let members: Vec<_> = tries.iter().enumerate().filter_map(depth_in).collect();
            if !members.is_empty() {
                let bound = &order[..seeded.len().max(number + 1)];
                let predicates = predicates
                    .extract_if(.., |predicate| predicate.vars.iter().all(|var| bound.contains(var)))
                    .collect();
                stages.push(Stage { members, seeded: number < seeded.len(), predicates });
            } else if number >= seeded.len() {
                return Err(Error::Internal("a variable is in no positive table"));
            }
        }
        Ok(Arc::new(Self { tries, stages, exec: exec.clone() }))
    }

    /// Returns the extensions of the tuples in `seed`, lazily.
    pub fn extend(self: &Arc<Self>, seed: Tuples) -> Box<dyn Source> {
        let mut source: Box<dyn Source> = Box::new(Some(seed));
        for stage in 0..self.stages.len() {
            source = Box::new(StageCursor::new(Arc::clone(self), stage, source));
        }
        source
    }
}

/// Returns the tuples that have support in `terms` and pass `predicates`, as sources that can run in parallel. The
/// terms must have no weights and no nesting.
pub fn morsels(terms: Vec<Term>, mut predicates: Vec<Predicate>, exec: &ExecContext) -> Result<Vec<Box<dyn Source>>> {
    // The positive tables are joined, and the negated ones become predicates. A table with no variables is a constant.
    let mut tables = Vec::new();
    for term in terms {
        let vars = term.table().tuples.vars();
        match term {
            Term::Positive(table) if table.tuples.len == 0 => return Ok(Vec::new()),
            Term::Positive(_) if vars.is_empty() => {}
            Term::Positive(table) => tables.push(table.tuples),
            Term::Override(..) if vars.is_empty() => return Ok(Vec::new()),
            negated => {
                let (evaluator, exec) = (Evaluator::new(vec![negated], &Weights::default(), exec)?, exec.clone());
                predicates
                    .insert(0, Predicate { vars, passes: Arc::new(move |tuples| Ok(evaluator.at(tuples, &exec)?.0)) });
            }
        }
    }

    let order = variable_order(&tables, exec)?;
    if order.is_empty() {
        return Ok(vec![Box::new(Some(Tuples::UNIT))]);
    }
    let plan = NestedLoop::new(&tables, predicates, &order[..1], &order[1..], exec)?;

    // The values of the first variable are split into morsels. They come from the table that has the fewest.
    let first = plan.stages[0].members.iter().map(|&(trie, _)| &plan.tries[trie].levels[0]);
    let first = first.min_by_key(|column| column.codes.len()).ok_or(Error::Internal("a stage has no table"))?;
    let seeds = Tuples { len: first.codes.len(), columns: vec![first.clone()] };
    let size = seeds.len.div_ceil(32 * parallel::threads()).max(8);
    let morsel = |start: usize| Ok(plan.extend(seeds.slice(start..seeds.len.min(start + size), exec)?));
    (0..seeds.len).step_by(size).map(morsel).collect()
}
