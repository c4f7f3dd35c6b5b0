//! Aggregates the tuples that the nested loop enumerates, without holding them all.

use crate::columns::source::Source;
use crate::parallel;
use crate::terms::evaluate::Evaluator;
use crate::{ExecContext, Lease, Result, Table, Var};

/// Sums the weights that `evaluator` gives the tuples of `morsels`, grouped by the variables of `empty`. That is a
/// table with no rows and the columns of the result.
pub fn sum_onto(
    empty: &Table,
    morsels: Vec<Box<dyn Source>>,
    evaluator: &Evaluator,
    exec: &ExecContext,
) -> Result<Table> {
    let drain = |sums: &mut PartialSums, mut morsel: Box<dyn Source>| {
        while let Some(tuples) = morsel.next_now()? {
            let (_, weights) = evaluator.at(&tuples, exec)?;
            sums.push(Table::bag(tuples, weights).project(&sums.vars, exec)?, exec)?;
        }
        Ok(())
    };
    // Each thread keeps partial sums of its own, or the first error that it met.
    let work = |sums: &mut Result<PartialSums>, morsel| {
        if let Ok(own) = sums
            && let Err(error) = drain(own, morsel)
        {
            *sums = Err(error);
        }
    };
    let mut all = PartialSums::new(empty);
    for sums in parallel::fold(morsels.into_iter(), || Ok(PartialSums::new(empty)), work) {
        all.parts.extend(sums?.parts);
    }
    all.sum(exec)
}

/// Partial sums, which are merged whenever they have doubled in size, so that their memory is proportional to the
/// output.
struct PartialSums {
    vars: Vec<Var>,
    /// The result of the last merge, followed by the parts added since.
    parts: Vec<Table>,
    leases: Vec<Lease>,
    /// The size of the parts added since the last merge.
    unmerged: usize,
}

impl PartialSums {
    fn new(empty: &Table) -> Self {
        Self { vars: empty.tuples.vars(), parts: vec![empty.clone()], leases: Vec::new(), unmerged: 0 }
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
        Table::concat(&std::mem::take(&mut self.parts), exec)?.project(&self.vars, exec)
    }
}
