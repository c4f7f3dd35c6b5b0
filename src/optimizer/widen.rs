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
//! **Cost.** A breadth-first search of at most [`BUDGET`] classifications.

use std::collections::{BTreeMap, VecDeque};

use super::schedule::Goal;
use crate::faq::{AtomId, Hypergraph, Sign, Var, VarSet, Widening};

const BUDGET: usize = 128;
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
    let in_join_order = |(atom, vars): (AtomId, Vec<Var>)| {
        let own = &graph.edges.iter().find(|edge| edge.atom == atom)?.vars;
        Some((atom, join_order(graph, own, vars.into_iter().filter(|var| !own.contains(var)).collect())?))
    };
    let mut found: Vec<Widening> = Vec::new();
    let mut seen = Vec::from_iter(needed.map(in_join_order).collect::<Option<Additions>>());
    let mut queue = VecDeque::from(seen.clone());
    while let Some(additions) = queue.pop_front() {
        let mut widened = graph.clone();
        widened.edges.iter_mut().for_each(|edge| edge.vars.extend(additions.get(&edge.atom).into_iter().flatten()));
        match goal.schedule(widened.clone()) {
            (schedule, None) => found.push(Widening { additions: additions.into_iter().collect(), schedule }),
            (_, Some(core)) if found.is_empty() => {
                for next in moves(&widened, &core, &additions) {
                    if seen.len() < BUDGET && !seen.contains(&next) {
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
fn moves(graph: &Hypergraph, core: &Hypergraph, additions: &Additions) -> Vec<Additions> {
    let mut moves = Vec::new();
    for var in core.vars() {
        let Some(pivot) = core.pivot(var) else { continue };
        let edges = core.beyond(var, pivot);
        for first in 0..edges.len() {
            // Try each negative edge as the first of the chain.
            let mut chain = edges.clone();
            chain[..=first].rotate_right(1);
            let mut covered = pivot.vars.clone();
            moves.extend(chain.into_iter().try_fold(additions.clone(), |mut additions, edge| {
                let added = join_order(graph, &edge.vars, covered.difference(&edge.vars).copied().collect())?;
                if !added.is_empty() {
                    additions.entry(edge.atom).or_default().extend(added);
                }
                covered.extend(&edge.vars);
                Some(additions)
            }));
        }
    }
    moves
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
