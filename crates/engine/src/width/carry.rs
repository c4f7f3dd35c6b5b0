//! Moves one side of a comparison along a path, in a query that asks only which tuples exist (after Wang and Yi).
//!
//! **Idea.** In `DISTINCT d FROM A(x, b), B(b, c), C(c, d, y) WHERE x < y`, only the least `x` of each `b` matters. So
//! `A` keeps one row for each `b`, and `B` gains the column `x` by a lookup. Then `b` is a leaf. Repeating that brings
//! the two sides together.
//!
//! **Invariant.** The variable is in one table only, and is on the same side of all its comparisons. So if some value
//! passes them all, its best value does.
//!
//! **Cost.** Linear for each step, and each step removes a table.

use itertools::Itertools;

use super::search::Goal;
use crate::columns::group::group;
use crate::columns::index::Index;
use crate::linear::eliminate::Product;
use crate::{Error, ExecContext, Hypergraph, NONE, Result, SelectionMask, Sign, Var};

/// One step of a compared variable from a table to another, which has all the first table's other variables.
pub struct Carry {
    var: Var,
    from: usize,
    to: usize,
}

impl Carry {
    /// Returns a step that `graph` allows, if there is one.
    pub fn find(graph: &Hypergraph, goal: &Goal) -> Option<Self> {
        let [lows, highs] = [0, 1].map(|side| graph.comparisons.iter().map(|sides| sides[side]).collect_vec());
        let step = |&var: &Var| {
            let is_needed = goal.kept.contains(&var) || graph.pinned.contains(&var);
            let from = graph.edges.iter().filter(|edge| edge.vars.contains(&var)).exactly_one().ok()?;
            if !goal.carries || is_needed || lows.contains(&var) && highs.contains(&var) {
                return None;
            }
            let mut others = graph.edges.iter().filter(|edge| edge.sign == Sign::Positive && edge.atom != from.atom);
            let to = others.find(|edge| from.vars.iter().all(|own| *own == var || edge.vars.contains(own)))?;
            Some(Self { var, from: from.atom, to: to.atom })
        };
        lows.iter().chain(&highs).find_map(step)
    }

    /// Takes the step in a hypergraph.
    pub fn apply_to_graph(&self, graph: &mut Hypergraph) {
        graph.edges.retain(|edge| edge.atom != self.from);
        graph.edges.iter_mut().filter(|edge| edge.atom == self.to).for_each(|edge| _ = edge.vars.insert(self.var));
    }

    /// Takes the step in `product`, which must have no weights and no nested terms.
    pub fn apply(&self, product: &mut Product, exec: &ExecContext) -> Result<()> {
        let comparison = product.comparisons.iter().find(|comparison| comparison.mentions(&[self.var]));
        let comparison = comparison.ok_or(Error::Internal("a carried variable is not compared"))?;
        let is_low = comparison.low.var == self.var;
        let ranks = if is_low { &comparison.low.ranks } else { &comparison.high.ranks };

        // Find the best code for each key.
        let from = &product.terms[self.from].table().tuples;
        let values = from.column(self.var)?;
        let (keys, grouping) = group(from.select(&from.vars_except(&[self.var]))?, exec)?;
        let mut best = exec.filled(keys.len, NONE)?;
        for (&key, &code) in grouping.into_labels(from.len, exec)?.iter().zip(values.codes.iter()) {
            let best = &mut best[key as usize];
            if *best == NONE || (ranks[code as usize] < ranks[*best as usize]) == is_low {
                *best = code;
            }
        }

        // Give it to each row of the other table that has the key, and drop the rest.
        let mut to = product.terms[self.to].table().clone();
        let found = Index::new(&keys, exec)?.find(&to.tuples, exec)?;
        let codes = exec.map(&found, |&key| best.get(key as usize).copied().unwrap_or(NONE))?;
        to.tuples.columns.push(values.with_codes(codes));
        *product.terms[self.to].table_mut() = to.filter(&SelectionMask::found(&found, exec)?, exec)?;
        product.terms.remove(self.from);
        Ok(())
    }
}
