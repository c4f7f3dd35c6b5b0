//! Says why a query is outside the linear class.

use itertools::Itertools;

use super::schedule::Goal;
use crate::faq::{Class, Form, Hypergraph, Obstacle, Query, Ranged, VarSet};

/// Names the most basic obstacle in `graph`. `core` is what was left of it when its leaves ran out.
pub fn describe(query: &Query, graph: &Hypergraph, core: &Hypergraph) -> Obstacle {
    // If the leaves run out even when no variable must be kept and nothing is compared, the joins have a cycle.
    let joins = Hypergraph { edges: graph.edges.clone(), comparisons: Vec::new(), pinned: VarSet::new() };
    if let (_, Some(cycle)) = Goal::default().schedule(joins) {
        let vars = cycle.vars();
        let reason = format!("a cycle runs through {} in {}", names(query, &vars), atoms_on(query, &cycle, &vars));
        return Obstacle { class: Class::Cyclic, reason };
    }
    Obstacle { class: Class::NotFreeConnex, reason: acyclic_reason(query, core) }
}

fn acyclic_reason(query: &Query, core: &Hypergraph) -> String {
    if let Some(residual) = query.residuals.first() {
        return format!(
            "the condition {} must be tested on each combination of rows, because only equalities, <> and comparisons of one table with another can be joined on",
            residual.text
        );
    }
    if let Some(id) = query.atoms.iter().position(|atom| atom.form() == Some(&Form::Widened)) {
        return format!("the keys of {} come from several tables", query.atom_text(id));
    }

    let vars = core.vars();
    let compared = comparisons_in(query, core).join(", ");
    if !compared.is_empty() {
        let atoms = atoms_on(query, core, &vars);
        return format!("no order in which to sort the tables serves both {compared} and the joins between {atoms}");
    }

    let mut kept = query.free();
    if let Some(ranking) = &query.ranking
        && vars.is_subset(&kept)
    {
        let ends =
            ranking.partition.iter().copied().chain(ranking.numbered_by().into_iter().map(|(var, _)| var)).collect();
        let atoms = atoms_on(query, core, &vars);
        return format!(
            "the ranking needs {} together, but they are linked only through other columns, in {atoms}",
            names(query, &ends)
        );
    }

    // The variable under DISTINCT is an end of the path, unless it is the only one that is summed out.
    if let Some(distinct) = query.distinct_var()
        && vars.iter().any(|var| *var != distinct && !kept.contains(var))
    {
        kept.insert(distinct);
    }
    let (ends, middle) = (&vars & &kept, &vars - &kept);
    format!(
        "the output has {} but not {}, on the path between them: {}",
        names(query, &ends),
        names(query, &middle),
        atoms_on(query, core, &middle)
    )
}

fn names(query: &Query, vars: &VarSet) -> String {
    query.names(&vars.iter().copied().collect_vec())
}

/// Lists the atoms of `graph` that link one of `vars` with another variable.
fn atoms_on(query: &Query, graph: &Hypergraph, vars: &VarSet) -> String {
    let linking = graph.edges.iter().filter(|edge| edge.vars.len() > 1 && !edge.vars.is_disjoint(vars));
    linking.map(|edge| query.atom_text(edge.atom)).join(", ")
}

/// Returns the text of each comparison, and of each subquery with boxes, that is still in `core`.
fn comparisons_in(query: &Query, core: &Hypergraph) -> Vec<String> {
    let is_left = |sides| core.comparisons.contains(&sides);
    let own = query.comparisons.iter().filter(|comparison| is_left([comparison.low, comparison.high]));
    let subqueries = query.atoms.iter().positions(|atom| atom.ranged.iter().flat_map(Ranged::comparisons).any(is_left));
    own.map(|comparison| comparison.text.clone()).chain(subqueries.map(|id| query.atom_text(id))).collect()
}
