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

use crate::faq::{Branch, Form, Hypergraph, Plan, Query};

/// Returns the plan that eliminates every leaf of `query`. With `loop_only` it eliminates none, and the nested loop
/// does all the work.
pub fn plan(query: &Query, loop_only: bool) -> Plan {
    let mut plan = Plan { branches: Vec::new(), compares: query.compares(), obstacle: None };
    let goal = schedule::Goal::of(query);
    let unwidened = || query.atoms.iter().enumerate().filter(|(_, atom)| atom.form() == Some(&Form::Widened));
    for (asserted, denied) in difference::branches(query) {
        let whole = query.hypergraph(&asserted, &denied);

        // Until it is widened, a negation with comparisons is no edge. It is only a test, which pins the variables that
        // it reads.
        let mut graph = whole.clone();
        for (id, atom) in unwidened() {
            graph.edges.retain(|edge| edge.atom != id);
            graph.pinned.extend(atom.vars().into_iter().chain(atom.compared_vars()));
        }

        // If the leaves run out, the branch is outside the class, and a widening may bring it in.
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
