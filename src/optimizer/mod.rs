//! Classifies a query, orders its variables, and chooses what runs it.
//!
//! | Module | Job |
//! |---|---|
//! | `difference` | splits a NOT EXISTS over several tables into branches |
//! | `schedule` | removes signed leaves, which gives the order of the variables |
//! | `widen` | finds the joins of negated atoms that bring a query into the linear class |
//! | `obstacle` | says why a query is outside that class |
//! | `choose` | chooses between our engines and DataFusion |

mod choose;
mod difference;
mod obstacle;
mod schedule;
mod widen;

pub use choose::{Choice, choose};

use nonesuch_engine::width;

use crate::faq::{Branch, Hypergraph, Plan, Query, RowSelection, Sign, VarSet};

/// Returns the plan that eliminates every leaf of `query`. With `loop_only` it eliminates none, and the nested loop
/// does all the work.
pub fn plan(query: &Query, loop_only: bool) -> Plan {
    let mut plan = Plan { branches: Vec::new(), compares: query.compares(), obstacle: None, is_loop_only: loop_only };
    let goal = schedule::Goal::of(query);
    for (asserted, denied) in difference::branches(query) {
        let graph = query.unwidened_hypergraph(&asserted, &denied);

        // If the leaves run out, the branch is outside the class, and a widening may bring it in.
        let (mut schedule, core) = goal.schedule(graph.clone());
        let mut widenings = Vec::new();
        if let Some(core) = core {
            plan.obstacle.get_or_insert_with(|| obstacle::describe(query, &graph, &core));
            if !loop_only {
                let needed = query.atoms_to_widen().map(|(id, atom)| (id, atom.compared_vars()));
                widenings = widen::widenings(&goal, &query.hypergraph(&asserted, &denied), needed);
                if widenings.is_empty() && schedule.summed_onto().is_none() {
                    schedule.ranked_by_bags = groups_to_rank_by_bags(query, &graph, &core);
                }
            }
        }
        if loop_only {
            schedule = goal.schedule(Hypergraph { pinned: graph.vars(), ..graph }).0;
        }
        plan.branches.push(Branch { asserted, denied, widenings, schedule });
    }
    plan
}

/// Returns the variables of the partition, if `query` is a top-k and storing bags costs less than enumerating its join.
/// `core` is what is left of `graph` when its leaves run out.
fn groups_to_rank_by_bags(query: &Query, graph: &Hypergraph, core: &Hypergraph) -> Option<VarSet> {
    let ranking = query.ranking.as_ref().filter(|ranking| !ranking.is_unlimited())?;
    let has_tests = !graph.pinned.is_empty() || query.atoms.iter().any(|atom| atom.ranged.is_some());
    if !matches!(ranking.selection, RowSelection::TopK { .. }) || has_tests {
        return None;
    }

    // A table that hangs off the core is never joined with it. Otherwise the bags must be narrower than the core.
    let goal = width::Goal { kept: ranking.partition.iter().copied().collect(), ..width::Goal::default() };
    let joins = |graph: &Hypergraph| {
        graph.edges.iter().filter(|edge| edge.sign == Sign::Positive && edge.vars.len() > 1).count()
    };
    let case = width::worst_case(core, &goal, &[])?;
    if case.exponent < case.loop_exponent || joins(core) < joins(graph) { Some(goal.kept) } else { None }
}
