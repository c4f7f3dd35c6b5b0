//! Says why a query is outside the class.

use itertools::Itertools;

use super::schedule::Goal;
use crate::faq::{Class, Form, Hypergraph, Obstacle, Query, Ranged, VarSet};

/// `core` is what remained of `graph` when its leaves ran out.
pub fn describe(query: &Query, graph: &Hypergraph, core: &Hypergraph) -> Obstacle {
    let names = |vars: VarSet| query.names(&Vec::from_iter(vars));
    let atoms_on = |graph: &Hypergraph, vars: &VarSet| {
        let linking = graph.edges.iter().filter(|edge| edge.vars.len() > 1 && !edge.vars.is_disjoint(vars));
        linking.map(|edge| query.atom_text(edge.atom)).collect::<Vec<_>>().join(", ")
    };
    let unpinned = Hypergraph { edges: graph.edges.clone(), comparisons: Vec::new(), pinned: VarSet::new() };
    if let (_, Some(cycle)) = Goal::default().schedule(unpinned) {
        let reason = format!("a cycle runs through {} in {}", names(cycle.vars()), atoms_on(&cycle, &cycle.vars()));
        return Obstacle { class: Class::Cyclic, reason };
    }
    let unwidened = query.atoms.iter().position(|atom| atom.form() == Some(&Form::Widened));
    let is_left = |low, high| core.comparisons.contains(&[low, high]);
    let compared = query.comparisons.iter().filter(|own| is_left(own.low, own.high)).map(|own| own.text.clone());
    let with_boxes = |id: &usize| {
        query.atoms[*id].ranged.iter().flat_map(Ranged::comparisons).any(|[side, outer]| is_left(side, outer))
    };
    let compared = compared.chain((0..query.atoms.len()).filter(with_boxes).map(|id| query.atom_text(id))).join(", ");
    let reason = match query.residuals.first() {
        Some(residual) => {
            format!("{} is no equality, comparison or negation, so each combination must be tested", residual.text)
        }
        None if let Some(id) = unwidened => format!("no one table has the keys of {}", query.atom_text(id)),
        None if !compared.is_empty() => {
            format!(
                "{compared} cannot be made on sorted values, the way that these are joined: {}",
                atoms_on(core, &core.vars())
            )
        }
        None if let Some(ranking) = query.ranking.as_ref().filter(|_| core.vars().is_subset(&query.free())) => {
            let ends = ranking
                .partition
                .iter()
                .copied()
                .chain(ranking.numbered_by().into_iter().map(|(var, _)| var))
                .collect();
            format!(
                "it is ranked by {}, with others on the path between them: {}",
                names(ends),
                atoms_on(core, &core.vars())
            )
        }
        None => {
            let mut kept = query.free();
            kept.extend(
                query
                    .distinct_var()
                    .filter(|var| core.vars().iter().any(|other| other != var && !kept.contains(other))),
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
