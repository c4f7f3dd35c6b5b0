//! Keeps DataFusion's binder and rules from giving wrong rows, in any session that we are installed in.
//!
//! Each file mends one fault, and `docs/mends.md` names its test. [`guard`] is the list of them.

mod constraints;
mod correlation;
mod draws;
mod filters;
mod grouping_sets;
mod implied_keys;
mod in_lists;
mod namesakes;
mod null_safe;
mod once;
mod outer_types;
mod recursion;
mod repeated_order;
mod result_order;
mod rules;
mod run_ends;
mod sort_keys;
mod uniqueness;

use std::sync::Arc;

use datafusion::execution::{SessionState, SessionStateBuilder};

pub use in_lists::with_lists_apart;
pub use once::OnceNode;
pub use outer_types::refresh as refresh_outer_types;
pub use recursion::check_scalar_subqueries;

use self::rules::{Analysis, guard_logical, guard_physical};

/// Gives `builder`, which was made from `state`, every guard.
pub fn guard(state: &SessionState, mut builder: SessionStateBuilder) -> SessionStateBuilder {
    // `corr` does not cancel.
    for function in builder.aggregate_functions().iter_mut().flatten() {
        if let Some(steady) = correlation::steadied(function) {
            *function = Arc::new(steady);
        }
    }

    // While binding: tells the readers of a CTE from copies of its text.
    builder.relation_planners().get_or_insert_default().push(Arc::new(once::MarkReaders));

    // Before any other rule, while the plan is as the binder left it.
    let analysis = Analysis(&[
        implied_keys::drop_unread,         // GROUP BY has only the keys that were asked for
        recursion::find_behind_subqueries, // a CTE that reads itself in a subquery is recursive
        once::number,                      // a volatile CTE is evaluated once
        draws::name_subqueries_apart,      // but two volatile subqueries are two
        run_ends::decode_arguments,        // an aggregate reads plain values
        outer_types::refresh,              // an outer reference has the type of its column
    ]);
    builder.analyzer().get_or_insert_default().rules.insert(0, Arc::new(analysis));

    let mut logical = state.optimizers().to_vec();
    logical.insert(0, Arc::new(draws::DrawFirst));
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
            ("eliminate_join", draws::skip_plan),
            ("extract_equijoin_predicate", draws::keep_in_join),
            ("push_down_filter", draws::keep_in_join),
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
            ("FilterPushdown", namesakes::stay_below),
            ("FilterPushdown(Post)", namesakes::stay_below),
            ("FilterPushdown", draws::stay_below),
            ("FilterPushdown(Post)", draws::stay_below),
            ("FilterPushdown(Post)", recursion::stay_outside),
            ("OutputRequirements", result_order::stay_on_one_thread),
        ],
    );
    builder.with_optimizer_rules(logical).with_physical_optimizer_rules(physical)
}
