//! Sums of the tuples that a loop lists.

use crate::columns::source::Source;
use crate::parallel;
use crate::terms::evaluate::Evaluator;
use crate::{ExecContext, Lease, Result, Table, Var};

/// The weights that `evaluator` gives the tuples of `morsels`, summed onto the variables of the table `empty`.
pub fn sum_onto(
    empty: &Table,
    morsels: Vec<Box<dyn Source>>,
    evaluator: &Evaluator,
    exec: &ExecContext,
) -> Result<Table> {
    let drain = |pile: &mut Pile, mut morsel: Box<dyn Source>| {
        while let Some(tuples) = morsel.next_now()? {
            let (_, weights) = evaluator.at(&tuples, exec)?;
            pile.push(Table::bag(tuples, weights).project(&pile.vars, exec)?, exec)?;
        }
        Ok(())
    };
    let work = |pile: &mut Result<Pile>, morsel| {
        if let Ok(own) = pile
            && let Err(error) = drain(own, morsel)
        {
            *pile = Err(error);
        }
    };
    let mut all = Pile::new(empty);
    for pile in parallel::fold(morsels.into_iter(), || Ok(Pile::new(empty)), work) {
        all.parts.extend(pile?.parts);
    }
    all.sum(exec)
}

/// Partial sums, merged whenever they have doubled, so that memory follows the output.
struct Pile {
    vars: Vec<Var>,
    parts: Vec<Table>,
    leases: Vec<Lease>,
    unmerged: usize,
}

impl Pile {
    fn new(empty: &Table) -> Self {
        Self { vars: empty.tuples.vars(), parts: vec![empty.clone()], leases: Vec::new(), unmerged: 0 }
    }

    fn push(&mut self, part: Table, exec: &ExecContext) -> Result<()> {
        // Small parts count for more than their rows, so that they too get merged.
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
