//! Enumerates the tuples that have support in a product.
//!
//! The leaves are eliminated first, and each leaves a chain behind. The nested loop enumerates the *core*, which is
//! whatever variables remain; a query in the linear class has none. Then each chain, last first, extends those tuples
//! by the values of its leaf.

use super::columns::source::{Interleaved, Pending, Source, ready};
use super::linear::eliminate::{PositionOrder, Product};
use super::linear::enumerate::extend;
use super::loops::nested_loop::JoinInputs;
use super::loops::order::variable_order;
use super::{ExecContext, Predicate, Result, Tuples, Var};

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

impl Enumeration {
    /// Returns the tuples that have support in `product` and pass `predicates`, as sources that can run in parallel.
    pub(crate) fn morsels(
        &self,
        product: Product,
        mut predicates: Vec<Predicate>,
        exec: &ExecContext,
    ) -> Result<Vec<Box<dyn Source>>> {
        let (mut product, mut chains) = (product.support(exec)?, Vec::new());
        let is_tested = |[a, b]: [Var; 2]| self.tested.contains(&[a, b]) || self.tested.contains(&[b, a]);
        predicates.extend(
            product.comparisons.extract_if(.., |own| is_tested(own.vars())).map(|own| own.into_predicate(exec)),
        );

        for vars in &self.leaves {
            chains.extend(product.lay_out(vars, PositionOrder::TieBreakers(&[]), &mut |_| Ok(Vec::new()), exec)?);
            product = product.support(exec)?;
        }

        // The nested loop tests the conditions that read only the core. The others must wait for whole tuples.
        predicates.extend(product.comparisons.into_iter().map(|comparison| comparison.into_predicate(exec)));
        let is_leaf = |var: &Var| self.leaves.iter().flatten().any(|leaf| leaf == var);
        let last: Vec<Predicate> = predicates.extract_if(.., |predicate| predicate.vars.iter().any(is_leaf)).collect();
        let core = match JoinInputs::of(product.terms, predicates, exec)? {
            Some(inputs) => {
                let order = variable_order(&inputs.tables, exec)?;
                inputs.in_order(&order, exec)?.into_morsels()?
            }
            None => Vec::new(),
        };
        if chains.is_empty() {
            return Ok(core);
        }
        let core: Box<dyn Source> = Box::new(Interleaved::new(core.into_iter().map(Ok)));
        let input = chains.into_iter().rev().try_fold(core, |input, chain| extend(input, chain, exec))?;
        if last.is_empty() {
            return Ok(vec![input]);
        }
        Ok(vec![Box::new(Filtered { input, predicates: last, exec: exec.clone() })])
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

/// The tuples of a source that pass some predicates.
struct Filtered {
    input: Box<dyn Source>,
    predicates: Vec<Predicate>,
    exec: ExecContext,
}

impl Source for Filtered {
    fn next(&mut self) -> Result<Option<Pending<Tuples>>> {
        while let Some(mut tuples) = self.input.next_now()? {
            for predicate in self.predicates.iter() {
                let passes = (predicate.passes)(&tuples)?;
                tuples = tuples.filter(&passes, &self.exec)?;
            }
            if tuples.len > 0 {
                return ready(tuples);
            }
        }
        Ok(None)
    }
}
