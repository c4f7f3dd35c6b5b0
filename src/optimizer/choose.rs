//! Under `auto`: our engines, or DataFusion's operators?
//!
//! We gain where DataFusion would build far more rows than it reads and then fold or discard them.
//! Where statistics leave that open and the query is in the class we take it, since we can lose
//! by a small factor only, and a hash join by any.

use crate::faq::{Class, Engine, Growth, Hints, Output, Plan, Query, Role};

/// The engine, and if it is DataFusion, why.
pub fn choose(query: &Query, plan: &Plan, hints: &Hints) -> (Engine, Option<&'static str>) {
    let ours = (if plan.avoids_loop() { Engine::Linear } else { Engine::NestedLoop }, None);
    let theirs = |why| (Engine::DataFusion, Some(why));
    let negates = query.atoms.iter().any(|atom| matches!(atom.role, Role::Negated | Role::Subtracted));
    let folds = matches!(query.output, Output::Groups { .. });
    let unpruned_cycle = plan.class() == Class::Cyclic && !plan.avoids_loop() && hints.growth == Growth::Likely;
    if hints.hard_subquery {
        ours
    } else if hints.growth == Growth::None {
        theirs("its joins are on keys, so they build no more rows than they read")
    } else if plan.avoids_loop() && (negates || folds) || hints.growth == Growth::Likely && negates || unpruned_cycle {
        ours
    } else {
        theirs("every row of the join has to be built anyway")
    }
}
