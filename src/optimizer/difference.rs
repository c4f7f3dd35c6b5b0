//! The branches of a difference (the paper's section 7).
//!
//! **Idea.** `Q ∧ ¬(R1 ∧ … ∧ Rm)` is the union over `i` of `Q ∧ ¬Ri`, and each of those may be in
//! the class even when the `Ri` together are cyclic. To aggregate, branch `i` also asserts
//! `R1 … Ri−1`.
//!
//! **Invariant.** With measures or a ranking the branches are disjoint, so their totals add up.
//!
//! **Cost.** One branch for each choice of one atom from each difference.

use crate::faq::{AtomId, Query};

/// Returns for each branch the subtracted atoms that have a match in it, and those that have none. For `¬(A ∧ B)` the
/// disjoint branches are `¬A`, given as `([], [A])`, and `A ∧ ¬B`, given as `([A], [B])`.
pub fn branches(query: &Query) -> Vec<(Vec<AtomId>, Vec<AtomId>)> {
    let disjoint = !query.measures().is_empty() || query.ranking.is_some();
    let mut branches = vec![(Vec::new(), Vec::new())];
    for atoms in &query.differences {
        // An asserted atom can close a cycle, and a narrow one seldom does. So the narrow ones come first, and are
        // asserted most often.
        let mut atoms = atoms.clone();
        atoms.sort_by_key(|&id| query.atoms[id].vars().len());

        // Split each branch so far by which atom of this difference has no match.
        let mut split = Vec::new();
        for (asserted, denied) in &branches {
            for (position, &unmatched) in atoms.iter().enumerate() {
                let matched = if disjoint { &atoms[..position] } else { &[] };
                split.push(([asserted.as_slice(), matched].concat(), [denied.as_slice(), &[unmatched]].concat()));
            }
        }
        branches = split;
    }
    branches
}
