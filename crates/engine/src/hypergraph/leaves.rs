//! Chooses the order in which signed leaves are removed.
//!
//! **Idea.** Remove the cheapest leaf while there is one. *Twins* are variables of one pivot that occur in the same
//! edges, and so are removed together.
//!
//! **Invariant.** Removing a leaf keeps a query in the linear class or out of it. So the choice changes only a constant
//! factor.
//!
//! **Cost.** Each of `n` removals looks at `n` variables and their edges, which is polynomial in the size of the query.

use itertools::Itertools;

use super::{Edge, Hypergraph, VarSet};
use crate::{Enumeration, Var};

/// If not all comparisons can be answered by ranges, this many ways to leave some out are tried.
const MAX_SUBSETS: usize = 128;

/// What becomes of the leaves that are removed. It decides which leaf is best to remove next.
#[derive(Clone, Copy)]
pub enum Purpose {
    /// They are summed out.
    SumOut,
    /// They are enumerated, in the reverse of the order in which they are removed.
    Enumerate,
}

/// In these methods, `rows` holds the number of rows of each atom, as far as that is known.
impl Hypergraph {
    /// Removes leaves that are not in `keep` until there are none, and returns them in that order, as sets of twins.
    pub fn remove_leaves(&mut self, keep: &VarSet, purpose: Purpose, rows: &[usize]) -> Vec<Vec<Var>> {
        let (mut removed, mut last_pivot) = (Vec::new(), None);
        while let Some((twins, pivot)) = self.next_leaf(keep, purpose, last_pivot, rows) {
            self.remove(&twins, &pivot);
            last_pivot = Some(pivot.atom);
            removed.push(twins);
        }
        removed
    }

    /// Returns the best twins to remove next, and their pivot. `last_pivot` is that of the twins before, if any.
    pub fn next_leaf(
        &self,
        keep: &VarSet,
        purpose: Purpose,
        last_pivot: Option<usize>,
        rows: &[usize],
    ) -> Option<(Vec<Var>, Edge)> {
        let candidates = self.vars().difference(keep).copied().collect_vec();
        let cost = |&(var, pivot): &(Var, &Edge)| {
            let rows = rows.get(pivot.atom).copied().unwrap_or(0) as i64;
            match purpose {
                // Finish one table at a time, and take the largest first. It is then enumerated last, in long runs.
                Purpose::Enumerate => (usize::from(last_pivot != Some(pivot.atom)), -rows, -(var as i64)),
                // Sum out the leaf with the shortest chain first, and then the one with the smallest pivot.
                Purpose::SumOut => (self.beyond(var, pivot).len(), rows, -(var as i64)),
            }
        };
        let leaves = candidates.iter().filter_map(|&var| Some((var, self.leaf_pivot(var)?)));
        for (var, pivot) in leaves.sorted_by_key(cost) {
            // If the twins have too many comparisons for one leaf, only those without any can go now.
            let mut twins = self.twins(var, pivot, &candidates);
            if !self.can_compare(&twins, pivot) {
                twins.retain(|&twin| self.compared(&[twin], pivot).is_empty());
            }
            if twins.contains(&var) {
                return Some((twins, pivot.clone()));
            }
        }
        None
    }

    /// Finds a way to enumerate all the variables that uses as many comparisons as it can, and leaves the rest to be
    /// tested on each row. Returns `None` if it can use none.
    pub fn with_some_comparisons(&self, rows: &[usize]) -> Option<Enumeration> {
        // A comparison within one positive edge only filters that table, so leaving it out gains nothing.
        let spanning = self.comparisons.iter().filter(|&sides| !self.covers(sides)).copied().unique().collect_vec();

        // Try the subsets to leave out, the smallest first. At least one comparison must still be used.
        for tested in spanning.iter().copied().powerset().take(MAX_SUBSETS) {
            if tested.len() == spanning.len() {
                continue;
            }
            let is_used = |&&[a, b]: &&[Var; 2]| !tested.contains(&[a, b]) && !tested.contains(&[b, a]);
            let comparisons = self.comparisons.iter().filter(is_used).copied().collect();
            let mut rest = Self { edges: self.edges.clone(), comparisons, pinned: VarSet::new() };
            let leaves = rest.remove_leaves(&VarSet::new(), Purpose::Enumerate, rows);
            if rest.vars().is_empty() {
                return Some(Enumeration { leaves, tested });
            }
        }
        None
    }
}
