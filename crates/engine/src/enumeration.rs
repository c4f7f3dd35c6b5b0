//! The tuples of a product: the nested loop gives those of its core, and each leaf extends them.

use super::columns::source::{Interleaved, Pending, Source, ready};
use super::linear::eliminate::{Order, Product};
use super::linear::enumerate::extend;
use super::loops::nested_loop::morsels;
use super::{ExecContext, Result, Test, Tuples, Var};

/// How to list the variables of a product.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct Enumeration {
    /// In order of removal; they are listed in reverse. The nested loop lists any other variables first.
    pub leaves: Vec<Vec<Var>>,
    /// The comparisons, by their variables, that the leaves do not use and that are tested on their tuples.
    pub tested: Vec<[Var; 2]>,
}

impl Enumeration {
    /// The support of `product` under `tests`, as independent morsels.
    pub fn morsels(&self, product: Product, mut tests: Vec<Test>, exec: &ExecContext) -> Result<Vec<Box<dyn Source>>> {
        let (mut product, mut chains) = (product.support(exec)?, Vec::new());
        let is_tested = |[a, b]: [Var; 2]| self.tested.contains(&[a, b]) || self.tested.contains(&[b, a]);
        tests.extend(product.comparisons.extract_if(.., |own| is_tested(own.vars())).map(|own| own.into_test(exec)));
        for vars in &self.leaves {
            chains.extend(product.lay_out(vars, Order::Ties(&[]), &mut |_| Ok(Vec::new()), exec)?);
            product = product.support(exec)?;
        }
        tests.extend(product.comparisons.into_iter().map(|comparison| comparison.into_test(exec)));
        let is_leaf = |var: &Var| self.leaves.iter().flatten().any(|leaf| leaf == var);
        let last: Vec<Test> = tests.extract_if(.., |test| test.vars.iter().any(is_leaf)).collect();
        let core = morsels(product.terms, tests, exec)?;
        if chains.is_empty() {
            return Ok(core);
        }
        let core: Box<dyn Source> = Box::new(Interleaved::new(core.into_iter().map(Ok)));
        let input = chains.into_iter().rev().try_fold(core, |input, chain| extend(input, chain, exec))?;
        Ok(vec![if last.is_empty() { input } else { Box::new(Tested { input, tests: last, exec: exec.clone() }) }])
    }

    /// The same as one source.
    pub fn source(&self, product: Product, tests: Vec<Test>, exec: &ExecContext) -> Result<Box<dyn Source>> {
        let mut morsels = self.morsels(product, tests, exec)?;
        Ok(if self.leaves.is_empty() {
            Box::new(Interleaved::new(morsels.into_iter().map(Ok)))
        } else {
            morsels.remove(0)
        })
    }
}

struct Tested {
    input: Box<dyn Source>,
    tests: Vec<Test>,
    exec: ExecContext,
}

impl Source for Tested {
    fn next(&mut self) -> Result<Option<Pending<Tuples>>> {
        while let Some(mut tuples) = self.input.next_now()? {
            for test in self.tests.iter() {
                let passes = (test.passes)(&tuples)?;
                tuples = tuples.filter(&passes, &self.exec)?;
            }
            if tuples.len > 0 {
                return ready(tuples);
            }
        }
        Ok(None)
    }
}
