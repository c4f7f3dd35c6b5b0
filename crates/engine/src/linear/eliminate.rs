//! Eliminates a leaf from a product of terms (the paper's section 5.3).
//!
//! **Idea.** Once the terms that mention the leaf `v` are [one chain](super::refactor), summing `v` out keeps the shape
//! of the chain. Each table becomes a table over its other variables, which holds the total of each of its keys.
//!
//! ```text
//! ⊕[v] bought(c, v) ⊢ U(v)    becomes    bought′(c) ⊢ U′()
//!     where  U′ is the total of U,  and  bought′(c) is the total of what c has not bought
//! ```
//!
//! **Invariant.** No table grows larger than the tables that it came from, and the invariants of [`Term`] still hold.
//!
//! **Cost.** Linear in the rows of the terms that mention `v`, times the length of the chain. Comparisons add
//! [logarithmic factors](crate::compare).

use super::chain::{Chain, Layer};
use super::refactor::refactor;
use super::sum::PreAggregate;
use crate::compare::restriction::RangeRestriction;
use crate::compare::sweep::Sweep;
use crate::compare::{Dimension, OuterTuples, dyadic};
use crate::terms::term::support;
use crate::{
    Column, Error, ExecContext, RankComparison, RankEncoding, Result, SelectionMask, Table, Term, Tuples, Var,
    WeightColumn, Weights, parallel,
};

/// A query from which variables are being eliminated: the product of some terms and comparisons.
#[derive(Clone)]
pub struct Product {
    pub terms: Vec<Term>,
    /// A tuple that fails one of these has no support.
    pub comparisons: Vec<RankComparison>,
    /// The one of each of the query's semirings.
    pub ones: Weights,
}

/// Says how to sort the positions of each key in a chain. A comparison on the leaf needs them sorted by its own side.
#[derive(Clone, Copy)]
pub enum PositionOrder<'a> {
    /// Sort by these orders. A comparison on the same variables must agree with them, upwards or downwards.
    Fixed(&'a [RankEncoding]),
    /// Sort as a comparison needs, and break ties by these orders.
    TieBreakers(&'a [RankEncoding]),
    /// Sort as a comparison needs. If there is none, call this function to sort.
    Preferred(&'a dyn Fn(&mut Chain) -> Result<()>),
}

/// The terms and comparisons that mention a leaf, after they have been taken out of a product.
struct Leaf {
    pivot: Table,
    /// The overriding tables, widest first.
    layers: Vec<Layer>,
    /// The comparisons of the leaf with variables that the pivot lacks.
    dimensions: Vec<Dimension>,
}

impl Product {
    /// Returns every table, however deeply it is nested.
    pub fn tables(&self) -> impl Iterator<Item = &Table> {
        self.terms.iter().flat_map(Term::flattened).map(Term::table)
    }

    /// Returns the number of rows of each of the [`tables`](Self::tables).
    pub fn rows(&self) -> Vec<usize> {
        self.tables().map(|table| table.tuples.len).collect()
    }

    /// Returns some column of `var`.
    pub fn column(&self, var: Var) -> Result<&Column> {
        let column = self.tables().find_map(|table| table.tuples.column(var).ok());
        column.ok_or(Error::Internal("a variable is in no table"))
    }

    /// Returns a table over `vars` that has no rows.
    pub fn empty_table(&self, vars: &[Var], exec: &ExecContext) -> Result<Table> {
        let empty = |&var: &Var| Ok(self.column(var)?.with_codes(exec.adopt(Vec::new())?));
        let columns = vars.iter().map(empty).collect::<Result<_>>()?;
        Ok(Table::bag(Tuples { columns, len: 0 }, self.ones.clone()))
    }

    /// Applies `change` to every table, however deeply it is nested.
    pub fn map_tables(self, change: &(dyn Fn(Table) -> Result<Table> + Sync)) -> Result<Self> {
        Ok(Self { terms: parallel::try_map(self.terms.into_iter(), |term| term.map_tables(change))?, ..self })
    }

    /// Merges the repeated rows of every table.
    pub fn merged(self, exec: &ExecContext) -> Result<Self> {
        self.map_tables(&|table| table.merged(exec))
    }

    /// Drops what cannot affect the result: empty overriding tables, and in a query without weights, the live rows of
    /// overriding tables.
    pub fn simplified(self, exec: &ExecContext) -> Result<Self> {
        if self.ones.0.is_empty() {
            return self.support(exec);
        }
        let unwrapped = |term| match term {
            Term::Override(table, default) if table.tuples.len == 0 => default,
            term => vec![term],
        };
        Ok(Self { terms: self.terms.into_iter().flat_map(unwrapped).collect(), ..self })
    }

    /// Returns a product with the same support, but with no weights and no nested terms.
    pub fn support(self, exec: &ExecContext) -> Result<Self> {
        Ok(Self { terms: support(self.terms, exec)?, ones: Weights::default(), ..self })
    }

    /// Returns a product with the same support, in which every tuple has the weight `one`.
    pub fn with_unit_weights(self, one: WeightColumn, exec: &ExecContext) -> Result<Self> {
        let (support, ones) = (self.support(exec)?, Weights(vec![one]));
        let weighted = |term| match term {
            Term::Positive(table) if !table.distinct => {
                Table::set(table.tuples, ones.clone(), exec).map(Term::Positive)
            }
            Term::Positive(table) => Ok(Term::Positive(Table { weights: ones.clone(), ..table })),
            Term::Override(table, _) => Ok(Term::negated(table.tuples, ones.clone())),
        };
        Ok(Self { terms: support.terms.into_iter().map(weighted).collect::<Result<_>>()?, ones, ..support })
    }

    /// Sums out the leaf `vars`. A term that has only some of `vars` must have no variable outside the pivot.
    pub fn sum_out(&mut self, vars: &[Var], exec: &ExecContext) -> Result<()> {
        let is_compared = self.comparisons.iter().any(|comparison| comparison.mentions(vars));
        let mut leaf = self.take_leaf(vars, exec)?;

        // With no negation and no comparison, summing out is a GROUP BY of the pivot.
        if leaf.layers.is_empty() && leaf.dimensions.is_empty() {
            let keys = leaf.pivot.tuples.vars_except(vars);
            self.terms.push(Term::Positive(leaf.pivot.project_live(&keys, exec)?));
            return Ok(());
        }

        // Comparisons without a negation need no chain.
        if leaf.layers.is_empty() && Sweep::can_handle(&leaf.dimensions) {
            let outer = self.outer_tuples(&leaf, vars, exec)?.tuples;
            self.terms.push(Term::Positive(Sweep::sum_out(leaf.pivot, vars, leaf.dimensions, outer, exec)?));
            return Ok(());
        }

        let pre_aggregate = if is_compared { None } else { PreAggregate::take(&mut leaf.layers[0].table, vars, exec)? };
        let (chain, node_vars) = self.build_chain(leaf, vars, PositionOrder::TieBreakers(&[]), exec)?;
        let mut totals = Weights::sum_chain(&chain, exec)?;
        if let Some(pre_aggregate) = pre_aggregate {
            pre_aggregate.add_to(&mut totals, &chain, exec)?;
        }
        self.terms.push(summed_term(&chain, totals, exec)?);
        if !node_vars.is_empty() {
            self.sum_out(&node_vars, exec)?;
        }
        Ok(())
    }

    /// Eliminates the leaf `vars` like [`sum_out`](Self::sum_out), but returns the chains from which its values can be
    /// enumerated, in the order of elimination. `totals` computes the totals of each chain.
    ///
    /// There is one chain, and one more if the leaf's comparisons needed variables for [tree nodes](dyadic).
    pub fn lay_out(
        &mut self,
        vars: &[Var],
        order: PositionOrder,
        totals: &mut dyn FnMut(&Chain) -> Result<Vec<Weights>>,
        exec: &ExecContext,
    ) -> Result<Vec<Chain>> {
        let leaf = self.take_leaf(vars, exec)?;
        let (chain, node_vars) = self.build_chain(leaf, vars, order, exec)?;
        self.terms.push(summed_term(&chain, totals(&chain)?, exec)?);
        let mut chains = vec![chain];
        if !node_vars.is_empty() {
            chains.extend(self.lay_out(&node_vars, order, totals, exec)?);
        }
        Ok(chains)
    }

    /// Removes the terms and comparisons that mention `vars`. A comparison within the pivot is applied to it as a
    /// filter.
    fn take_leaf(&mut self, vars: &[Var], exec: &ExecContext) -> Result<Leaf> {
        let (mut pivot, layers) = refactor(&mut self.terms, vars, &self.ones, exec)?;
        let mut across: Vec<_> = self.comparisons.extract_if(.., |comparison| comparison.mentions(vars)).collect();
        for inside in across.extract_if(.., |comparison| pivot.tuples.has_all(&comparison.vars())) {
            pivot.live = pivot.live.clone().and(inside.holds(&pivot.tuples, exec)?, exec)?;
        }
        Ok(Leaf { pivot, layers, dimensions: Dimension::all(across, vars) })
    }

    /// Finds the tuples for which the comparisons of `leaf` must be answered.
    fn outer_tuples(&self, leaf: &Leaf, vars: &[Var], exec: &ExecContext) -> Result<OuterTuples> {
        let terms = self.terms.iter().chain(leaf.layers.iter().flat_map(|layer| &layer.factors));
        let keys = leaf.layers.iter().map(|layer| &layer.table).chain([&leaf.pivot]).rev();
        let keys: Vec<_> = keys.map(|table| table.tuples.vars_except(vars)).collect();
        OuterTuples::new(&leaf.dimensions, &keys, &terms.flat_map(Term::positives).collect::<Vec<_>>(), exec)
    }

    /// Builds the chain of `leaf`. Also returns the new variables for tree nodes, which must be eliminated next.
    fn build_chain(
        &mut self,
        mut leaf: Leaf,
        vars: &[Var],
        order: PositionOrder,
        exec: &ExecContext,
    ) -> Result<(Chain, Vec<Var>)> {
        let mut outer = if leaf.dimensions.is_empty() { None } else { Some(self.outer_tuples(&leaf, vars, exec)?) };

        // The positions can be sorted by one dimension, which then restricts each key to a range of them. Every other
        // dimension becomes an equality on a new variable.
        let sorted = leaf.dimensions.iter().position(|dimension| dimension.point_is_inner);
        let sorted = sorted.map(|number| leaf.dimensions.remove(number));
        let mut node_vars = Vec::new();
        if let Some(outer) = &mut outer
            && !leaf.dimensions.is_empty()
        {
            for (number, dimension) in leaf.dimensions.iter().enumerate() {
                let node = dyadic::node_var(vars[0], number);
                dyadic::equate(dimension, node, &mut leaf.pivot, &mut leaf.layers, outer, exec)?;
                node_vars.push(node);
            }
            let table = Table { distinct: true, ..Table::bag(outer.tuples.clone(), self.ones.clone()) };
            self.terms.push(Term::Positive(table));
        }

        let mut chain = Chain::new(leaf.pivot, vars, exec)?;
        order.sort(&mut chain, sorted.as_ref(), exec)?;

        let mut restriction = None;
        if let (Some(dimension), Some(outer)) = (sorted, outer) {
            let restriction = restriction.insert(RangeRestriction::new(&dimension, outer, &chain, exec)?);
            restriction.ensure_layer(&mut leaf.layers, &chain, &self.ones, exec)?;
        }
        chain.add_levels(leaf.layers, restriction.as_ref(), &self.ones, exec)?;
        Ok((chain, node_vars))
    }
}

impl PositionOrder<'_> {
    /// Sorts the positions of `chain`. `compared` is the dimension that will restrict them, if there is one.
    fn sort(self, chain: &mut Chain, compared: Option<&Dimension>, exec: &ExecContext) -> Result<()> {
        let given = if let Self::Fixed(orders) | Self::TieBreakers(orders) = self { orders } else { &[] };
        let order_of = |&var: &Var| given.iter().find(|order| order.var == var);
        let mut orders: Vec<_> = chain.vars.iter().filter_map(order_of).collect();
        match (self, compared) {
            (Self::Fixed(_), _) if !orders.is_empty() => {}
            (_, Some(dimension)) => orders.insert(0, &dimension.point),
            (Self::Preferred(sort), None) => sort(chain)?,
            _ => {}
        }
        chain.sort_by(&orders, exec)
    }
}

/// Returns the term that replaces `chain` once its leaf is summed out, given the `totals` of its pivot and of each
/// level.
fn summed_term(chain: &Chain, totals: Vec<Weights>, exec: &ExecContext) -> Result<Term> {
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
