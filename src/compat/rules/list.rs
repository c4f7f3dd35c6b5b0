//! The verdict on each analyzer and optimizer rule of DataFusion 55.3.
//!
//! Each rule was read against six hazards: NULL, NaN and −0.0, overflow, lossy casts, errors behind a guard, and the
//! order of rows. The comment on an entry gives the reason for its verdict. `simplify` has the same list for
//! expressions. A test fails if an upgrade adds, removes or renames a rule.
//!
//! A *required* rule is one without which some plan cannot run. `SET nonesuch.optional_rewrites = false` turns the
//! others off, and the random tests check that this changes no rows.

use self::Verdict::{Dropped, Restricted, Sound};
use super::restrict::{LogicalRestriction, PhysicalRestriction};
use super::{
    aggregates, fallible, filters, join_keys, limits, name_collisions, recursion, result_order, simplify, unions,
    uniqueness, volatile,
};

/// What we decided about one rule. `R` is the type of its restrictions.
#[derive(Debug)]
pub struct Review<R: 'static> {
    pub name: &'static str,
    pub is_required: bool,
    pub verdict: Verdict<R>,
}

#[derive(Debug)]
pub enum Verdict<R: 'static> {
    Sound,
    /// The rule runs inside these restrictions, of which the first is the outermost.
    Restricted(&'static [R]),
    /// The rule never runs.
    Dropped,
}

const fn required<R>(name: &'static str, verdict: Verdict<R>) -> Review<R> {
    Review { name, is_required: true, verdict }
}

const fn optional<R>(name: &'static str, verdict: Verdict<R>) -> Review<R> {
    Review { name, is_required: false, verdict }
}

/// The analyzer rules are all required, and run as they are.
#[cfg(test)]
const ANALYZER: &[&str] = &[
    // It reads `grouping()` off the number of the grouping set.
    "resolve_grouping_function",
    // It refuses RANGE frames over some types and misses outer references, so `prepare_for_coercion` runs before it.
    // `compat::scalars` corrects the types that it would choose for dates and decimals.
    "type_coercion",
];

pub const LOGICAL: &[Review<LogicalRestriction>] = &[
    // It spells ANY and ALL as EXISTS tests for true and for unknown. Our frontend has done so already.
    required("rewrite_set_comparison", Sound),
    // It flattens unions, and drops a DISTINCT only below another.
    optional("optimize_unions", Sound),
    // It is off by default, and we have not checked it.
    optional("unions_to_filter", Dropped),
    // Many of its rewrites are unsound. It is required because `coalesce` and `now()` exist only to be rewritten.
    required("simplify_expressions", Restricted(&[simplify::simplify_node])),
    // It drops a DISTINCT over a column that it wrongly takes as unique.
    required("replace_distinct_aggregate", Restricted(&[uniqueness::hide_from_node])),
    // It trusts unique keys, and below a DISTINCT it drops repeated rows that each have their own volatile value.
    optional("eliminate_join", Restricted(&[volatile::skip_plan, uniqueness::hide_from_plan])),
    // These three are unsound for NOT IN and for nested correlation, but see neither: our frontend leaves them only
    // uncorrelated EXISTS and scalar subqueries.
    required("decorrelate_predicate_subquery", Sound),
    required("scalar_subquery_to_join", Sound),
    required("decorrelate_lateral_join", Sound),
    // It makes a key of a volatile condition, and adds `=` keys to a join that matches NULL with NULL.
    optional("extract_equijoin_predicate", Restricted(&[volatile::keep_in_join, join_keys::skip_null_safe_join])),
    // It drops the sort keys after one that it wrongly takes as unique.
    optional("eliminate_duplicated_expr", Restricted(&[uniqueness::hide_from_node])),
    // It acts only on a literal condition, and treats NULL as false.
    optional("eliminate_filter", Sound),
    // It confuses `=` with IS NOT DISTINCT FROM, and loses a key that does not fit its new order of joins.
    optional("eliminate_cross_join", Restricted(&[join_keys::repeat_wide_keys, join_keys::stay_below_null_safe_joins])),
    // It acts only on LIMIT 0 and OFFSET 0.
    optional("eliminate_limit", Sound),
    // It keeps the row of a total and of an empty grouping set, and pads an outer join with NULLs.
    optional("propagate_empty_relation", Sound),
    // It is off by default. It leaves alone the preserved side, and a join that matches NULLs.
    optional("filter_null_join_keys", Sound),
    // It looks only through operators and functions that give NULL for NULL.
    optional("eliminate_outer_join", Sound),
    // Its sum of LIMIT and OFFSET can overflow.
    optional("push_down_limit", Restricted(&[limits::skip_huge_limit])),
    // It moves constant and volatile conditions too far, and misjudges which of two comparisons is the stricter. It
    // also reorders conditions, for which `fallible::guard_conditions` makes up.
    optional("push_down_filter", Restricted(&[filters::restrict_pushdown, volatile::keep_in_join])),
    // It fails on a DISTINCT aggregate that has one argument twice.
    optional("single_distinct_aggregation_to_group_by", Restricted(&[aggregates::skip_distinct_pairs])),
    // It drops only keys that are deterministic functions of the others, and never the last key.
    optional("eliminate_group_by_constant", Sound),
    // It computes early only what is evaluated unconditionally, and nothing that is volatile.
    optional("common_sub_expression_eliminate", Sound),
    // These two move accesses to a struct's fields towards the scan. They find columns by name, and so lose the
    // negation in `SELECT -a AS a, s['b']`: <https://github.com/apache/datafusion/issues/25414>.
    optional("extract_leaf_expressions", Dropped),
    optional("push_down_leaf_projections", Dropped),
    // It drops the group keys that depend on one that it wrongly takes as unique.
    optional("optimize_projections", Restricted(&[uniqueness::hide_from_plan])),
];

pub const PHYSICAL: &[Review<PhysicalRestriction>] = &[
    // It asks for the result's order only right above the sort, so that the operators further up may lose it.
    required("OutputRequirements", Restricted(&[result_order::keep_on_one_thread])),
    // It uses only exact statistics. `simplify::casts` keeps them from passing through a cast that changes the order.
    optional("aggregate_statistics", Sound),
    // It only swaps the sides of a join and chooses how to partition them.
    required("join_selection", Sound),
    // It is sound while the DISTINCT's input has no order. The restriction of `SanityCheckPlan` undoes it otherwise.
    optional("LimitedDistinctAggregation", Sound),
    // It finds columns by their bare names, and copies a volatile call into a scan.
    optional("FilterPushdown", Restricted(&[volatile::stay_below, name_collisions::stay_below])),
    // It is off by default, and we have not checked its operator.
    optional("WindowTopN", Dropped),
    // It moves a sort below a LIMIT, where the input may have no end, and below a window or an OFFSET. It drops a sort
    // that only an OFFSET needs, unless `limits::move_onto_sort` has run. It also trusts what is inferred about orders,
    // which `sort_keys`, `aggregates`, `grouping_sets`, `constraints` and `simplify::casts` keep true. It may lose the
    // order of a union.
    required("EnsureRequirements", Restricted(&[limits::keep_sorts_above, unions::keep_sorts_above])),
    // It merges two adjacent phases of one aggregation.
    optional("CombinePartialFinalAggregate", Sound),
    // It tells `first_value` and `last_value` that their input is already in order.
    optional("OptimizeAggregateOrder", Sound),
    // It computes the parts of a nested loop's condition below the join, even those behind a CASE.
    optional("ProjectionPushdown", Restricted(&[fallible::stay_below_guarded_joins])),
    // It finds the sort key by name, and looks through windows, which need all the groups.
    optional("LimitAggregation", Restricted(&[limits::stay_below_indirect_top_k])),
    // It reads too few rows ahead for stacked windows and for IGNORE NULLS, and helps only ROWS frames:
    // <https://github.com/apache/datafusion/issues/18028>, <https://github.com/apache/datafusion/issues/25471>.
    optional("LimitPushPastWindows", Dropped),
    // It only adds a buffer.
    optional("HashJoinBuffering", Sound),
    // It moves a limit only through operators that declare that they allow it.
    optional("LimitPushdown", Sound),
    // The first k rows overall are among the first k of each partition.
    optional("TopKRepartition", Sound),
    // It drops a sort only if the table vouches for the order of its files.
    optional("PushdownSort", Sound),
    // It only adds points at which a query can be cancelled.
    required("EnsureCooperative", Sound),
    // It has the faults of `FilterPushdown`, and its dynamic filters outlive a round of a recursion.
    optional(
        "FilterPushdown(Post)",
        Restricted(&[recursion::stay_outside, volatile::stay_below, name_collisions::stay_below]),
    ),
    // It changes nothing. It is the last rule, so its restriction sees the final orders.
    required("SanityCheckPlan", Restricted(&[limits::unlimit_ordered_distinct])),
];

#[cfg(test)]
mod tests {
    use datafusion::prelude::SessionContext;
    use itertools::Itertools;

    use super::*;

    #[test]
    fn every_rule_of_datafusion_has_a_verdict() {
        let state = SessionContext::new().state();
        let analyzer = state.analyzer().rules.iter().map(|rule| rule.name());
        assert_eq!(analyzer.collect_vec(), ANALYZER);

        let logical = state.optimizers().iter().map(|rule| rule.name());
        assert_eq!(logical.collect_vec(), LOGICAL.iter().map(|review| review.name).collect_vec());

        // Two of these rules run twice.
        let physical = state.physical_optimizers().iter().map(|rule| rule.name()).unique();
        assert_eq!(physical.collect_vec(), PHYSICAL.iter().map(|review| review.name).collect_vec());
    }

    #[test]
    fn the_verdicts_are_about_this_version() {
        let version = datafusion::DATAFUSION_VERSION;
        assert!(version.starts_with("55.3."), "read what {version} changes in the rules and the simplifier");
    }
}
