//! Widening: joining a negated table with positive ones to give it more variables.
//!
//! **Idea.** `¬N(c, p)` and `¬N′(c, r, p)` exclude the same answers if `N′` is `N` joined with
//! positive tables that every answer satisfies anyway. The wider table can close a cycle.
//!
//! **Invariant.** Each new row keeps the support and weights of the row that it extends.
//!
//! **Cost.** Where the data shows each new variable to be a function of an old one, as a region is
//! of a customer, a [`Lookup`] for each row. Otherwise a sort and the size of the join, by the nested
//! loop; that is abandoned once its rows or its steps, which count dead ends too, pass a limit.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::nested_loop::NestedLoop;
use crate::engine::{Column, Live, Lookup, Meter, Result, Table, Tuples, Var};
use crate::parallel;

const SAMPLE: usize = 512;
/// The steps that a join may take for each row that it may have.
const STEPS_PER_ROW: usize = 16;
/// A stand-in for the row that a tuple extends.
const ORIGIN: Var = Var::MAX - 1;

pub enum Widener {
    Lookup(Table, Lookup),
    Join(Join),
}

impl Widener {
    /// Prepares to add the variables `added` to `table`, in that order, from `positives`.
    /// If that takes a join, `table` is left merged and sorted, which serves the next attempt too.
    pub fn new(table: &mut Table, added: &[Var], positives: &[Tuples], meter: &Meter) -> Result<Self> {
        let helpers: Vec<_> =
            positives.iter().filter(|tuples| added.iter().any(|&var| tuples.has(var))).cloned().collect();
        if let Some(lookup) = Lookup::new(table.tuples.vars(), added, positives, meter)? {
            return Ok(Self::Lookup(table.clone(), lookup));
        }
        // In order, the rows sweep the tries instead of jumping about in them, and a repeat is joined once.
        *table = table.clone().project(&table.tuples.vars(), meter)?;
        Join::new(table.clone(), added, &helpers, meter).map(Self::Join)
    }

    /// About how many steps the join takes; none for a lookup. The sample stops after `limit` steps.
    pub fn estimate(&self, limit: usize) -> Result<usize> {
        match self {
            Self::Lookup(..) => Ok(0),
            Self::Join(join) => join.estimate(limit),
        }
    }

    /// The wider table, unless it has more than `limit` rows, or takes too many steps for that many.
    pub fn run(self, limit: usize) -> Result<Option<Table>> {
        match self {
            Self::Lookup(table, lookup) => lookup.widen(table).map(Some),
            Self::Join(join) => {
                join.meter.clone().within(STEPS_PER_ROW * limit, || join.run(limit)).map(Option::flatten)
            }
        }
    }
}

pub struct Join {
    table: Table,
    join: Arc<NestedLoop>,
    /// No rows, with the columns of the result.
    empty: Tuples,
    meter: Meter,
}

impl Join {
    fn new(table: Table, added: &[Var], helpers: &[Tuples], meter: &Meter) -> Result<Self> {
        let join = NestedLoop::new(helpers, Vec::new(), &table.tuples.vars(), added, meter)?;
        let mut empty = table.tuples.gather(&[], meter)?;
        for &var in added {
            if let Some(helper) = helpers.iter().find(|helper| helper.has(var)) {
                empty.columns.extend(helper.select(&[var])?.gather(&[], meter)?.columns);
            }
        }
        Ok(Self { table, join, empty, meter: meter.clone() })
    }

    fn estimate(&self, limit: usize) -> Result<usize> {
        let stride = self.table.tuples.len.div_ceil(SAMPLE).max(1);
        let rows: Vec<u32> = (0..self.table.tuples.len as u32).step_by(stride).collect();
        let mut source = self.join.extend(self.table.tuples.gather(&rows, &self.meter)?);
        let before = self.meter.operations();
        self.meter.within(limit, || {
            std::iter::from_fn(|| source.next_now().transpose()).try_for_each(|batch| batch.map(drop))
        })?;
        Ok(1 + (self.meter.operations() - before) as usize * stride)
    }

    fn run(self, limit: usize) -> Result<Option<Table>> {
        let Self { table, join, mut empty, meter } = self;
        let (len, found) = (table.tuples.len, AtomicUsize::new(0));
        let weighted = !matches!(table.live, Live::None);
        let morsel = |start: usize| -> Result<_> {
            let mut seed = table.tuples.slice(start..len.min(start + meter.batch_size), &meter)?;
            if weighted {
                seed.columns.push(Column::new(ORIGIN, len, meter.tabulate(seed.len, |i| (start + i) as u32)?));
            }
            let (mut source, mut batches) = (join.extend(seed), Vec::new());
            while found.load(Relaxed) <= limit
                && let Some(batch) = source.next_now()?
            {
                found.fetch_add(batch.len, Relaxed);
                batches.push((meter.hold(batch.len * batch.columns.len() * size_of::<u32>())?, batch));
            }
            Ok(batches)
        };
        let batches = parallel::try_map((0..len).step_by(meter.batch_size), morsel)?;
        if found.into_inner() > limit {
            return Ok(None);
        }
        let vars = empty.vars();
        if weighted {
            empty.columns.push(Column::new(ORIGIN, len, meter.adopt(Vec::new())?));
        }
        let (_leases, batches): (Vec<_>, Vec<_>) = batches.into_iter().flatten().unzip();
        let tuples = empty.chain(batches, &meter)?;
        let origins = if weighted { &tuples.column(ORIGIN)?.codes } else { &[][..] };
        let (live, weights) = (table.live.gather(origins, &meter)?, table.weights.gather(origins, &meter)?);
        Ok(Some(Table { tuples: tuples.select(&vars)?, live, weights, distinct: table.distinct }))
    }
}
