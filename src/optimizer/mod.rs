//! Classifies a query, orders its variables, and chooses what runs it.

mod choose;
mod difference;
mod obstacle;
mod schedule;
mod widen;

pub use choose::{Choice, choose};

use crate::faq::{Branch, Plan, Query};

/// The plan that eliminates every leaf there is, or with `loop_only` none.
pub fn plan(query: &Query, loop_only: bool) -> Plan {
    let mut plan = Plan { branches: Vec::new(), obstacle: None };
    let goal = schedule::Goal::of(query);
    for (asserted, denied) in difference::branches(query) {
        let graph = query.hypergraph(&asserted, &denied);
        let (mut schedule, core) = goal.schedule(graph.clone());
        let mut widenings = Vec::new();
        if let Some(core) = core {
            plan.obstacle.get_or_insert_with(|| obstacle::describe(query, &graph, &core));
            if !loop_only {
                widenings = widen::widenings(&goal, &graph);
            }
        }
        if loop_only {
            schedule = goal.schedule(crate::faq::Hypergraph { pinned: graph.vars(), ..graph }).0;
        }
        plan.branches.push(Branch { asserted, denied, widenings, schedule });
    }
    plan
}
