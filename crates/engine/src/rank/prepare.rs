//! The preprocessing that all rankings share.

use std::sync::Arc;

use itertools::Itertools;

use super::cursor::{Cursor, Prepared};
use super::stage::{self, Stage};
use super::{GroupSizes, Part, Picked, ReducedBranch, Search};
use crate::columns::source::{Interleaved, Source};
use crate::compare::dyadic::FIRST_NODE_VAR;
use crate::linear::chain::Chain;
use crate::linear::eliminate::Product;
use crate::linear::sum::WeightedChain;
use crate::linear::union::union;
use crate::semiring::Algebra;
use crate::terms::evaluate::Evaluator;
use crate::{Column, ExecContext, Result, Term, WeightColumn, Weights, parallel};

/// The number of groups that one thread takes at a time.
const GROUPS_PER_MORSEL: usize = 512;

/// The chains of a part in the order of elimination, each with the weights of its segments at every depth.
type Chains<M> = Vec<(Chain, Vec<<M as Search>::Searchable>)>;

/// Builds the chains of `branches`, and returns the rows that `search` picks from each group.
pub(super) fn pick<M: Search>(
    search: M,
    branches: Vec<ReducedBranch>,
    sizes: Option<GroupSizes>,
    exec: &ExecContext,
) -> Result<Box<dyn Source<Picked>>> {
    // Eliminating the ranked leaves of a part leaves a product over the grouping variables.
    let cases = branches.iter().cartesian_product(search.cases()).collect_vec();
    let laid_out = parallel::try_map(cases.into_iter(), |(branch, case)| -> Result<_> {
        let (chains, product) = lay_out(&search, branch, case, exec)?;
        let totals = Arc::new(Evaluator::new(product.terms.clone(), &product.ones, exec)?);
        Ok((chains, (branch.enumeration.source(product, Vec::new(), exec)?, totals)))
    })?;
    let (chains, groups): (Vec<_>, Vec<_>) = laid_out.into_iter().unzip();
    let greatest_sizes = match sizes {
        Some(sizes) => parallel::try_map(branches.iter(), |branch| sizes.greatest_in(branch, exec))?,
        None => Vec::new(),
    };

    // A row has the grouping variables first, and then all the others. Tree nodes are not output.
    let mut vars = branches.iter().flat_map(|branch| branch.enumeration.leaves.concat()).sorted().dedup().collect_vec();
    let (grouped, mut output) = (vars.len(), Vec::<Column>::new());
    let columns = chains.iter().flatten().flat_map(|(chain, _)| &chain.pivot.tuples.columns);
    let own = branches.iter().flat_map(|branch| &branch.product.terms).flat_map(|term| &term.table().tuples.columns);
    for column in columns.chain(own).unique_by(|column| column.var) {
        if !vars.contains(&column.var) {
            vars.push(column.var);
        }
        if column.var < FIRST_NODE_VAR {
            output.push(column.with_codes(exec.adopt(Vec::new())?));
        }
    }

    let part = |(chains, (_, totals)): (Vec<_>, &(_, Arc<Evaluator>))| {
        let stages = chains.into_iter().rev().map(|(chain, depths)| Stage::new(chain, depths, &vars, exec));
        Ok(Part { stages: stages.collect::<Result<_>>()?, totals: Arc::clone(totals) })
    };
    let parts = chains.into_iter().zip(&groups).map(part).collect::<Result<_>>()?;
    let output = output.into_iter().map(|column| (stage::slot(&vars, column.var), column)).collect();
    let prepared =
        Arc::new(Prepared { search, parts, greatest_sizes, vars: vars.into(), grouped, output, exec: exec.clone() });

    // The groups are enumerated lazily, and each morsel of them gets a cursor of its own.
    let mut groups = union(groups, exec)?;
    let morsels = std::iter::from_fn(move || groups.next_now().transpose()).map_ok(move |batch| {
        let prepared = Arc::clone(&prepared);
        parallel::ranges(batch.len, GROUPS_PER_MORSEL)
            .map(move |rows| Cursor::over(batch.slice(rows, &prepared.exec)?, &prepared))
    });
    Ok(Box::new(Interleaved::new(morsels.flatten_ok().map(Result::flatten))))
}

/// Eliminates the ranked leaves from one `case` of `branch`. Returns their chains, and the product that is left.
fn lay_out<M: Search>(
    search: &M,
    branch: &ReducedBranch,
    case: Vec<Term>,
    exec: &ExecContext,
) -> Result<(Chains<M>, Product)> {
    let (algebra, mut chains, mut depths) = (search.algebra(), Vec::new(), Vec::new());
    let mut product = branch.product.clone().with_unit_weights(WeightColumn::ones(algebra), exec)?;
    product.terms.extend(case);

    // Summing a chain computes the weights of its segments, which are kept for the search.
    let mut totals = |chain: &Chain| {
        let (segments, mut totals) = (WeightedChain::new(algebra, chain, 0, exec)?.segment_weights()?, Vec::new());
        for (depth, segments) in segments.iter().enumerate() {
            let starts = if depth == 0 { &chain.starts } else { &chain.levels[depth - 1].starts };
            let total = |key| {
                segments[chain.whole_span(depth, key).segments].iter().fold(algebra.zero(), |a, b| algebra.add(&a, b))
            };
            totals.push(Weights(vec![WeightColumn::each(algebra, exec.tabulate_runs(starts, total)?)]));
        }
        let searchable = |(depth, segments)| search.searchable(chain, depth, segments, exec);
        depths.push(segments.into_iter().enumerate().map(searchable).collect::<Result<_>>()?);
        Ok(totals)
    };
    for vars in &branch.ranked {
        chains.extend(search.with_order(exec, |order| product.lay_out(vars, order, &mut totals, exec))?);
    }
    Ok((chains.into_iter().zip(depths).collect(), product))
}
