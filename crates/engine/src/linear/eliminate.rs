//! Summing out a signed leaf (the paper's section 5.3).
//!
//! **Idea.** Once the terms that mention `v` are [one chain](super::refactor), summing `v` out keeps the chain's
//! shape: each table becomes one over its other variables, with the total of each key that it lists.
//!
//! ```text
//! ⊕[v] bought(c, v) ⊢ U(v)    becomes    bought′(c) ⊢ U′()
//!     where  U′ is the total of U,  and  bought′(c) is the total of what c has not bought
//! ```
//!
//! **Invariant.** No table outgrows the tables that it came from, and those of [`Term`] hold.
//!
//! **Cost.** Linear in the rows of the terms that mention `v`, times the length of the chain.

use super::chain::{Chain, Layer};
use super::refactor::refactor;
use super::sum::Apart;
use crate::compare::sweep::Sweep;
use crate::compare::window::RangeRestriction;
use crate::compare::{Dimension, Guard, nodes};
use crate::terms::term::support;
use crate::{
    Comparison, ExecContext, RankEncoding, Result, SelectionMask, Table, Term, Tuples, Var, WeightColumn, Weights,
};

/// The expression that is being reduced.
#[derive(Clone)]
pub struct Product {
    pub terms: Vec<Term>,
    /// Each is one where it holds, and has no support elsewhere.
    pub comparisons: Vec<Comparison>,
    /// The one of each semiring.
    pub ones: Weights,
}

/// The order of each key's positions.
#[derive(Clone, Copy)]
pub enum Order<'a> {
    /// By these scales, which a comparison on the same variables must agree with.
    Fixed(&'a [RankEncoding]),
    /// As a comparison needs them, and then by these scales.
    Ties(&'a [RankEncoding]),
    /// As a comparison needs them, or else as this sorts them.
    Preferably(&'a dyn Fn(&mut Chain) -> Result<()>),
}

/// The terms and comparisons of some variables, taken out of a product.
struct Leaf {
    pivot: Table,
    layers: Vec<Layer>,
    /// The comparisons with variables that the pivot lacks.
    dimensions: Vec<Dimension>,
}

impl Product {
    /// A flat, weightless product with the same support.
    pub fn support(self, exec: &ExecContext) -> Result<Self> {
        Ok(Self { terms: support(self.terms, exec)?, ones: Weights::default(), ..self })
    }

    /// A product that weighs `one` at each tuple of the support.
    pub fn weighing(self, one: WeightColumn, exec: &ExecContext) -> Result<Self> {
        let (support, ones) = (self.support(exec)?, Weights(vec![one]));
        let weighed = |term| match term {
            Term::Positive(table) if !table.distinct => {
                Table::set(table.tuples, ones.clone(), exec).map(Term::Positive)
            }
            Term::Positive(table) => Ok(Term::Positive(Table { weights: ones.clone(), ..table })),
            Term::Override(table, _) => Ok(Term::negated(table.tuples, ones.clone())),
        };
        Ok(Self { terms: support.terms.into_iter().map(weighed).collect::<Result<_>>()?, ones, ..support })
    }

    /// Sums `vars` out. A term with only some of them must fit inside the pivot.
    pub fn sum_out(&mut self, vars: &[Var], exec: &ExecContext) -> Result<()> {
        let is_compared = self.comparisons.iter().any(|comparison| comparison.mentions(vars));
        let mut leaf = self.leaf(vars, exec)?;
        if leaf.layers.is_empty() && leaf.dimensions.is_empty() {
            let keys = leaf.pivot.tuples.vars_except(vars);
            self.terms.push(Term::Positive(leaf.pivot.project_live(&keys, exec)?));
        } else if leaf.layers.is_empty() && Sweep::takes(&leaf.dimensions) {
            let guard = self.guard(&leaf, vars, exec)?.tuples;
            self.terms.push(Term::Positive(Sweep::sum_out(leaf.pivot, vars, leaf.dimensions, guard, exec)?));
        } else {
            let apart = if is_compared { None } else { Apart::take(&mut leaf.layers[0].table, vars, exec)? };
            let (chain, nodes) = self.chain(leaf, vars, Order::Ties(&[]), exec)?;
            let mut totals = Weights::sum_chain(&chain, exec)?;
            apart.map_or(Ok(()), |apart| apart.add_to(&mut totals, &chain, exec))?;
            self.terms.push(summed(&chain, totals, exec)?);
            if !nodes.is_empty() {
                self.sum_out(&nodes, exec)?;
            }
        }
        Ok(())
    }

    /// Like [`sum_out`](Self::sum_out), but gives the chains from which `vars` can be listed, last first. `totals`
    /// sums each.
    pub fn lay_out(
        &mut self,
        vars: &[Var],
        order: Order,
        totals: &mut dyn FnMut(&Chain) -> Result<Vec<Weights>>,
        exec: &ExecContext,
    ) -> Result<Vec<Chain>> {
        let leaf = self.leaf(vars, exec)?;
        let (chain, nodes) = self.chain(leaf, vars, order, exec)?;
        self.terms.push(summed(&chain, totals(&chain)?, exec)?);
        let mut chains = vec![chain];
        if !nodes.is_empty() {
            chains.extend(self.lay_out(&nodes, order, totals, exec)?);
        }
        Ok(chains)
    }

    fn leaf(&mut self, vars: &[Var], exec: &ExecContext) -> Result<Leaf> {
        let (mut pivot, layers) = refactor(&mut self.terms, vars, &self.ones, exec)?;
        let mut across: Vec<_> = self.comparisons.extract_if(.., |comparison| comparison.mentions(vars)).collect();
        for inside in across.extract_if(.., |comparison| pivot.tuples.has_all(&comparison.vars())) {
            pivot.live = pivot.live.clone().and(inside.holds(&pivot.tuples, exec)?, exec)?;
        }
        Ok(Leaf { pivot, layers, dimensions: Dimension::all(across, vars) })
    }

    fn guard(&self, leaf: &Leaf, vars: &[Var], exec: &ExecContext) -> Result<Guard> {
        let terms = self.terms.iter().chain(leaf.layers.iter().flat_map(|layer| &layer.factors));
        let keys = leaf.layers.iter().map(|layer| &layer.table).chain([&leaf.pivot]).rev();
        let keys: Vec<_> = keys.map(|table| table.tuples.vars_except(vars)).collect();
        Guard::new(&leaf.dimensions, &keys, &terms.flat_map(Term::positives).collect::<Vec<_>>(), exec)
    }

    /// The chain of `leaf`, and the variables that stand for the comparisons that are not its window.
    fn chain(&mut self, mut leaf: Leaf, vars: &[Var], order: Order, exec: &ExecContext) -> Result<(Chain, Vec<Var>)> {
        let mut guard = (!leaf.dimensions.is_empty()).then(|| self.guard(&leaf, vars, exec)).transpose()?;
        let clipped = leaf.dimensions.iter().position(|dimension| dimension.point_is_inner);
        let (clipped, mut nodes) = (clipped.map(|number| leaf.dimensions.remove(number)), Vec::new());
        if let Some(guard) = guard.as_mut().filter(|_| !leaf.dimensions.is_empty()) {
            for (number, dimension) in leaf.dimensions.iter().enumerate() {
                nodes.push(nodes::variable(vars[0], number));
                nodes::equate(dimension, nodes[number], &mut leaf.pivot, &mut leaf.layers, guard, exec)?;
            }
            self.terms
                .push(Term::Positive(Table { distinct: true, ..Table::bag(guard.tuples.clone(), self.ones.clone()) }));
        }

        let mut chain = Chain::new(leaf.pivot, vars, exec)?;
        let scales = if let Order::Fixed(scales) | Order::Ties(scales) = order { scales } else { &[] };
        let mut scales: Vec<_> = vars.iter().filter_map(|&var| scales.iter().find(|scale| scale.var == var)).collect();
        match (order, &clipped) {
            (Order::Fixed(_), _) if !scales.is_empty() => {}
            (_, Some(dimension)) => scales.insert(0, &dimension.point),
            (Order::Preferably(sort), None) => sort(&mut chain)?,
            _ => {}
        }
        chain.sort_by(&scales, exec)?;
        let window = clipped
            .zip(guard)
            .map(|(dimension, guard)| RangeRestriction::new(&dimension, guard, &chain, exec))
            .transpose()?;
        window.as_ref().map_or(Ok(()), |window| window.find_room(&mut leaf.layers, &chain, &self.ones, exec))?;
        chain.add_levels(leaf.layers, window.as_ref(), &self.ones, exec)?;
        Ok((chain, nodes))
    }
}

/// What is left of `chain`, given the `totals` at its pivot and at each level.
fn summed(chain: &Chain, totals: Vec<Weights>, exec: &ExecContext) -> Result<Term> {
    let mut totals = totals.into_iter();
    let mut table = |keys: &Tuples, live| Table {
        tuples: keys.clone(),
        live,
        weights: totals.next().unwrap_or_default(),
        distinct: true,
    };
    let mut term = Term::Positive(table(&chain.keys, SelectionMask::All));
    for level in &chain.levels {
        let live = SelectionMask::tabulate(level.keys.len, exec, |key| level.survivors[key] > 0)?;
        term = Term::Override(table(&level.keys, live), level.factors.iter().cloned().chain([term]).collect());
    }
    Ok(term)
}
