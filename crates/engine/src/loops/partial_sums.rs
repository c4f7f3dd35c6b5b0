//! Aggregates the tuples that the nested loop enumerates, without holding them all.

use crate::columns::source::Source;
use crate::linear::eliminate::Product;
use crate::terms::evaluate::Evaluator;
use crate::{Enumeration, Error, ExecContext, Lease, Predicate, Result, Table, Tuples, Var, Weights, parallel};

/// Sums by group, which are merged whenever they have doubled in size, so that their memory is proportional to the
/// output.
pub struct PartialSums {
    vars: Vec<Var>,
    /// The result of the last merge, followed by the parts added since.
    parts: Vec<Table>,
    leases: Vec<Lease>,
    /// The size of the parts added since the last merge.
    unmerged: usize,
    max_rows: usize,
}

impl PartialSums {
    /// Starts sums that are grouped by the variables of `empty`, which is a table with no rows. They fail with
    /// [`Error::TooManyRows`] once a merge leaves more than `max_rows` groups.
    pub fn new(empty: Table, max_rows: usize) -> Self {
        Self { vars: empty.tuples.vars(), parts: vec![empty], leases: Vec::new(), unmerged: 0, max_rows }
    }

    /// Returns the sums of the tuples that have support in `product` and pass `predicates`.
    pub fn of_enumeration(
        self,
        product: Product,
        predicates: Vec<Predicate>,
        enumeration: &Enumeration,
        exec: &ExecContext,
    ) -> Result<Table> {
        let product = product.merged(exec)?;
        let morsels = enumeration.morsels(product.clone(), predicates, exec)?;
        let evaluator = Evaluator::for_supported(product.terms, &product.ones, exec)?;
        self.of_morsels(morsels, &|tuples| Ok(evaluator.at(tuples, exec)?.1), exec)
    }

    /// Returns the sums of the tuples of `morsels`, whose weights come from `weights_of`.
    pub fn of_morsels(
        mut self,
        morsels: Vec<Box<dyn Source>>,
        weights_of: &(dyn Fn(&Tuples) -> Result<Weights> + Sync),
        exec: &ExecContext,
    ) -> Result<Table> {
        let drain = |sums: &mut Self, mut morsel: Box<dyn Source>| {
            while let Some(tuples) = morsel.next_now()? {
                let weights = weights_of(&tuples)?;
                sums.push(Table::bag(tuples, weights).project(&sums.vars, exec)?, exec)?;
            }
            Ok(())
        };
        let start = || Ok(Self::new(self.parts[0].clone(), self.max_rows));
        for sums in try_fold(morsels.into_iter(), start, drain)? {
            self.parts.extend(sums.parts);
        }
        self.sum(exec)
    }

    fn push(&mut self, part: Table, exec: &ExecContext) -> Result<()> {
        // A small part counts for more than its rows, so that many small parts also cause a merge.
        self.unmerged += part.tuples.len + 256;
        self.leases.push(exec.hold(part.tuples.len * (4 * self.vars.len() + 8 * part.weights.0.len()))?);
        self.parts.push(part);
        if self.unmerged > self.parts[0].tuples.len.max(1 << 20) {
            let sum = self.sum(exec)?;
            (self.parts, self.leases, self.unmerged) = (vec![sum], Vec::new(), 0);
        }
        Ok(())
    }

    fn sum(&mut self, exec: &ExecContext) -> Result<Table> {
        let sum = Table::concat(&std::mem::take(&mut self.parts), exec)?.project(&self.vars, exec)?;
        if sum.tuples.len > self.max_rows { Err(Error::TooManyRows) } else { Ok(sum) }
    }
}

/// Works like [`parallel::fold`], but a thread skips its further items after an error, which is then returned.
pub fn try_fold<T, S: Send>(
    items: impl ExactSizeIterator<Item = T> + Send,
    state: impl Fn() -> Result<S> + Sync,
    work: impl Fn(&mut S, T) -> Result<()> + Sync,
) -> Result<Vec<S>> {
    let work = |state: &mut Result<S>, item| {
        if let Ok(own) = state
            && let Err(error) = work(own, item)
        {
            *state = Err(error);
        }
    };
    parallel::fold(items, state, work).into_iter().collect()
}
