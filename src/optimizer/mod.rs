//! Classifies a query, orders its variables, and chooses what runs it.

mod choose;
mod difference;
mod obstacle;
mod schedule;
mod widen;

pub use choose::{Choice, choose};

use crate::faq::{Branch, Form, Hypergraph, Plan, Query};

/// The plan that eliminates every leaf there is, or with `loop_only` none.
pub fn plan(query: &Query, loop_only: bool) -> Plan {
    let mut plan = Plan { branches: Vec::new(), compares: query.compares(), obstacle: None };
    let goal = schedule::Goal::of(query);
    let unwidened = || query.atoms.iter().enumerate().filter(|(_, atom)| atom.form() == Some(&Form::Widened));
    for (asserted, denied) in difference::branches(query) {
        let whole = query.hypergraph(&asserted, &denied);
        // Until it is widened, a negation with comparisons is only a test.
        let mut graph = whole.clone();
        for (id, atom) in unwidened() {
            graph.edges.retain(|edge| edge.atom != id);
            graph.pinned.extend(atom.vars().into_iter().chain(atom.compared_vars()));
        }
        let (mut schedule, core) = goal.schedule(graph.clone());
        let mut widenings = Vec::new();
        if let Some(core) = core {
            plan.obstacle.get_or_insert_with(|| obstacle::describe(query, &graph, &core));
            if !loop_only {
                widenings = widen::widenings(&goal, &whole, unwidened().map(|(id, atom)| (id, atom.compared_vars())));
            }
        }
        if loop_only {
            schedule = goal.schedule(Hypergraph { pinned: graph.vars(), ..graph }).0;
        }
        plan.branches.push(Branch { asserted, denied, widenings, schedule });
    }
    plan
}
