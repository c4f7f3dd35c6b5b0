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

use super::stage::{Stage, StageCursor, node_of};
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
    ) -> Result<Self> {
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
                stages.push(Stage::new(members, number < seeded.len(), predicates));
            } else if number >= seeded.len() {
                return Err(Error::Internal("a variable is in no positive table"));
            }
        }
        Ok(Self { tries, stages, exec: exec.clone() })
    }

    /// Returns the extensions of the tuples in `seed`, lazily.
    pub fn extend(self: &Arc<Self>, seed: Tuples) -> Box<dyn Source> {
        let mut source: Box<dyn Source> = Box::new(Some(seed));
        for stage in 0..self.stages.len() {
            source = Box::new(StageCursor::new(Arc::clone(self), stage, source));
        }
        source
    }

    /// Makes the join return only the variables `output`, which saves copying the others from stage to stage.
    pub fn return_only(&mut self, output: &[Var]) {
        let all: Vec<Var> = self.tries.iter().flat_map(|trie| &trie.levels).map(|level| level.var).collect();
        let mut needed = output.to_vec();
        for stage in self.stages.iter_mut().rev() {
            needed.extend(stage.predicates.iter().flat_map(|predicate| &predicate.vars));
            stage.unneeded = all.iter().copied().filter(|var| !needed.contains(var)).collect();
        }
    }

    /// Makes the join also return which row of the table number `table` each tuple matches, and returns the variable of
    /// that column. The table must have been given distinct, and sorted in the order of the variables.
    pub fn return_rows_of(&mut self, table: usize) -> Var {
        self.tries[table].returns_rows = true;
        node_of(table)
    }

    /// Returns the whole join, as sources that can run in parallel. Only its first variable may be seeded.
    pub fn into_morsels(self) -> Result<Vec<Box<dyn Source>>> {
        let plan = Arc::new(self);
        let Some(stage) = plan.stages.first() else { return Ok(vec![Box::new(Some(Tuples::UNIT))]) };

        // The values of the first variable are split into morsels. They come from the table that has the fewest.
        let first = stage.members.iter().map(|&(trie, _)| &plan.tries[trie].levels[0]);
        let first = first.min_by_key(|column| column.codes.len()).ok_or(Error::Internal("a stage has no table"))?;
        let seeds = Tuples { len: first.codes.len(), columns: vec![first.clone()] };
        let size = seeds.len.div_ceil(32 * parallel::threads()).max(8);
        parallel::ranges(seeds.len, size).map(|rows| Ok(plan.extend(seeds.slice(rows, &plan.exec)?))).collect()
    }
}

/// The inputs of a nested loop.
pub struct JoinInputs {
    /// The positive tables that have variables, in the order of their terms.
    pub tables: Vec<Tuples>,
    predicates: Vec<Predicate>,
}

impl JoinInputs {
    /// Takes the positive tables of `terms` to be joined, and turns the negated ones into predicates. The terms must
    /// have no weights and no nesting. Returns `None` if one term alone shows the join to be empty.
    pub fn of(terms: Vec<Term>, mut predicates: Vec<Predicate>, exec: &ExecContext) -> Result<Option<Self>> {
        let mut tables = Vec::new();
        for term in terms {
            let vars = term.table().tuples.vars();
            match term {
                Term::Positive(table) if table.tuples.len == 0 => return Ok(None),
                Term::Positive(_) if vars.is_empty() => {}
                Term::Positive(table) => tables.push(table.tuples),
                Term::Override(..) if vars.is_empty() => return Ok(None),
                negated => {
                    let (evaluator, exec) = (Evaluator::new(vec![negated], &Weights::default(), exec)?, exec.clone());
                    let passes = Arc::new(move |tuples: &Tuples| Ok(evaluator.at(tuples, &exec)?.0));
                    predicates.insert(0, Predicate { vars, passes });
                }
            }
        }
        Ok(Some(Self { tables, predicates }))
    }

    /// Prepares the join that binds all the variables in `order`.
    pub fn in_order(self, order: &[Var], exec: &ExecContext) -> Result<NestedLoop> {
        let (first, rest) = order.split_at(order.len().min(1));
        NestedLoop::new(&self.tables, self.predicates, first, rest, exec)
    }
}
