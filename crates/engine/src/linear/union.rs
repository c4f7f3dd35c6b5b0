//! Enumerates the union of overlapping branches, without duplicates and without remembering the output.
//!
//! **Idea.** The method is Durand and Strozecki's, in place of the paper's Cheater's Lemma. Enumerate the first branch,
//! but skip each tuple that a later branch also has. For every skipped tuple, output one tuple from the union of the
//! later branches instead.
//!
//! **Invariant.** The later branches have at least as many tuples as are ever skipped. So each step produces an answer,
//! however heavily the branches overlap.
//!
//! **Cost.** Each batch of answers takes at most one batch from each branch, and the probes for it.

use std::sync::Arc;

use crate::columns::source::{Pending, Source, ready};
use crate::terms::evaluate::Evaluator;
use crate::{Error, ExecContext, Result, Tuples};

/// The union of one branch, `first`, with the union of the later ones, `rest`.
struct Union {
    first: Box<dyn Source>,
    rest: Box<dyn Source>,
    /// For each branch of `rest`, an evaluator that tells whether a tuple is in it.
    later: Vec<Arc<Evaluator>>,
    /// The number of tuples skipped in `first`, less the number taken from `rest`.
    owed: i64,
    exec: ExecContext,
}

impl Source for Union {
    fn next(&mut self) -> Result<Option<Pending<Tuples>>> {
        // `owed` can be negative by up to one batch, because `rest` answers a whole batch at a time.
        while self.owed <= 0
            && let Some(mut tuples) = self.first.next_now()?
        {
            let before = tuples.len;
            for branch in &self.later {
                let absent = branch.at(&tuples, &self.exec)?.0.not(&self.exec)?;
                tuples = tuples.filter(&absent, &self.exec)?;
            }
            self.owed += (before - tuples.len) as i64;
            if tuples.len > 0 {
                return ready(tuples);
            }
        }
        let Some(tuples) = self.rest.next_now()? else { return Ok(None) };
        self.owed -= tuples.len as i64;
        ready(tuples)
    }
}

/// Returns the distinct tuples of all `branches`. Each branch comes with an evaluator that tells whether it has a given
/// tuple.
pub fn union(mut branches: Vec<(Box<dyn Source>, Arc<Evaluator>)>, exec: &ExecContext) -> Result<Box<dyn Source>> {
    let (mut rest, last) = branches.pop().ok_or(Error::Internal("a query has no branch"))?;
    let mut later = vec![last];
    for (first, evaluator) in branches.into_iter().rev() {
        rest = Box::new(Union { first, rest, later: later.clone(), owed: 0, exec: exec.clone() });
        later.insert(0, evaluator);
    }
    Ok(rest)
}
