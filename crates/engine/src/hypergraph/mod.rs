//! Signed hypergraphs and their leaves (the paper's section 3).
//!
//! A query's hypergraph has a vertex for each variable and an edge for each atom. A *signed leaf* is a variable that
//! can be summed out in linear time, and a query is in the linear class if removing leaves empties its hypergraph.
//!
//! ```text
//! customers(c) ⊗ products(p) ⊗ ¬bought(c, p)
//!     p is a leaf: its pivot {p} lies inside the negative edge {c, p}.
//! customers(c, r) ⊗ products(p) ⊗ ¬bought(c, p) ⊗ ¬banned(r, p)
//!     p is no leaf: neither of {c, p} and {r, p} contains the other.
//! ```

mod leaves;

use std::collections::BTreeSet;

pub use leaves::Purpose;

use crate::linear::eliminate::Product;
use crate::{Predicate, RankComparison, Term, Var, group_comparisons};

/// A set of variables.
pub type VarSet = BTreeSet<Var>;

/// Says whether an edge is joined or negated.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sign {
    /// Every result row matches a row of the table.
    Positive,
    /// The table is negated or left-joined, so a result row need not match it.
    Negative,
}

/// The shape of one table.
#[derive(Debug, Clone)]
pub struct Edge {
    /// The number of the table. No other edge has the same.
    pub atom: usize,
    /// Whether the table is joined or negated.
    pub sign: Sign,
    /// The variables of its columns.
    pub vars: VarSet,
}

/// The shape of a query.
#[derive(Debug, Clone)]
pub struct Hypergraph {
    /// One edge for each table.
    pub edges: Vec<Edge>,
    /// The low and the high side of each `<` or `<=`.
    pub comparisons: Vec<[Var; 2]>,
    /// The variables that a residual condition reads. They are never leaves.
    pub pinned: VarSet,
}

impl Hypergraph {
    /// Returns the shape of `product`. Its edges are numbered in the order of `Product::tables`.
    pub(crate) fn of(product: &Product, predicates: &[Predicate]) -> Self {
        let edge = |(atom, term): (usize, &Term)| Edge {
            atom,
            sign: if matches!(term, Term::Positive(_)) { Sign::Positive } else { Sign::Negative },
            vars: term.table().tuples.vars().into_iter().collect(),
        };
        Self {
            edges: product.terms.iter().flat_map(Term::flattened).enumerate().map(edge).collect(),
            comparisons: product.comparisons.iter().map(RankComparison::vars).collect(),
            pinned: predicates.iter().flat_map(|predicate| &predicate.vars).copied().collect(),
        }
    }

    /// Returns the variables of all the edges.
    pub fn vars(&self) -> VarSet {
        self.edges.iter().flat_map(|edge| &edge.vars).copied().collect()
    }

    /// Returns whether one positive edge has all of `vars`.
    pub fn covers<'a>(&self, vars: impl IntoIterator<Item = &'a Var> + Copy) -> bool {
        let has_all = |edge: &Edge| vars.into_iter().all(|var| edge.vars.contains(var));
        self.edges.iter().any(|edge| edge.sign == Sign::Positive && has_all(edge))
    }

    /// Returns `var` and every variable that shares an edge or a comparison with it.
    pub(crate) fn neighbourhood(&self, var: Var) -> VarSet {
        let joined = self.edges.iter().filter(|edge| edge.vars.contains(&var)).flat_map(|edge| &edge.vars);
        joined.chain(self.comparisons.iter().filter(|sides| sides.contains(&var)).flatten()).copied().collect()
    }

    /// Returns the edges of one sign that have `var`.
    pub fn edges_of(&self, var: Var, sign: Sign) -> impl Iterator<Item = &Edge> {
        self.edges.iter().filter(move |edge| edge.sign == sign && edge.vars.contains(&var))
    }

    /// Returns the positive edge that contains every positive edge of `var`, if there is one.
    pub fn pivot(&self, var: Var) -> Option<&Edge> {
        let widest = self.edges_of(var, Sign::Positive).max_by_key(|edge| edge.vars.len())?;
        self.edges_of(var, Sign::Positive).all(|edge| edge.vars.is_subset(&widest.vars)).then_some(widest)
    }

    /// Returns the negative edges of `var` that are not inside `pivot`, the narrowest first.
    pub fn beyond(&self, var: Var, pivot: &Edge) -> Vec<&Edge> {
        let mut edges: Vec<_> =
            self.edges_of(var, Sign::Negative).filter(|edge| !edge.vars.is_subset(&pivot.vars)).collect();
        edges.sort_by_key(|edge| edge.vars.len());
        edges
    }

    /// Returns the pivot of `var` if that is a signed leaf (Definition 3.2). It is one if the negative edges beyond the
    /// pivot form a chain, in which each contains the one before and the first contains the pivot.
    pub fn leaf_pivot(&self, var: Var) -> Option<&Edge> {
        if self.pinned.contains(&var) {
            return None;
        }
        let pivot = self.pivot(var)?;
        let chain = std::iter::once(pivot).chain(self.beyond(var, pivot));
        let is_nested = chain.is_sorted_by(|inner, outer| inner.vars.is_subset(&outer.vars));
        if is_nested { Some(pivot) } else { None }
    }

    /// Returns those of `candidates` that can be removed together with the leaf `var`, if comparisons are ignored. They
    /// are in its pivot, and in just the same other edges.
    pub fn twins(&self, var: Var, pivot: &Edge, candidates: &[Var]) -> Vec<Var> {
        let outside = || self.edges.iter().filter(|edge| !edge.vars.is_subset(&pivot.vars));
        let is_twin = |other: &Var| {
            pivot.vars.contains(other)
                && !self.pinned.contains(other)
                && outside().all(|edge| edge.vars.contains(other) == edge.vars.contains(&var))
        };
        candidates.iter().copied().filter(is_twin).collect()
    }

    /// Returns the comparisons between one of `vars` and a variable outside `pivot`, each with its sides in that order.
    pub fn compared(&self, vars: &[Var], pivot: &Edge) -> Vec<[Var; 2]> {
        let both_ways = self.comparisons.iter().flat_map(|&[a, b]| [[a, b], [b, a]]);
        both_ways.filter(|[inner, outer]| vars.contains(inner) && !pivot.vars.contains(outer)).collect()
    }

    /// Whether the comparisons of the twins `vars` allow their removal. They must fall into at most two dimensions. One
    /// positive edge must also have their other sides, together with the variables of the pivot and of the chain's
    /// edges that lack those sides.
    pub fn can_compare(&self, vars: &[Var], pivot: &Edge) -> bool {
        let compared = self.compared(vars, pivot);
        if compared.is_empty() {
            return true;
        }
        let outer: VarSet = compared.iter().map(|[_, outer]| *outer).collect();
        let below = self.beyond(vars[0], pivot).into_iter().take_while(|edge| !outer.is_subset(&edge.vars));
        let key = below.chain([pivot]).flat_map(|edge| &edge.vars).filter(|var| !vars.contains(var));
        let key: VarSet = key.chain(&outer).copied().collect();
        let is_guarded = self.covers(&key);
        match &group_comparisons(&compared, |var| vars.contains(var))[..] {
            [_] => is_guarded,
            [a, b] => is_guarded && (vars.contains(&a.point) || vars.contains(&b.point)),
            _ => false,
        }
    }

    /// Removes the twins `vars`, with their comparisons and the edges that `pivot` absorbs.
    pub fn remove(&mut self, vars: &[Var], pivot: &Edge) {
        let is_absorbed =
            |edge: &Edge| vars.iter().any(|var| edge.vars.contains(var)) && edge.vars.is_subset(&pivot.vars);
        self.edges.retain(|edge| edge.atom == pivot.atom || !is_absorbed(edge));
        self.edges.iter_mut().for_each(|edge| edge.vars.retain(|var| !vars.contains(var)));
        self.comparisons.retain(|sides| !sides.iter().any(|side| vars.contains(side)));
    }
}
