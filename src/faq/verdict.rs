//! What a whole statement costs, in plain words.

use std::fmt;

/// How the time of a statement grows with its tables, at worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cost {
    /// With the rows that it reads and returns, but for the logarithm of a sort.
    Linear,
    /// Also with the join that widens a negated table, which is small on most data.
    Widened,
    /// Some step reads every row of a join, which may be far more than the tables and the answer have.
    ListsJoin,
    /// Some join can take quadratic time or more, however few rows it gives.
    Quadratic,
}

/// One step that is not linear.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Finding {
    pub cost: Cost,
    pub step: String,
    pub advice: Option<&'static str>,
}

/// The cost of a whole statement, and the step that decides it.
///
/// It displays as the first lines of EXPLAIN.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Verdict {
    worst: Option<Finding>,
    /// Whether some step sorts, which turns linear time into n log n.
    sorts: bool,
}

impl Verdict {
    pub(crate) fn note_sort(&mut self) {
        self.sorts = true;
    }

    /// Records `finding` if it is costlier than all those before it.
    pub(crate) fn note(&mut self, finding: Finding) {
        if finding.cost as u8 > self.cost() as u8 {
            self.worst = Some(finding);
        }
    }

    /// How its time grows, at worst.
    pub fn cost(&self) -> Cost {
        self.worst.as_ref().map_or(Cost::Linear, |finding| finding.cost)
    }

    /// The step that keeps it from being linear, as a sentence in the statement's own names.
    pub fn step(&self) -> Option<&str> {
        self.worst.as_ref().map(|finding| finding.step.as_str())
    }

    /// What to change, if something would help.
    pub fn advice(&self) -> Option<&str> {
        self.worst.as_ref()?.advice
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let growth = if self.sorts { "n log n" } else { "linear" };
        match self.cost() {
            Cost::Linear if self.sorts => {
                write!(f, "Verdict: {growth} in the rows that it reads and returns, since it sorts.")?
            }
            Cost::Linear => write!(f, "Verdict: {growth} in the rows that it reads and returns.")?,
            Cost::Widened => write!(f, "Verdict: {growth} on most data.")?,
            Cost::ListsJoin => {
                f.write_str("Verdict: grows with the size of a join, which may be far larger than its tables.")?
            }
            Cost::Quadratic => f.write_str("Verdict: can be quadratic or worse.")?,
        }
        for line in self.step().into_iter().chain(self.advice()) {
            write!(f, "\n  {line}")?;
        }
        Ok(())
    }
}
