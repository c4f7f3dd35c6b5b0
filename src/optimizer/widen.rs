//! Finds the negated atoms that bring a query into the linear class if they are given more variables.
//!
//! **Idea.** A variable that has a pivot fails to be a leaf only because its negative edges do not form a chain above
//! it. Make them one, by adding to each edge the variables of the one before. For example, `¬banned(region, product)`
//! beside `¬bought(customer, product)` gains `customer` by a join with `customers(customer, region)`. It matters which
//! edge goes first, and only the data can tell, so several answers are kept.
//!
//! **Invariant.** A variable is added only through a positive atom that shares a variable with the edge. So widening is
//! a join, and never a cross product.
//!
//! **Cost.** A breadth-first search that classifies at most [`MAX_CANDIDATES`] hypergraphs.

use std::collections::{BTreeMap, VecDeque};

use super::schedule::Goal;
use crate::faq::{AtomId, Edge, Hypergraph, Sign, Var, VarSet, Widening};

const MAX_CANDIDATES: usize = 128;
const MAX_KEPT: usize = 4;

/// The variables that each negated atom gains.
type Additions = BTreeMap<AtomId, Vec<Var>>;

/// Returns the best few widenings of `graph`, those that add the fewest variables first. `needed` are the variables
/// that some negated atoms must gain in any case.
pub fn widenings(goal: &Goal, graph: &Hypergraph, needed: impl Iterator<Item = (AtomId, Vec<Var>)>) -> Vec<Widening> {
    // A residual condition needs the nested loop, however the atoms are widened.
    if !graph.pinned.is_empty() {
        return Vec::new();
    }

    // The search starts from the additions that are needed in any case.
    let in_join_order = |(atom, vars): (AtomId, Vec<Var>)| {
        let present = &graph.edges.iter().find(|edge| edge.atom == atom)?.vars;
        let missing = vars.into_iter().filter(|var| !present.contains(var)).collect();
        Some((atom, join_order(graph, present, missing)?))
    };
    let Some(start) = needed.map(in_join_order).collect::<Option<Additions>>() else { return Vec::new() };
    let mut seen = vec![start.clone()];
    let mut queue = VecDeque::from([start]);

    // A candidate that leaves a core is extended. Once one succeeds, only those already in the queue are tried.
    let mut found: Vec<Widening> = Vec::new();
    while let Some(additions) = queue.pop_front() {
        let mut widened = graph.clone();
        for edge in &mut widened.edges {
            edge.vars.extend(additions.get(&edge.atom).into_iter().flatten());
        }
        match goal.schedule(widened.clone()) {
            (schedule, None) => found.push(Widening { additions: additions.into_iter().collect(), schedule }),
            (_, Some(core)) if found.is_empty() => {
                for next in extensions(&widened, &core, &additions) {
                    if seen.len() < MAX_CANDIDATES && !seen.contains(&next) {
                        seen.push(next.clone());
                        queue.push_back(next);
                    }
                }
            }
            _ => {}
        }
    }

    found.sort_by_key(|widening| widening.additions.iter().map(|(_, vars)| vars.len()).sum::<usize>());
    found.truncate(MAX_KEPT);
    found
}

/// Returns each way to extend `additions` so that one more variable of `core` becomes a leaf. `core` is what is left of
/// `graph` when its leaves run out.
fn extensions(graph: &Hypergraph, core: &Hypergraph, additions: &Additions) -> Vec<Additions> {
    let mut extensions = Vec::new();
    for var in core.vars() {
        let Some(pivot) = core.pivot(var) else { continue };
        let edges = core.beyond(var, pivot);
        // Try each negative edge as the first of the chain.
        for first in 0..edges.len() {
            let mut chain = edges.clone();
            chain[..=first].rotate_right(1);
            extensions.extend(nest_edges(graph, pivot, &chain, additions.clone()));
        }
    }
    extensions
}

/// Extends `additions` so that each edge of `chain` contains `pivot` and the edges before it. Returns `None` if some
/// edge could gain a variable only by a cross product.
fn nest_edges(graph: &Hypergraph, pivot: &Edge, chain: &[&Edge], mut additions: Additions) -> Option<Additions> {
    let mut covered = pivot.vars.clone();
    for edge in chain {
        let missing = covered.difference(&edge.vars).copied().collect();
        let added = join_order(graph, &edge.vars, missing)?;
        if !added.is_empty() {
            additions.entry(edge.atom).or_default().extend(added);
        }
        covered.extend(&edge.vars);
    }
    Some(additions)
}

/// Orders the `missing` variables so that each shares a positive edge with `start` or with an earlier one. Returns
/// `None` if that is impossible.
fn join_order(graph: &Hypergraph, start: &VarSet, mut missing: Vec<Var>) -> Option<Vec<Var>> {
    let (mut reached, mut order) = (start.clone(), Vec::new());
    while !missing.is_empty() {
        let linked = |&var: &Var| graph.edges_of(var, Sign::Positive).any(|edge| !edge.vars.is_disjoint(&reached));
        let next = missing.remove(missing.iter().position(linked)?);
        reached.insert(next);
        order.push(next);
    }
    Some(order)
}
