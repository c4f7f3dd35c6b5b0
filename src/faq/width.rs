//! The bound on the time of a plan outside the linear class.
//!
//! The engine chooses its bags from the data. Its search is run here without data, which gives a bound that holds on any.

use std::fmt;

use nonesuch_engine::width::{Goal, worst_case};

use super::{AtomId, Branch, Formula, Measure, Plan, Query, Role, VarSet, Widening};

/// What is proved of a branch that is not linear.
#[derive(Debug, Clone, PartialEq)]
pub struct Width {
    /// Apart from the rows that it returns, the time is `O(N^exponent)` up to a logarithm, for tables of `N` rows.
    pub exponent: f64,
    /// The variables that are joined at once, in order.
    pub bags: Vec<VarSet>,
    /// The negated atoms that inclusion and exclusion removes.
    pub subtracted: Vec<AtomId>,
    /// Whether the exponent rests on splitting heavy values from light ones.
    pub splits: bool,
}

impl Width {
    /// Returns the width of `branch` without a widening. There is none for a branch that is linear, that is made to take
    /// the plain loop, or that tests a condition on each row of a listing.
    pub fn of_branch(query: &Query, plan: &Plan, branch: &Branch) -> Option<Self> {
        let schedule = &branch.schedule;
        if schedule.is_linear() || schedule.tests_enumerated_rows() || plan.is_loop_only {
            return None;
        }
        let graph = query.unwidened_hypergraph(&branch.asserted, &branch.denied);
        let goal = match (schedule.summed_onto(), &schedule.ranked_by_bags) {
            (Some(kept), _) => Goal {
                kept: kept.iter().copied().collect(),
                // The sides of boxes are not listed as low and high.
                carries: query.measures().is_empty() && query.atoms.iter().all(|atom| atom.ranged.is_none()),
                subtracts: query.measures().iter().all(is_exact),
            },
            (None, Some(groups)) => Goal { kept: groups.clone(), ..Goal::default() },
            // The free variables that are no leaves are enumerated by one loop.
            (None, None) => {
                let exponent = worst_case(&graph, &Goal::default(), &[])?.loop_exponent;
                let bags = vec![schedule.looped.iter().copied().collect()];
                return Some(Self { exponent, bags, subtracted: Vec::new(), splits: false });
            }
        };
        let unequal: Vec<_> = (0..query.atoms.len()).filter(|&id| query.atoms[id].role == Role::Unequal).collect();
        let case = worst_case(&graph, &goal, &unequal)?;
        Some(Self { exponent: case.exponent, bags: case.bags, subtracted: case.subtracted, splits: case.splits })
    }

    /// Returns the greatest width among the branches of `plan`, if each that is not linear has one.
    pub fn of(query: &Query, plan: &Plan) -> Option<Self> {
        let outside = plan.branches.iter().filter(|branch| !branch.schedule.is_linear());
        let widths: Option<Vec<_>> = outside.map(|branch| Self::of_branch(query, plan, branch)).collect();
        widths?.into_iter().max_by(|a, b| a.exponent.total_cmp(&b.exponent))
    }
}

impl Branch {
    /// Returns the widenings to try at run time. There are none if they would only widen `<>` conditions, and subtracting
    /// the equal pairs is linear on any data, since that stores no join.
    pub fn useful_widenings(&self, query: &Query, plan: &Plan) -> &[Widening] {
        let mut widened = self.widenings.iter().flat_map(|widening| &widening.additions).peekable();
        let widens_inequalities =
            widened.peek().is_some() && widened.all(|(id, _)| query.atoms[*id].role == Role::Unequal);
        let is_summed = query.ranking.is_none() && self.schedule.summed_onto().is_some();
        let is_linear = || Width::of_branch(query, plan, self).is_some_and(|width| width.exponent == 1.0);
        if widens_inequalities && is_summed && is_linear() { &[] } else { &self.widenings }
    }
}

/// Whether `measure` is sure to be computed in integers and Booleans. An average of integers is too, but has the type of
/// an average of floats.
fn is_exact(measure: &Measure) -> bool {
    match measure.formula {
        Formula::Count | Formula::Truth { .. } => true,
        Formula::Sum | Formula::Average => !measure.data_type.is_floating(),
        Formula::Statistic(_) | Formula::Extreme { .. } | Formula::Named(_) => false,
    }
}

/// It displays as its bound, such as `N^1.5`.
impl fmt::Display for Width {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.exponent == 1.0 { f.write_str("N") } else { write!(f, "N^{}", self.exponent) }
    }
}
