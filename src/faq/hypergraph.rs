//! Signed hypergraphs and their leaves (the paper's section 3).

use std::collections::BTreeSet;

use super::{AtomId, Var};

pub type VarSet = BTreeSet<Var>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sign {
    Positive,
    Negative,
}

#[derive(Debug, Clone)]
pub struct Edge {
    pub atom: AtomId,
    pub sign: Sign,
    pub vars: VarSet,
}

#[derive(Debug, Clone)]
pub struct Hypergraph {
    pub edges: Vec<Edge>,
    /// Variables that a residual condition needs, which are never leaves.
    pub pinned: VarSet,
}

impl Hypergraph {
    pub fn vars(&self) -> VarSet {
        self.edges.iter().flat_map(|edge| &edge.vars).copied().collect()
    }

    pub fn edges_of(&self, var: Var, sign: Sign) -> impl Iterator<Item = &Edge> {
        self.edges.iter().filter(move |edge| edge.sign == sign && edge.vars.contains(&var))
    }

    /// The positive edge that contains every positive edge of `var`.
    pub fn pivot(&self, var: Var) -> Option<&Edge> {
        let widest = self.edges_of(var, Sign::Positive).max_by_key(|edge| edge.vars.len())?;
        self.edges_of(var, Sign::Positive).all(|edge| edge.vars.is_subset(&widest.vars)).then_some(widest)
    }

    /// The negative edges of `var` that stick out of `pivot`, narrowest first.
    pub fn beyond(&self, var: Var, pivot: &Edge) -> Vec<&Edge> {
        let mut edges: Vec<_> =
            self.edges_of(var, Sign::Negative).filter(|edge| !edge.vars.is_subset(&pivot.vars)).collect();
        edges.sort_by_key(|edge| edge.vars.len());
        edges
    }

    /// The pivot of `var` if it is a signed leaf (Definition 3.2): the negative edges that stick
    /// out of the pivot form a chain above it.
    pub fn leaf_pivot(&self, var: Var) -> Option<&Edge> {
        let pivot = self.pivot(var).filter(|_| !self.pinned.contains(&var))?;
        let nested = self
            .beyond(var, pivot)
            .into_iter()
            .try_fold(pivot, |inner, outer| inner.vars.is_subset(&outer.vars).then_some(outer));
        nested.map(|_| pivot)
    }

    /// Removes the leaves `vars`, which are in the same edges, and the edges that `pivot` absorbs.
    pub fn remove(&mut self, vars: &[Var], pivot: &Edge) {
        self.edges.retain(|edge| {
            edge.atom == pivot.atom || !(edge.vars.contains(&vars[0]) && edge.vars.is_subset(&pivot.vars))
        });
        self.edges.iter_mut().for_each(|edge| edge.vars.retain(|var| !vars.contains(var)));
    }
}
