//! Finds the negated atoms that, given more variables, bring a query into the class.
//!
//! **Idea.** A variable with a pivot fails to be a leaf only because its negative edges are no
//! chain above it. Make them one, by adding to each the variables of the one before. Which goes
//! first matters, and only the data can tell, so several answers are kept.
//!
//! **Invariant.** A variable is added only through a positive atom that shares a variable with
//! the edge: widening is a join, never a cross product.
//!
//! **Cost.** A breadth-first search of at most [`BUDGET`] classifications.

use std::collections::{BTreeMap, VecDeque};

use super::schedule::Goal;
use crate::faq::{AtomId, Hypergraph, Sign, Var, VarSet, Widening};

const BUDGET: usize = 128;
const MAX_KEPT: usize = 4;

type Additions = BTreeMap<AtomId, Vec<Var>>;

/// `needed` are the variables that some negated atoms must gain in any case.
pub fn widenings(goal: &Goal, graph: &Hypergraph, needed: impl Iterator<Item = (AtomId, Vec<Var>)>) -> Vec<Widening> {
    let in_join_order = |(atom, vars): (AtomId, Vec<Var>)| {
        let own = &graph.edges.iter().find(|edge| edge.atom == atom)?.vars;
        Some((atom, join_order(graph, own, vars.into_iter().filter(|var| !own.contains(var)).collect())?))
    };
    let mut found: Vec<Widening> = Vec::new();
    let mut seen = Vec::from_iter(needed.map(in_join_order).collect::<Option<Additions>>());
    let mut queue = VecDeque::from(seen.clone());
    while let Some(additions) = queue.pop_front().filter(|_| graph.pinned.is_empty()) {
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

/// The ways to make one more variable of `core` a leaf.
fn moves(graph: &Hypergraph, core: &Hypergraph, additions: &Additions) -> Vec<Additions> {
    let mut moves = Vec::new();
    for var in core.vars() {
        let Some(pivot) = core.pivot(var) else { continue };
        let edges = core.beyond(var, pivot);
        for first in 0..edges.len() {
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

/// `missing` in an order where each shares a positive edge with `start` or an earlier one.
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
