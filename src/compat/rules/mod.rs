//! Keeps DataFusion's binder and rules from giving wrong rows, in any session that we are installed in.
//!
//! Each file mends one fault, and `docs/workarounds.md` names its test. [`guard`] is the list of them.

mod constraints;
mod correlation;
mod filters;
mod grouping_sets;
mod implied_keys;
mod in_lists;
mod materialized_cte;
mod name_collisions;
mod null_safe;
mod outer_types;
mod recursion;
mod repeated_order;
mod result_order;
mod run_ends;
mod sort_keys;
mod uniqueness;
mod volatile;
mod wrap;

use std::sync::Arc;

use datafusion::execution::{SessionState, SessionStateBuilder};
pub use in_lists::with_lists_apart;
pub use materialized_cte::MaterializedCteNode;
pub use outer_types::refresh as refresh_outer_types;
pub use recursion::check_scalar_subqueries;

use self::wrap::{Analysis, guard_logical, guard_physical};

/// Gives `builder`, which was made from `state`, every guard.
pub fn guard(state: &SessionState, mut builder: SessionStateBuilder) -> SessionStateBuilder {
    // `corr` does not cancel.
    for function in builder.aggregate_functions().iter_mut().flatten() {
        if let Some(steady) = correlation::steadied(function) {
            *function = Arc::new(steady);
        }
    }

    // While binding: tells the readers of a CTE from copies of its text.
    builder.relation_planners().get_or_insert_default().push(Arc::new(materialized_cte::MarkReaders));

    // Before any other rule, while the plan is as the binder left it.
    let analysis = Analysis(&[
        implied_keys::drop_unread,         // GROUP BY has only the keys that were asked for
        recursion::find_behind_subqueries, // a CTE that reads itself in a subquery is recursive
        materialized_cte::number,          // a volatile CTE is evaluated once
        volatile::name_subqueries_apart,   // but two volatile subqueries are two
        run_ends::decode_arguments,        // an aggregate reads plain values
        outer_types::refresh,              // an outer reference has the type of its column
    ]);
    builder.analyzer().get_or_insert_default().rules.insert(0, Arc::new(analysis));

    let mut logical = state.optimizers().to_vec();
    logical.insert(0, Arc::new(volatile::DrawFirst));
    guard_logical(
        &mut logical,
        &[
            // `=` is not IS NOT DISTINCT FROM.
            ("extract_equijoin_predicate", null_safe::skip_join),
            ("eliminate_cross_join", null_safe::stay_below),
            // No column is taken as unique.
            ("replace_distinct_aggregate", uniqueness::hide_from_node),
            ("eliminate_duplicated_expr", uniqueness::hide_from_node),
            ("eliminate_join", uniqueness::hide_from_plan),
            ("optimize_projections", uniqueness::hide_from_plan),
            // A volatile expression is drawn for each row that SQL gives it.
            ("eliminate_join", volatile::skip_plan),
            ("extract_equijoin_predicate", volatile::keep_in_join),
            ("push_down_filter", volatile::keep_in_join),
            // A filter stays above what it would change.
            ("push_down_filter", filters::hold_back),
            // Two IN lists are not sets.
            ("simplify_expressions", in_lists::keep_apart),
            // An aggregate is ordered by each key once.
            ("optimize_projections", repeated_order::drop_repeats),
            // What is sorted by is a column.
            ("optimize_projections", sort_keys::compute_first),
        ],
    );

    let mut physical = state.physical_optimizers().to_vec();
    physical.insert(0, Arc::new(constraints::ForgetConstraints));
    physical.insert(0, Arc::new(grouping_sets::ForgetBelowGroupingSets));
    guard_physical(
        &mut physical,
        &[
            ("FilterPushdown", name_collisions::stay_below),
            ("FilterPushdown(Post)", name_collisions::stay_below),
            ("FilterPushdown", volatile::stay_below),
            ("FilterPushdown(Post)", volatile::stay_below),
            ("FilterPushdown(Post)", recursion::stay_outside),
            ("OutputRequirements", result_order::stay_on_one_thread),
        ],
    );
    builder.with_optimizer_rules(logical).with_physical_optimizer_rules(physical)
}
