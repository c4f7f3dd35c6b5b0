//! Says why a query is outside the class.

use super::schedule::Goal;
use crate::faq::{Class, Hypergraph, Obstacle, Query, VarSet};

/// `core` is what remained of `graph` when its leaves ran out.
pub fn describe(query: &Query, graph: &Hypergraph, core: &Hypergraph) -> Obstacle {
    let names = |vars: VarSet| query.names(&Vec::from_iter(vars));
    let atoms_on = |graph: &Hypergraph, vars: &VarSet| {
        let linking = graph.edges.iter().filter(|edge| edge.vars.len() > 1 && !edge.vars.is_disjoint(vars));
        linking.map(|edge| query.atom_text(edge.atom)).collect::<Vec<_>>().join(", ")
    };
    let unpinned = Hypergraph { edges: graph.edges.clone(), pinned: VarSet::new() };
    if let (_, Some(cycle)) = Goal::ACYCLIC.schedule(unpinned) {
        let reason = format!("a cycle runs through {} in {}", names(cycle.vars()), atoms_on(&cycle, &cycle.vars()));
        return Obstacle { class: Class::Cyclic, reason };
    }
    let reason = match query.residuals.first() {
        Some(residual) => format!("{} is no equality or negation, so each combination must be tested", residual.text),
        None => {
            let mut kept = query.free();
            kept.extend(
                query.counted().filter(|var| core.vars().iter().any(|other| other != var && !kept.contains(other))),
            );
            let inner: VarSet = core.vars().difference(&kept).copied().collect();
            let ends = core.vars().intersection(&kept).copied().collect();
            format!(
                "the output has {} but not {}, on the path between them: {}",
                names(ends),
                names(inner.clone()),
                atoms_on(core, &inner)
            )
        }
    };
    Obstacle { class: Class::NotFreeConnex, reason }
}
