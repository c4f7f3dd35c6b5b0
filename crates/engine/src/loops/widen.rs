//! Widens a negated table, by joining it with positive tables to give it more variables.
//!
//! **Idea.** `customers(c, r) · products(p) · ¬banned(r, p) · ¬bought(c, p)` is outside the linear class, because
//! neither negated table has all the variables of the other. Joining `bought` with `customers` gives
//! `bought′(c, r, p)`, which does. It excludes the same answers, since every answer matches a row of `customers`
//! anyway.
//!
//! **Invariant.** Each new row has the support and the weights of the row that it extends.
//!
//! **Cost.** If the data shows each new variable to be a function of an old one, as a region is of a customer, each row
//! takes one lookup. Otherwise widening takes a sort and a join by the nested loop. The join is abandoned once its rows
//! or its steps, which include dead ends, pass a limit.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::functional_dependency::FunctionalDependency;
use super::nested_loop::NestedLoop;
use crate::parallel;
use crate::{Column, ExecContext, Result, SelectionMask, Table, Tuples, Var};

/// The number of rows from which the cost of a join is estimated.
const SAMPLE: usize = 512;
/// The number of steps that a join may take for each row that it is allowed to produce.
const STEPS_PER_ROW: usize = 16;
/// A temporary variable that holds the number of the row that a tuple extends.
const ORIGIN: Var = Var::MAX - 1;

/// A prepared widening of one table.
pub struct Widener(Method);

enum Method {
    Lookup(Table, FunctionalDependency),
    Join(Join),
}

impl Widener {
    /// Prepares to add the variables `added` to `table`, in that order, taking their values from `positives`.
    ///
    /// If that needs a join, `table` is left merged and sorted, which also helps the next widening that is tried.
    pub fn new(table: &mut Table, added: &[Var], positives: &[Tuples], exec: &ExecContext) -> Result<Self> {
        if let Some(lookup) = FunctionalDependency::new(table.tuples.vars(), added, positives, exec)? {
            return Ok(Self(Method::Lookup(table.clone(), lookup)));
        }
        // Sorted rows sweep through the tries instead of jumping about in them, and a repeated row is joined only once.
        *table = table.clone().project(&table.tuples.vars(), exec)?;
        let helpers: Vec<_> =
            positives.iter().filter(|tuples| added.iter().any(|&var| tuples.has(var))).cloned().collect();
        Ok(Self(Method::Join(Join::new(table.clone(), added, &helpers, exec)?)))
    }

    /// Estimates the steps of the join from a sample, which is cut off after `limit` steps. Returns 0 if lookups are
    /// enough.
    pub fn estimate(&self, limit: usize) -> Result<usize> {
        match &self.0 {
            Method::Lookup(..) => Ok(0),
            Method::Join(join) => join.estimate(limit),
        }
    }

    /// Returns the wider table. Returns `None` if a join produces more than `limit` rows, or takes too many steps for
    /// that many rows.
    pub fn run(self, limit: usize) -> Result<Option<Table>> {
        match self.0 {
            Method::Lookup(table, lookup) => lookup.widen(table).map(Some),
            Method::Join(join) => {
                join.exec.clone().with_work_limit(STEPS_PER_ROW * limit, || join.run(limit)).map(Option::flatten)
            }
        }
    }
}

/// A widening that needs the nested loop.
struct Join {
    table: Table,
    join: Arc<NestedLoop>,
    /// A table with no rows and the columns of the result.
    empty: Tuples,
    exec: ExecContext,
}

impl Join {
    fn new(table: Table, added: &[Var], helpers: &[Tuples], exec: &ExecContext) -> Result<Self> {
        let join = Arc::new(NestedLoop::new(helpers, Vec::new(), &table.tuples.vars(), added, exec)?);
        let mut empty = table.tuples.gather(&[], exec)?;
        for &var in added {
            if let Some(helper) = helpers.iter().find(|helper| helper.has(var)) {
                empty.columns.extend(helper.select(&[var])?.gather(&[], exec)?.columns);
            }
        }
        Ok(Self { table, join, empty, exec: exec.clone() })
    }

    fn estimate(&self, limit: usize) -> Result<usize> {
        let stride = self.table.tuples.len.div_ceil(SAMPLE).max(1);
        let rows: Vec<u32> = (0..self.table.tuples.len as u32).step_by(stride).collect();
        let mut source = self.join.extend(self.table.tuples.gather(&rows, &self.exec)?);
        let before = self.exec.operations();
        self.exec.with_work_limit(limit, || {
            std::iter::from_fn(|| source.next_now().transpose()).try_for_each(|batch| batch.map(drop))
        })?;
        Ok(1 + (self.exec.operations() - before) as usize * stride)
    }

    fn run(self, limit: usize) -> Result<Option<Table>> {
        let Self { table, join, mut empty, exec } = self;
        let (len, found) = (table.tuples.len, AtomicUsize::new(0));
        // A plain negation has no weights to carry over, so its rows need not remember their origin.
        let weighted = !matches!(table.live, SelectionMask::None);
        let morsel = |start: usize| -> Result<_> {
            let mut seed = table.tuples.slice(start..len.min(start + exec.batch_size), &exec)?;
            if weighted {
                seed.columns.push(Column::new(ORIGIN, len, exec.tabulate(seed.len, |i| (start + i) as u32)?));
            }
            let (mut source, mut batches) = (join.extend(seed), Vec::new());
            while found.load(Relaxed) <= limit
                && let Some(batch) = source.next_now()?
            {
                found.fetch_add(batch.len, Relaxed);
                batches.push((exec.hold(batch.len * batch.columns.len() * size_of::<u32>())?, batch));
            }
            Ok(batches)
        };
        let batches = parallel::try_map((0..len).step_by(exec.batch_size), morsel)?;
        if found.into_inner() > limit {
            return Ok(None);
        }

        let vars = empty.vars();
        if weighted {
            empty.columns.push(Column::new(ORIGIN, len, exec.adopt(Vec::new())?));
        }
        let (_leases, batches): (Vec<_>, Vec<_>) = batches.into_iter().flatten().unzip();
        let tuples = empty.chain(batches, &exec)?;
        let origins = if weighted { &tuples.column(ORIGIN)?.codes } else { &[][..] };
        let (live, weights) = (table.live.gather(origins, &exec)?, table.weights.gather(origins, &exec)?);
        Ok(Some(Table { tuples: tuples.select(&vars)?, live, weights, distinct: table.distinct }))
    }
}
