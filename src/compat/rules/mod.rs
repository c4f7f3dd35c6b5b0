//! Lets each of DataFusion's rewrites run only where it is known to be sound. This holds both for a `Database` and for
//! a program's own DataFusion session.
//!
//! `list` gives a verdict on every rule of DataFusion, and `restrict` enforces it. [`install`] also adds a few passes
//! of our own, which repair what DataFusion's binder or operators would get wrong. `passes`, `walk` and `barrier` are
//! shared tools. Every other module holds the workarounds for one kind of fault, and `docs/workarounds.md` names their
//! tests.

mod aggregates;
mod barrier;
mod constraints;
mod correlation;
mod fallible;
mod filters;
mod grouping_sets;
mod implied_keys;
mod join_keys;
mod limits;
mod list;
mod materialized_cte;
mod name_collisions;
mod outer_types;
mod passes;
mod recursion;
mod restrict;
mod result_order;
mod run_ends;
mod simplify;
mod sort_keys;
mod unions;
mod uniqueness;
mod volatile;
mod walk;
mod windows;

use std::sync::Arc;

use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::ApplyOrder;
use datafusion_common::Result;
pub use recursion::check_scalar_subqueries;
pub use simplify::simplify;

use self::passes::{AnalyzerPasses, LogicalPass, PhysicalPass};
use self::restrict::{LogicalRules, PhysicalRules};
use super::functions::membership_test;

/// Adds the workarounds to `builder`, which was made from `state`. The session's own rules stay as they are.
pub fn install(state: &SessionState, mut builder: SessionStateBuilder) -> SessionStateBuilder {
    replace_functions(&mut builder);

    // Only the binder can tell the readers of one CTE from copies of its text.
    builder.relation_planners().get_or_insert_default().push(Arc::new(materialized_cte::MarkReaders));

    // These run before any other rule, while the plan is as the binder left it.
    let passes = AnalyzerPasses(&[
        implied_keys::drop_unread,
        recursion::find_behind_subqueries,
        materialized_cte::number,
        volatile::name_subqueries_apart,
        run_ends::decode_arguments,
        prepare_for_coercion,
    ]);
    builder.analyzer().get_or_insert_default().rules.insert(0, Arc::new(passes));

    builder.with_optimizer_rules(logical_rules(state)).with_physical_optimizer_rules(physical_rules(state))
}

/// Repairs what DataFusion's `TypeCoercion` would refuse or get wrong in a bound plan.
pub fn prepare_for_coercion(plan: LogicalPlan) -> Result<LogicalPlan> {
    outer_types::refresh(windows::adapt_frames(plan)?)
}

/// Replaces two of DataFusion's functions. A user's own function of the same name stays.
fn replace_functions(builder: &mut SessionStateBuilder) {
    for function in builder.aggregate_functions().iter_mut().flatten() {
        if let Some(stable) = correlation::stable_correlation(function) {
            *function = Arc::new(stable);
        }
    }
    for function in builder.scalar_functions().iter_mut().flatten() {
        if let Some(test) = membership_test(function) {
            *function = Arc::new(test);
        }
    }
}

fn logical_rules(state: &SessionState) -> LogicalRules {
    let each_node = |name, rewrite| Arc::new(LogicalPass { name, order: Some(ApplyOrder::BottomUp), rewrite });
    let whole_plan = |name, rewrite| Arc::new(LogicalPass { name, order: None, rewrite });
    let mut rules = restrict::logical(state.optimizers());

    // The optimizer goes through its list up to three times. Its last rule merges a column that is read once into the
    // reader, so each round starts by making columns of the volatile calls again.
    rules.insert(0, whole_plan("project_volatile_calls", volatile::project_calls));
    rules.insert(1, each_node("replace_aggregates", aggregates::repair_calls));

    // Conditions are guarded when they have reached their place, and before a common part of them is computed early.
    let pushdown = rules.iter().position(|rule| rule.name() == "push_down_filter");
    let after_pushdown = pushdown.map_or(rules.len(), |position| position + 1);
    rules.insert(after_pushdown, each_node("guard_fallible_conditions", fallible::guard_conditions));

    // These need to see which arguments have become constants.
    rules.push(each_node("shift_by_row", windows::shift_by_row));
    rules.push(each_node("project_sort_keys", sort_keys::project_keys));

    // This one comes last, since the pass before it puts a projection above a sort.
    rules.push(each_node("move_limit_onto_sort", limits::move_onto_sort));
    rules
}

fn physical_rules(state: &SessionState) -> PhysicalRules {
    let mut rules: PhysicalRules = vec![
        Arc::new(PhysicalPass { name: "ForgetBelowGroupingSets", rewrite: grouping_sets::forget_input_properties }),
        Arc::new(PhysicalPass { name: "ForgetConstraints", rewrite: constraints::forget }),
    ];
    rules.extend(restrict::physical(state.physical_optimizers()));
    rules
}
