//! The preprocessing that all rankings share.

use std::sync::Arc;

use itertools::Itertools;

use super::cursor::{Cursor, Prepared};
use super::stage::{Searchables, Stage, slot};
use super::{GroupSizes, Part, Picked, ReducedBranch, Search};
use crate::columns::source::{Interleaved, Source};
use crate::linear::chain::Chain;
use crate::linear::eliminate::Product;
use crate::linear::lookup::Lookup;
use crate::linear::sum::WeightedChain;
use crate::linear::union::union;
use crate::terms::evaluate::Evaluator;
use crate::{ExecContext, Result, Term, Var, WeightColumn, Weights, parallel};

/// The least and the greatest number of groups that one thread takes at a time.
const GROUPS_PER_MORSEL: (usize, usize) = (256, 4096);

/// The chains of a part in the order of elimination, each with the weights of its segments.
type Chains<M> = Vec<(Chain, Searchables<M>)>;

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
    let (mut chains, groups): (Vec<_>, Vec<_>) = laid_out.into_iter().unzip();
    let greatest_sizes = match sizes {
        Some(sizes) => parallel::try_map(branches.iter(), |branch| sizes.greatest_in(branch, exec))?,
        None => Vec::new(),
    };

    // With one part, the leaves that are functions of other variables are left out of the search.
    let (before, after) = match &mut chains[..] {
        [only] => take_determined(only, search.read_var()),
        _ => Default::default(),
    };
    let looked_up = after.iter().flat_map(|chain| &chain.vars).copied().collect_vec();

    // A row has the grouping variables first, and then all the others.
    let mut vars = branches.iter().flat_map(|branch| branch.enumeration.leaves.concat()).sorted().dedup().collect_vec();
    let (grouped, mut columns) = (vars.len(), Vec::new());
    let all_chains = chains.iter().flatten().map(|(chain, _)| chain).chain(&before).chain(&after);
    let own = branches.iter().flat_map(|branch| &branch.product.terms).flat_map(|term| &term.table().tuples.columns);
    let all_columns = all_chains.flat_map(|chain| &chain.pivot.tuples.columns).chain(own);
    for column in all_columns.unique_by(|column| column.var).filter(|column| !looked_up.contains(&column.var)) {
        if !vars.contains(&column.var) {
            vars.push(column.var);
        }
        columns.push((slot(&vars, column.var), column.with_codes(exec.adopt(Vec::new())?)));
    }

    let part = |(chains, (_, totals)): (Vec<_>, &(_, Arc<Evaluator>))| {
        let stages = chains.into_iter().rev().map(|(chain, weights)| Stage::new(chain, weights, &vars, exec));
        Ok(Part { stages: stages.collect::<Result<_>>()?, totals: Arc::clone(totals) })
    };
    let parts = chains.into_iter().zip(&groups).map(part).collect::<Result<_>>()?;
    let lookups = |chains: Vec<Chain>| chains.iter().rev().map(|chain| Lookup::new(chain, exec)).try_collect();
    let (before, after, vars, exec) = (lookups(before)?, lookups(after)?, vars.into(), exec.clone());
    let mut groups = union(groups, &exec)?;
    let prepared = Arc::new(Prepared { search, parts, before, after, greatest_sizes, vars, grouped, columns, exec });

    // The groups are enumerated lazily, and each morsel of them gets a cursor of its own.
    let morsels = std::iter::from_fn(move || groups.next_now().transpose()).map_ok(move |batch| {
        let size = (batch.len / (4 * parallel::threads())).clamp(GROUPS_PER_MORSEL.0, GROUPS_PER_MORSEL.1);
        let prepared = Arc::clone(&prepared);
        parallel::ranges(batch.len, size).map(move |rows| Cursor::over(batch.slice(rows, &prepared.exec)?, &prepared))
    });
    Ok(Box::new(Interleaved::new(morsels.flatten_ok().map(Result::flatten))))
}

/// Takes the [determined](Chain::is_determined) chains that need no search out of `chains`. Returns those that can be
/// looked up before the search of a group, and those that can wait until after it, since neither another chain nor the
/// search itself, which may `read` a variable, needs their leaves. All three lists are in the order of elimination.
fn take_determined<M: Search>(chains: &mut Chains<M>, read: Option<Var>) -> (Vec<Chain>, Vec<Chain>) {
    let mut needed = Vec::from_iter(read);
    let can_wait = |(chain, _): &mut (Chain, _)| {
        let can_wait = chain.is_determined() && !chain.vars.iter().any(|var| needed.contains(var));
        if !can_wait {
            needed.extend(chain.levels.last().map_or(&chain.keys, |level| &level.keys).vars());
        }
        can_wait
    };
    let after = chains.extract_if(.., can_wait).map(|(chain, _)| chain).collect();
    let searched = chains.iter().rposition(|(chain, _)| !chain.is_determined()).map_or(0, |last| last + 1);
    (chains.drain(searched..).map(|(chain, _)| chain).collect(), after)
}

/// Eliminates the ranked leaves from one `case` of `branch`. Returns their chains, and the product that is left.
fn lay_out<M: Search>(
    search: &M,
    branch: &ReducedBranch,
    case: Vec<Term>,
    exec: &ExecContext,
) -> Result<(Chains<M>, Product)> {
    let (algebra, mut chains, mut weights) = (search.algebra(), Vec::new(), Vec::new());
    let mut product = branch.product.clone().with_unit_weights(WeightColumn::ones(algebra), exec)?;
    product.terms.extend(case);

    let mut totals = |chain: &Chain| {
        let weighted = WeightedChain::new(algebra, chain, 0, exec)?;
        weights.push(Searchables::new(chain, &weighted, exec)?);
        Ok(weighted.totals()?.into_iter().map(|totals| Weights(vec![WeightColumn::each(algebra, totals)])).collect())
    };
    for vars in &branch.ranked {
        chains.extend(search.with_order(exec, |order| product.lay_out(vars, order, &mut totals, exec))?);
    }
    Ok((chains.into_iter().zip(weights).collect(), product))
}
