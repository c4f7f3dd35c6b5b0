//! The union of overlapping branches, with no repeats and no memory of the output.
//!
//! **Idea** (Durand and Strozecki, in place of the paper's Cheater's Lemma). List the first branch, but hold back each
//! tuple that a later branch also has. For every tuple held back, list one from the union of the later branches.
//!
//! **Invariant.** The later branches have at least as many tuples as are ever held back, so each
//! step ends in an answer, however heavily the branches overlap.
//!
//! **Cost.** For each batch of answers, at most one batch from each branch and its probes.

use std::sync::Arc;

use crate::columns::source::{Pending, Source, ready};
use crate::terms::evaluate::Evaluator;
use crate::{Error, ExecContext, Result, Tuples};

struct Union {
    first: Box<dyn Source>,
    rest: Box<dyn Source>,
    /// Tells whether a tuple is in each branch of `rest`.
    later: Vec<Arc<Evaluator>>,
    /// Tuples held back, less those listed from `rest`.
    owed: i64,
    exec: ExecContext,
}

impl Source for Union {
    fn next(&mut self) -> Result<Option<Pending<Tuples>>> {
        // Credit is at most one batch: `rest` may have answered ahead for tuples held back now.
        while self.owed <= 0
            && let Some(mut tuples) = self.first.next_now()?
        {
            let listed = tuples.len;
            for branch in &self.later {
                let absent = branch.at(&tuples, &self.exec)?.0.not(&self.exec)?;
                tuples = tuples.filter(&absent, &self.exec)?;
            }
            self.owed += (listed - tuples.len) as i64;
            if tuples.len > 0 {
                return ready(tuples);
            }
        }
        let Some(tuples) = self.rest.next_now()? else { return Ok(None) };
        self.owed -= tuples.len as i64;
        ready(tuples)
    }
}

/// The tuples of all `branches`, each of which comes with the way to probe it.
pub fn union(mut branches: Vec<(Box<dyn Source>, Arc<Evaluator>)>, exec: &ExecContext) -> Result<Box<dyn Source>> {
    let (mut rest, last) = branches.pop().ok_or(Error::Internal("a query has no branch"))?;
    let mut later = vec![last];
    for (first, evaluator) in branches.into_iter().rev() {
        rest = Box::new(Union { first, rest, later: later.clone(), owed: 0, exec: exec.clone() });
        later.insert(0, evaluator);
    }
    Ok(rest)
}
