//! Widening: joining a negated table with positive ones to give it more variables.
//!
//! **Idea.** `¬N(c, p)` and `¬N′(c, r, p)` exclude the same answers if `N′` is `N` joined with
//! positive tables that every answer satisfies anyway. The wider table can close a cycle.
//!
//! **Invariant.** Each new row keeps the support and weights of the row that it extends.
//!
//! **Cost.** Where the data shows each new variable to be a function of an old one, as a region is
//! of a customer, a [`FunctionalDependency`] for each row. Otherwise a sort and the size of the join, by the nested
//! loop; that is abandoned once its rows or its steps, which count dead ends too, pass a limit.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::nested_loop::NestedLoop;
use crate::parallel;
use crate::{Column, ExecContext, FunctionalDependency, Result, SelectionMask, Table, Tuples, Var};

const SAMPLE: usize = 512;
/// The steps that a join may take for each row that it may have.
const STEPS_PER_ROW: usize = 16;
/// A stand-in for the row that a tuple extends.
const ORIGIN: Var = Var::MAX - 1;

pub enum Widener {
    FunctionalDependency(Table, FunctionalDependency),
    Join(Join),
}

impl Widener {
    /// Prepares to add the variables `added` to `table`, in that order, from `positives`.
    /// If that takes a join, `table` is left merged and sorted, which serves the next attempt too.
    pub fn new(table: &mut Table, added: &[Var], positives: &[Tuples], exec: &ExecContext) -> Result<Self> {
        let helpers: Vec<_> =
            positives.iter().filter(|tuples| added.iter().any(|&var| tuples.has(var))).cloned().collect();
        if let Some(lookup) = FunctionalDependency::new(table.tuples.vars(), added, positives, exec)? {
            return Ok(Self::FunctionalDependency(table.clone(), lookup));
        }
        // In order, the rows sweep the tries instead of jumping about in them, and a repeat is joined once.
        *table = table.clone().project(&table.tuples.vars(), exec)?;
        Join::new(table.clone(), added, &helpers, exec).map(Self::Join)
    }

    /// About how many steps the join takes; none for a lookup. The sample stops after `limit` steps.
    pub fn estimate(&self, limit: usize) -> Result<usize> {
        match self {
            Self::FunctionalDependency(..) => Ok(0),
            Self::Join(join) => join.estimate(limit),
        }
    }

    /// The wider table, unless it has more than `limit` rows, or takes too many steps for that many.
    pub fn run(self, limit: usize) -> Result<Option<Table>> {
        match self {
            Self::FunctionalDependency(table, lookup) => lookup.widen(table).map(Some),
            Self::Join(join) => {
                join.exec.clone().within(STEPS_PER_ROW * limit, || join.run(limit)).map(Option::flatten)
            }
        }
    }
}

pub struct Join {
    table: Table,
    join: Arc<NestedLoop>,
    /// No rows, with the columns of the result.
    empty: Tuples,
    exec: ExecContext,
}

impl Join {
    fn new(table: Table, added: &[Var], helpers: &[Tuples], exec: &ExecContext) -> Result<Self> {
        let join = NestedLoop::new(helpers, Vec::new(), &table.tuples.vars(), added, exec)?;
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
        self.exec.within(limit, || {
            std::iter::from_fn(|| source.next_now().transpose()).try_for_each(|batch| batch.map(drop))
        })?;
        Ok(1 + (self.exec.operations() - before) as usize * stride)
    }

    fn run(self, limit: usize) -> Result<Option<Table>> {
        let Self { table, join, mut empty, exec } = self;
        let (len, found) = (table.tuples.len, AtomicUsize::new(0));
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
