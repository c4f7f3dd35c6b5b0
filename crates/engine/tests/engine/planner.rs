//! A small planner for the random queries, which removes signed leaves in a random order.

use std::collections::BTreeSet;

use fastrand::Rng;
use itertools::Itertools;
use nonesuch_engine::{Branch, Step, Term, Var, group_comparisons};

type Vars = BTreeSet<Var>;

/// The variables of each table and condition of a branch.
pub struct Hypergraph {
    positive: Vec<Vars>,
    negative: Vec<Vars>,
    comparisons: Vec<[Var; 2]>,
    /// The variables that a predicate reads, which are never leaves.
    pinned: Vars,
}

impl Hypergraph {
    pub fn of(branch: &Branch) -> Self {
        let vars = |term: &Term| term.table().tuples.vars().into_iter().collect();
        let (positive, negative): (Vec<_>, Vec<_>) =
            branch.terms.iter().partition(|term| matches!(term, Term::Positive(_)));
        Self {
            positive: positive.into_iter().map(vars).collect(),
            negative: negative.into_iter().map(vars).collect(),
            comparisons: branch
                .comparisons
                .iter()
                .map(|comparison| [comparison.low.var, comparison.high.var])
                .collect(),
            pinned: branch.predicates.iter().flat_map(|predicate| predicate.vars.clone()).collect(),
        }
    }

    /// Returns the variables that have not been removed.
    pub fn vars(&self) -> Vec<Var> {
        self.positive.iter().flatten().copied().unique().collect()
    }

    /// Returns the variables of the pivot of `var`, if the engine can eliminate it.
    fn pivot(&self, var: Var) -> Option<Vars> {
        let positive = self.positive.iter().filter(|edge| edge.contains(&var));
        let pivot = positive.clone().max_by_key(|edge| edge.len())?;
        let layers = self.negative.iter().filter(|edge| edge.contains(&var) && !edge.is_subset(pivot));
        let chain = [pivot].into_iter().chain(layers.sorted_by_key(|edge| edge.len())).collect_vec();
        let is_leaf = !self.pinned.contains(&var)
            && positive.into_iter().all(|edge| edge.is_subset(pivot))
            && chain.is_sorted_by(|inner, outer| inner.is_subset(outer));
        if is_leaf && self.can_compare(var, &chain) { Some(pivot.clone()) } else { None }
    }

    /// Returns whether the comparisons of `var` fall into two dimensions at most, and one positive table has their
    /// outer sides.
    fn can_compare(&self, var: Var, chain: &[&Vars]) -> bool {
        let both_ways = self.comparisons.iter().flat_map(|&[a, b]| [[a, b], [b, a]]);
        let across = both_ways.filter(|[inner, outer]| *inner == var && !chain[0].contains(outer)).collect_vec();
        let outer: Vars = across.iter().map(|[_, outer]| *outer).collect();
        let lacking = chain.iter().take_while(|edge| !outer.is_subset(edge));
        let needed: Vars = lacking.copied().flatten().chain(&outer).copied().filter(|&other| other != var).collect();
        across.is_empty()
            || group_comparisons(&across, |&side| side == var).len() <= 2
                && self.positive.iter().any(|edge| needed.is_subset(edge))
    }

    /// Removes leaves among `candidates` until none is left, and returns them in the order of their removal.
    pub fn remove_leaves(&mut self, candidates: &[Var], random: &mut Rng) -> Vec<Vec<Var>> {
        let mut candidates = candidates.to_vec();
        random.shuffle(&mut candidates);
        let mut leaves = Vec::new();
        while let Some((var, pivot)) = candidates.iter().find_map(|&var| Some((var, self.pivot(var)?))) {
            // The pivot absorbs the tables that have the leaf and lie inside it.
            for edges in [&mut self.positive, &mut self.negative] {
                edges.retain(|edge| !(edge.contains(&var) && edge.is_subset(&pivot)));
            }
            self.positive.push(pivot);
            for edge in self.positive.iter_mut().chain(&mut self.negative) {
                edge.remove(&var);
            }
            self.comparisons.retain(|sides| !sides.contains(&var));
            leaves.push(vec![var]);
        }
        leaves
    }

    /// Plans the steps of `branch` that sum out all the variables except `free`. Those that are not leaves go bag
    /// by bag.
    pub fn plan_steps(&mut self, branch: &mut Branch, free: &[Var], random: &mut Rng) {
        let bound = self.vars().into_iter().filter(|var| !free.contains(var)).collect_vec();
        branch.steps = self.remove_leaves(&bound, random).into_iter().map(Step::Eliminate).collect();
        if branch.steps.len() < bound.len() {
            branch.steps.push(Step::Bags(free.to_vec()));
            let positive = vec![free.iter().copied().collect()];
            *self = Self { positive, negative: Vec::new(), comparisons: Vec::new(), pinned: Vars::new() };
        }
    }
}

/// Plans `branch` so that it enumerates the variables `free`. Returns whether that takes no nested loop.
pub fn plan(branch: &mut Branch, free: &[Var], random: &mut Rng) -> bool {
    let mut graph = Hypergraph::of(branch);
    graph.plan_steps(branch, free, random);
    branch.enumeration.leaves = graph.remove_leaves(free, random);
    graph.vars().is_empty() && branch.steps.iter().all(|step| matches!(step, Step::Eliminate(_)))
}
