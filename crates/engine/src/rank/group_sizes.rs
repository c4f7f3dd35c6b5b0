//! Lets each group keep its own number of rows, as in `row_number() OVER (PARTITION BY u.id …) <= 4 * u.positives`.
//!
//! **Idea.** The size is an attribute of each row, and the rows of one group need not agree on it. So the greatest size
//! in each group is computed first, as `max(size)` would be, and the group is ranked up to that place. The caller then
//! compares each picked row's place with that row's own size.
//!
//! **Invariant.** No row of a group has a size beyond the last place that is picked from it.
//!
//! **Cost.** One more aggregate over the ranked leaves.

use std::sync::Arc;

use super::{Picked, Ranking, ReducedBranch, weight_term};
use crate::columns::source::Source;
use crate::semiring::Bottleneck;
use crate::terms::evaluate::Evaluator;
use crate::{Buffer, ExecContext, Result, Tuples, Var, WeightColumn};

/// The last place at which each row is wanted, as a function of one variable.
pub struct GroupSizes {
    /// The variable that determines a row's size.
    pub var: Var,
    /// The size for each code of `var`. `u32::MAX` stands for no limit.
    pub sizes: Arc<Buffer<u32>>,
}

impl GroupSizes {
    /// Returns a ranking that is like `ranking`, but ends each group at the greatest size among its rows. `ranking`
    /// must be a top-k or a sample, and its own count still applies.
    pub fn limit(self, ranking: Box<dyn Ranking>) -> Box<dyn Ranking> {
        Box::new(Limited { ranking, sizes: self })
    }

    /// Returns an evaluator of the greatest size that each group has in `branch`.
    pub(super) fn greatest_in(&self, branch: &ReducedBranch, exec: &ExecContext) -> Result<Evaluator> {
        let mut product = branch.product.clone().with_unit_weights(WeightColumn::ones(&Bottleneck), exec)?;
        product.terms.push(weight_term(&Bottleneck, self.var, Arc::clone(&self.sizes), exec)?);
        for vars in &branch.ranked {
            product.sum_out(vars, exec)?;
        }
        Evaluator::new(product.terms, &product.ones, exec)
    }
}

/// Returns the last place to pick from each of `groups`, given the [greatest sizes](GroupSizes::greatest_in) in each
/// branch. Without sizes there is no such evaluator, and no limit.
pub(super) fn last_places(greatest: &[Evaluator], groups: &Tuples, exec: &ExecContext) -> Result<Vec<u64>> {
    let mut last_places = vec![if greatest.is_empty() { u64::MAX } else { 0 }; groups.len];
    for branch in greatest {
        let (live, weights) = branch.at(groups, exec)?;
        let sizes = weights.0[0].values::<Bottleneck>()?;
        for group in (0..groups.len).filter(|&group| live.get(group)) {
            let size = *sizes.get(group);
            last_places[group] = last_places[group].max(if size == u32::MAX { u64::MAX } else { size.into() });
        }
    }
    Ok(last_places)
}

struct Limited {
    ranking: Box<dyn Ranking>,
    sizes: GroupSizes,
}

impl Ranking for Limited {
    fn pick(
        self: Box<Self>,
        branches: Vec<ReducedBranch>,
        _: Option<GroupSizes>,
        exec: &ExecContext,
    ) -> Result<Box<dyn Source<Picked>>> {
        self.ranking.pick(branches, Some(self.sizes), exec)
    }
}
