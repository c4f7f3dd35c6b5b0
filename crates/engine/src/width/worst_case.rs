//! The plan that a query would get on the worst data, and so the bound that holds on all data.
//!
//! **Idea.** Suppose that every table has `N` rows and nothing is known of its degrees, and run the usual
//! [search](super::search) for a very large `N`. The exponent of the widest bag is then the query's width. In a part of a
//! [split](super::split), a heavy variable has `√N` values, and a light one has degrees of `√N`.
//!
//! **Invariant.** Real tables satisfy these constraints, so the search finds a plan for them that is at least as good.
//!
//! **Cost.** One search, and one more for each variable if a split may help.

use itertools::Itertools;

use super::bounds::{Bounds, Constraint, Kind, MAX_VARS};
use super::search::{Goal, MAX_SEARCHED, Plan, reduce, spanning_negations};
use crate::{Hypergraph, Sign, Var, VarSet};

/// The number of rows of each table. It is so large that constant factors decide nothing.
const N: f64 = (1u64 << 40) as f64;
/// Each part of a split repeats the search, which is affordable with up to this many negations.
const MAX_NEGATIONS_IN_SPLIT: usize = 3;

/// How a query is summed on the worst data.
#[derive(Debug, Clone, PartialEq)]
pub struct WorstCase {
    /// The time is `O(N^exponent)` up to a logarithm, for tables of `N` rows.
    pub exponent: f64,
    /// The same for one nested loop over all the variables.
    pub loop_exponent: f64,
    /// The variables of each bag in order. Under a split they are those of the light part. Other data may get other
    /// bags.
    pub bags: Vec<VarSet>,
    /// The negative edges that inclusion and exclusion removes.
    pub subtracted: Vec<usize>,
    /// Whether the exponent rests on splitting heavy values from light ones.
    pub splits: bool,
}

/// Returns the worst case of `graph`, or `None` if that has too many variables. The edges `one_to_one` pair each value
/// with one other at most, as the edge of `x <> y` does.
pub fn worst_case(graph: &Hypergraph, goal: &Goal, one_to_one: &[usize]) -> Option<WorstCase> {
    let mut graph = graph.clone();
    reduce(&mut graph, goal);
    let vars = graph.vars();
    if vars.len() > MAX_VARS {
        return None;
    }

    // Negations over the same variables are subtracted as one table.
    let negative = || graph.edges.iter().filter(|edge| edge.sign == Sign::Negative);
    let united = negative().into_group_map_by(|edge| edge.vars.clone());
    let united = united.into_values().map(|edges| edges.iter().map(|edge| edge.atom).collect_vec()).collect_vec();
    let one_to_one = one_to_one.iter().copied().filter(|&atom| united.contains(&vec![atom])).collect_vec();
    graph.edges.retain(|edge| !united.iter().any(|atoms| atoms[1..].contains(&edge.atom)));

    let plan_with = |light: &[Var], heavy| Plan::best(&graph, goal, &constraints(&graph, &one_to_one, light, heavy), N);
    let exponent_of = |rows: f64| (100.0 * rows.max(N).log(N)).round() / 100.0;
    let mut plan = plan_with(&[], None);
    let loop_exponent = exponent_of(Bounds::new(&vars, &constraints(&graph, &[], &[], None), &[]).rows(&vars));
    let mut exponent = exponent_of(plan.widest());

    let mut splits = false;
    if (&vars - &goal.kept).len() > MAX_SEARCHED {
        // The search is greedy, and may take other bags on other data. None is wider than the whole.
        exponent = loop_exponent;
    } else if exponent > 1.5 && spanning_negations(&graph, goal).count() <= MAX_NEGATIONS_IN_SPLIT {
        let vars = vars.into_iter().collect_vec();
        let of_part = |i: usize| exponent_of(plan_with(&vars[..i], vars.get(i).copied()).widest());
        let lower = |widest: f64, i| Some(widest.max(of_part(i))).filter(|&widest| widest < exponent);
        if let Some(widest) = (0..=vars.len()).rev().try_fold(1.0, lower) {
            (exponent, splits, plan) = (widest, true, plan_with(&vars, None));
        }
    }

    let with_united = |first: &usize| united.iter().find(|atoms| atoms[0] == *first).cloned();
    let subtracted = plan.subtracted.iter().filter_map(with_united).flatten().collect();
    let bags = plan.bags.into_iter().map(|bag| bag.vars).collect();
    Some(WorstCase { exponent, loop_exponent, bags, subtracted, splits }).filter(|case| case.exponent.is_finite())
}

/// Returns what holds for any tables of the shape `graph`, in the part of a split that has these variables.
fn constraints(graph: &Hypergraph, one_to_one: &[usize], light: &[Var], heavy: Option<Var>) -> Vec<Constraint> {
    let mut all = Vec::new();
    for edge in &graph.edges {
        let negations = if edge.sign == Sign::Negative { vec![edge.atom] } else { Vec::new() };
        let mut add = |kind, vars, rows| all.push(Constraint { kind, vars, rows, negations: negations.clone() });
        add(Kind::Size, edge.vars.clone(), N);
        for &var in &edge.vars {
            if heavy == Some(var) {
                add(Kind::Size, [var].into(), N.sqrt());
            }
            if one_to_one.contains(&edge.atom) {
                add(Kind::Degree([var].into()), edge.vars.clone(), 1.0);
            } else if light.contains(&var) {
                add(Kind::Degree([var].into()), edge.vars.clone(), N.sqrt());
            }
        }
    }
    all
}
