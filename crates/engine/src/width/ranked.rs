//! Makes a cyclic query acyclic, so that top-k can search it.
//!
//! **Idea.** A ranking needs every variable, so none can be summed out. Instead the join of each bag is stored, and is
//! added to the query as one more positive table. It is the pivot that its variables lacked, so they become leaves.
//!
//! **Invariant.** Every row of the join matches exactly one row of each stored bag, so the query keeps its rows.
//!
//! **Cost.** The bounds of the bags, in time and in memory.

use itertools::Itertools;

use super::bag::{BagJoin, take_bag};
use super::bounds::{Bounds, MAX_VARS};
use super::search::{Goal, Plan};
use super::split::heavy_and_light;
use super::statistics::Statistics;
use super::sum::max_bag_rows;
use crate::linear::eliminate::Product;
use crate::rank::ReducedBranch;
use crate::{Edge, Enumeration, Error, ExecContext, Hypergraph, Purpose, Result, Sign, Term, Var, VarSet};

/// Returns disjoint branches that have the rows of `product`. In each, the variables outside `groups` are leaves, and
/// then so are those inside. Fails with [`Error::TooManyRows`] if a bag is too large to store.
pub fn with_stored_bags(product: Product, groups: &VarSet, exec: &ExecContext) -> Result<Vec<ReducedBranch>> {
    let goal = Goal { kept: groups.clone(), ..Goal::default() };
    let core = |product: &Product| {
        let mut graph = Hypergraph::of(product, &[]);
        graph.remove_leaves(groups, Purpose::SumOut, &[]);
        graph
    };
    let mut statistics = Statistics::default();
    let product = statistics.semi_join(product.support(exec)?, exec)?;
    let graph = core(&product);
    if graph.vars().len() > MAX_VARS {
        return Err(Error::TooManyRows);
    }

    statistics.measure(&product, &graph.vars(), false, exec)?;
    let plan = Plan::best(&graph, &goal, &statistics.constraints, product.rows().iter().sum::<usize>() as f64);
    let parts = heavy_and_light(&product, &plan, &goal, &core, &mut statistics, exec)?.unwrap_or(vec![product]);

    let branch = |mut product: Product| {
        let (mut graph, mut statistics) = (Hypergraph::of(&product, &[]), statistics.clone());
        let max_rows = max_bag_rows(&product);
        let mut remove = |kept| remove_all_but(kept, &mut graph, &mut product, &mut statistics, max_rows, exec);
        let (ranked, leaves) = (remove(groups.clone())?, remove(VarSet::new())?);
        Ok(ReducedBranch { product, ranked, enumeration: Enumeration { leaves, tested: Vec::new() } })
    };
    parts.into_iter().map(branch).collect()
}

/// Removes all the variables but `kept` from `graph` as leaves, and returns them in order. Whenever the leaves run out,
/// it adds a bag to both `graph` and `product`.
fn remove_all_but(
    kept: VarSet,
    graph: &mut Hypergraph,
    product: &mut Product,
    statistics: &mut Statistics,
    max_rows: usize,
    exec: &ExecContext,
) -> Result<Vec<Vec<Var>>> {
    let (goal, mut leaves) = (Goal { kept, ..Goal::default() }, Vec::new());
    loop {
        leaves.extend(graph.remove_leaves(&goal.kept, Purpose::SumOut, &product.rows()));
        if graph.vars().is_subset(&goal.kept) {
            return Ok(leaves);
        }
        statistics.measure(product, &graph.vars(), false, exec)?;
        let plan = Plan::best(graph, &goal, &statistics.constraints, 0.0);
        let vars = &plan.bags.first().ok_or(Error::Internal("a cyclic query has no bag"))?.vars;

        // The product keeps all its terms, so the bag is taken from a copy.
        let mut own = take_bag(&mut product.clone(), vars, &VarSet::new(), exec)?;
        let is_within = |own: &[Var]| own.iter().all(|var| vars.contains(var));
        own.comparisons.extend(product.comparisons.iter().filter(|own| is_within(&own.vars())).cloned());
        let bounds = &Bounds::new(&graph.vars(), &statistics.constraints, &[]);
        let kept = &vars.iter().copied().collect_vec();
        let bag = BagJoin { kept, predicates: &[], max_rows, bounds }.run(own, exec)?;

        graph.edges.push(Edge { atom: product.terms.len(), sign: Sign::Positive, vars: vars.clone() });
        product.terms.push(Term::Positive(bag));
    }
}
