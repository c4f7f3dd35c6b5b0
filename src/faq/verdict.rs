//! What a whole statement costs, in plain words.

use std::fmt;

use itertools::Itertools;

use super::explain::in_words;

/// The verdict lists this many steps, and only counts the rest.
const MAX_STEPS_SHOWN: usize = 4;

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
    /// Some join is outside the linear class, but is proved to take less than quadratic time, such as N^1.5.
    Subquadratic,
}

/// One step that is outside the linear class, or that reads more rows than its tables have.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Finding {
    pub cost: Cost,
    pub step: String,
    /// The proved exponent of its time, in hundredths. Only a step that is [`Cost::Subquadratic`] has one.
    exponent: Option<u32>,
    /// The columns whose uniqueness would make it linear. It is empty if no key would.
    unique: Vec<String>,
    /// What would help, or why nothing would.
    pub advice: Option<&'static str>,
}

impl Finding {
    pub fn new(cost: Cost, step: String) -> Self {
        Self { cost, step, exponent: None, unique: Vec::new(), advice: None }
    }

    pub fn with_advice(self, advice: &'static str) -> Self {
        Self { advice: Some(advice), ..self }
    }

    /// Notes that the step takes `O(N^exponent)` time at worst.
    pub fn bounded_by(self, exponent: f64) -> Self {
        if exponent >= 2.0 {
            return self;
        }
        let advice = self.advice.filter(|_| exponent > 1.0);
        Self { cost: Cost::Subquadratic, exponent: Some((100.0 * exponent).round() as u32), advice, ..self }
    }

    /// Notes that the step is linear if `columns` are unique. With no columns it is linear on any data.
    pub fn linear_if_unique(self, columns: Option<Vec<String>>) -> Self {
        match columns {
            Some(_) if self.is_linear() => self,
            Some(columns) if columns.is_empty() => self.bounded_by(1.0),
            Some(unique) => Self { unique, advice: None, ..self },
            None => self,
        }
    }

    fn is_linear(&self) -> bool {
        self.exponent == Some(100)
    }

    /// Whether the step can be slow whatever the keys are.
    fn is_certain(&self) -> bool {
        self.unique.is_empty() && !self.is_linear()
    }

    /// Returns a key by which a costlier step is greater.
    fn severity(&self) -> (u8, Option<u32>) {
        let class = match self.cost {
            _ if self.is_linear() => 0,
            Cost::Linear => 0,
            Cost::Widened => 1,
            Cost::Subquadratic => 2,
            Cost::ListsJoin => 3,
            Cost::Quadratic => 4,
        };
        (class, self.exponent)
    }
}

/// The cost of a whole statement, and the steps that decide it.
///
/// It displays as the first lines of EXPLAIN.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Verdict {
    /// Those that no key would help come first, and among them the costliest.
    findings: Vec<Finding>,
    /// Whether some step sorts, which turns linear time into n log n.
    sorts: bool,
}

impl Verdict {
    pub(crate) fn note_sort(&mut self) {
        self.sorts = true;
    }

    pub(crate) fn note(&mut self, finding: Finding) {
        if !self.findings.contains(&finding) {
            self.findings.push(finding);
            self.findings.sort_by_key(|finding| std::cmp::Reverse((finding.is_certain(), finding.severity())));
        }
    }

    /// How its time grows, at worst. That is without assuming that any column is unique.
    pub fn cost(&self) -> Cost {
        self.findings.iter().max_by_key(|finding| finding.severity()).map_or(Cost::Linear, |finding| finding.cost)
    }

    /// The step that keeps it from being linear, as a sentence in the statement's own names. Of several, it is one that
    /// is slow whatever the keys are, if there is any.
    pub fn step(&self) -> Option<&str> {
        self.findings.first().map(|finding| finding.step.as_str())
    }

    /// What to change if something would help, or else why nothing would, if that is known.
    pub fn advice(&self) -> Option<&str> {
        self.findings.first()?.advice
    }

    fn headline(&self) -> String {
        let growth = if self.sorts { "n log n" } else { "linear" };
        let Some(lead) = self.findings.first().filter(|lead| lead.is_certain()) else {
            let unique = self.findings.iter().flat_map(|finding| &finding.unique).unique().cloned().collect_vec();
            return match &unique[..] {
                [] if self.sorts => format!("{growth} in the rows that it reads and returns, since it sorts"),
                [] => format!("{growth} in the rows that it reads and returns"),
                unique => format!("{growth} if {}", are_unique(unique)),
            };
        };
        match (lead.cost, lead.exponent) {
            (_, Some(exponent)) => format!("N^{} at worst, for tables of N rows", f64::from(exponent) / 100.0),
            (Cost::Widened, _) => format!("{growth} on most data"),
            (Cost::ListsJoin, _) => "grows with the size of a join, which may be far larger than its tables".into(),
            _ => "can be quadratic or worse".into(),
        }
    }
}

fn are_unique(columns: &[String]) -> String {
    format!("{} {} unique", in_words(columns), if columns.len() == 1 { "is" } else { "are" })
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Verdict: {}.", self.headline())?;
        let steps = self.findings.iter().filter(|finding| !finding.is_linear()).collect_vec();
        for (number, finding) in steps.iter().take(MAX_STEPS_SHOWN).enumerate() {
            write!(f, "\n  {}{}", if number == 0 { "" } else { "Also: " }, finding.step)?;
            if !finding.unique.is_empty() && steps[0].is_certain() {
                write!(f, " That is linear if {}.", are_unique(&finding.unique))?;
            }
            if let Some(advice) = finding.advice.filter(|_| number == 0) {
                write!(f, "\n  {advice}")?;
            }
        }
        match steps.len().saturating_sub(MAX_STEPS_SHOWN) {
            0 => Ok(()),
            more => write!(f, "\n  The steps that are not listed here number {more}."),
        }
    }
}
