//! Splits a query into disjoint parts by the values of its variables.
//!
//! **Idea.** A value is *heavy* if more than `√N` rows of some table have it, and otherwise *light*. There are only about
//! `√N` heavy values, so a bag that has such a variable and one table more has `N^1.5` rows. So has a bag around a light
//! variable. Each part then gets its own order of bags, which takes a four-cycle from `N²` to `N^1.5` (Alon, Yuster and
//! Zwick).
//!
//! **Invariant.** In part `i` the variable `i` is heavy and those before it are light. In the last part all are light.
//!
//! **Cost.** One pass over the tables for each variable that has heavy values.

use super::search::{Goal, Plan};
use super::statistics::Statistics;
use crate::linear::eliminate::Product;
use crate::{ExecContext, Hypergraph, Result, SelectionMask, Table, Var};

/// Splitting is tried only for a plan that costs more than this many passes over the input.
const LEAST_PASSES: f64 = 64.0;
/// The parts must be this many times cheaper than the whole, since their results have to be merged.
const LEAST_GAIN: f64 = 4.0;

/// Returns the heavy and light parts of `product`, if their bounds are much lower than that of `plan`.
///
/// `shape` returns the hypergraph to plan for a part.
pub fn heavy_and_light(
    product: &Product,
    plan: &Plan,
    goal: &Goal,
    shape: &dyn Fn(&Product) -> Hypergraph,
    statistics: &mut Statistics,
    exec: &ExecContext,
) -> Result<Option<Vec<Product>>> {
    let rows = product.rows();
    let (input_rows, largest) = (rows.iter().sum::<usize>() as f64, rows.iter().copied().max().unwrap_or(0));
    if plan.cost <= LEAST_PASSES * input_rows {
        return Ok(None);
    }

    let (mut parts, mut light, mut cost) = (Vec::new(), product.clone(), 0.0);
    let mut is_still_cheaper = |part: &Product, statistics: &Statistics| -> Result<bool> {
        let mut own = statistics.clone();
        let graph = shape(part);
        own.measure(part, &graph.vars(), goal.subtracts, exec)?;
        cost += Plan::best(&graph, goal, &own.constraints, input_rows).cost;
        Ok(LEAST_GAIN * cost <= plan.cost)
    };
    for var in shape(product).vars() {
        let is_heavy = statistics.heavy(&light, var, largest.isqrt() as u32, exec)?;
        if is_heavy.contains(&true) {
            let heavy = restricted(light.clone(), var, &|code| is_heavy[code as usize], exec)?;
            if !is_still_cheaper(&heavy, statistics)? {
                return Ok(None);
            }
            parts.push(heavy);
            light = restricted(light, var, &|code| !is_heavy[code as usize], exec)?;
        }
    }
    if parts.is_empty() || !is_still_cheaper(&light, statistics)? {
        return Ok(None);
    }
    parts.push(light);
    Ok(Some(parts))
}

/// Returns the part of `product` in which the code of `var` passes `test`.
pub fn restricted(
    product: Product,
    var: Var,
    test: &(dyn Fn(u32) -> bool + Sync),
    exec: &ExecContext,
) -> Result<Product> {
    product.map_tables(&|table: Table| match table.tuples.column(var) {
        Ok(column) => {
            let passes = SelectionMask::passing(&column.codes, exec, test)?;
            table.filter(&passes, exec)
        }
        Err(_) => Ok(table),
    })
}
