//! Enumerates the tuples that have support in a product.
//!
//! The leaves are eliminated first, and each leaves a chain behind. The nested loop enumerates the *core*, which is
//! whatever variables remain; a query in the linear class has none. Then each chain, last first, extends those tuples
//! by the values of its leaf.

use super::columns::source::{Interleaved, Pending, Source, ready};
use super::linear::chain::Chain;
use super::linear::eliminate::{PositionOrder, Product};
use super::linear::enumerate::extend;
use super::loops::nested_loop::JoinInputs;
use super::loops::order::variable_order;
use super::{ExecContext, Predicate, RankComparison, Result, Tuples, Var};

/// The plan by which the variables of a product are enumerated.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct Enumeration {
    /// The leaves, in the order of elimination. They are enumerated in reverse, after the nested loop has bound any
    /// other variables.
    pub leaves: Vec<Vec<Var>>,
    /// The comparisons that are tested on the enumerated tuples, because the leaves cannot use them. Each is given by
    /// its two variables.
    pub tested: Vec<[Var; 2]>,
}

/// A product whose leaves have been eliminated, and which is ready to be enumerated.
pub(crate) struct LaidOut {
    /// The tuples of the core, as sources that can run in parallel.
    pub core: Vec<Box<dyn Source>>,
    /// The chains, in the order of enumeration.
    pub chains: Vec<Chain>,
    /// The conditions that read a leaf, and so are still to be tested.
    pub comparisons: Vec<RankComparison>,
    pub predicates: Vec<Predicate>,
}

impl Enumeration {
    /// Eliminates the leaves of `product`, and prepares the nested loop over its core.
    pub(crate) fn lay_out(
        &self,
        product: Product,
        mut predicates: Vec<Predicate>,
        exec: &ExecContext,
    ) -> Result<LaidOut> {
        let (mut product, mut chains) = (product.support(exec)?, Vec::new());
        let is_tested = |[a, b]: [Var; 2]| self.tested.contains(&[a, b]) || self.tested.contains(&[b, a]);
        let mut comparisons: Vec<_> = product.comparisons.extract_if(.., |own| is_tested(own.vars())).collect();

        for vars in &self.leaves {
            chains.extend(product.lay_out(vars, PositionOrder::TieBreakers(&[]), &mut |_| Ok(Vec::new()), exec)?);
            product = product.support(exec)?;
        }
        chains.reverse();

        // The nested loop tests the conditions that read only the core.
        let is_in_core = |vars: &[Var]| !self.leaves.iter().flatten().any(|leaf| vars.contains(leaf));
        comparisons.extend(product.comparisons);
        let mut of_core: Vec<_> = predicates.extract_if(.., |predicate| is_in_core(&predicate.vars)).collect();
        of_core.extend(comparisons.extract_if(.., |own| is_in_core(&own.vars())).map(|own| own.into_predicate(exec)));
        let core = match JoinInputs::of(product.terms, of_core, exec)? {
            Some(inputs) => {
                let order = variable_order(&inputs.tables, exec)?;
                inputs.in_order(&order, exec)?.into_morsels()?
            }
            None => Vec::new(),
        };
        Ok(LaidOut { core, chains, comparisons, predicates })
    }

    /// Returns the tuples that have support in `product` and pass `predicates`, as sources that can run in parallel.
    pub(crate) fn morsels(
        &self,
        product: Product,
        predicates: Vec<Predicate>,
        exec: &ExecContext,
    ) -> Result<Vec<Box<dyn Source>>> {
        let laid_out = self.lay_out(product, predicates, exec)?;
        if laid_out.chains.is_empty() { Ok(laid_out.core) } else { Ok(vec![laid_out.into_source(exec)?]) }
    }

    /// Returns the same tuples as [`morsels`](Self::morsels), as one source.
    pub(crate) fn source(
        &self,
        product: Product,
        predicates: Vec<Predicate>,
        exec: &ExecContext,
    ) -> Result<Box<dyn Source>> {
        let mut morsels = self.morsels(product, predicates, exec)?;
        Ok(if self.leaves.is_empty() {
            Box::new(Interleaved::new(morsels.into_iter().map(Ok)))
        } else {
            morsels.remove(0)
        })
    }
}

impl LaidOut {
    /// Extends the tuples of the core by each chain in turn, and tests each condition as soon as it can be.
    pub fn into_source(self, exec: &ExecContext) -> Result<Box<dyn Source>> {
        let Self { core, chains, comparisons, mut predicates } = self;
        predicates.extend(comparisons.into_iter().map(|comparison| comparison.into_predicate(exec)));
        let mut unbound: Vec<Var> = chains.iter().flat_map(|chain| chain.vars.clone()).collect();
        let mut input: Box<dyn Source> = Box::new(Interleaved::new(core.into_iter().map(Ok)));
        for chain in chains {
            unbound.retain(|var| !chain.vars.contains(var));
            input = extend(input, chain, exec)?;
            let is_ready = |predicate: &mut Predicate| !predicate.vars.iter().any(|var| unbound.contains(var));
            let predicates: Vec<_> = predicates.extract_if(.., is_ready).collect();
            if !predicates.is_empty() {
                input = Box::new(Filtered { input, predicates, exec: exec.clone() });
            }
        }
        Ok(input)
    }
}

/// The tuples of a source that pass some predicates.
struct Filtered {
    input: Box<dyn Source>,
    predicates: Vec<Predicate>,
    exec: ExecContext,
}

impl Source for Filtered {
    fn next(&mut self) -> Result<Option<Pending<Tuples>>> {
        while let Some(tuples) = self.input.next_now()? {
            let tuples = passing(tuples, &self.predicates, &self.exec)?;
            if tuples.len > 0 {
                return ready(tuples);
            }
        }
        Ok(None)
    }
}

/// Returns the `tuples` that pass all of `predicates`.
pub(crate) fn passing(mut tuples: Tuples, predicates: &[Predicate], exec: &ExecContext) -> Result<Tuples> {
    for predicate in predicates {
        let passes = (predicate.passes)(&tuples)?;
        tuples = tuples.filter(&passes, exec)?;
    }
    Ok(tuples)
}
