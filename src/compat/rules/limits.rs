//! Restricts the rules that move a LIMIT, or move something past one.
//!
//! Upstream: <https://github.com/apache/datafusion/issues/25350>, <https://github.com/apache/datafusion/issues/25378>

use std::sync::Arc;

use datafusion::logical_expr::{FetchType, Limit, LogicalPlan, SkipType};
use datafusion::optimizer::OptimizerConfig;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::CardinalityEffect;
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion_common::Result;
use datafusion_common::tree_node::{Transformed, TreeNode};

use super::barrier::BarrierExec;
use super::restrict::{LogicalRule, PhysicalRule};
use super::walk::{Operator, Rewritten};
use crate::logical::map_inputs;

/// Leaves `LIMIT 9223372036854775807 OFFSET 1` where it is, since the rule would add the two.
pub fn skip_huge_limit(node: LogicalPlan, rule: LogicalRule) -> Rewritten {
    if let LogicalPlan::Limit(limit) = &node
        && let (SkipType::Literal(skip), FetchType::Literal(Some(fetch))) =
            (limit.get_skip_type()?, limit.get_fetch_type()?)
        && i64::try_from(skip.saturating_add(fetch)).is_err()
    {
        return Ok(Transformed::no(node));
    }
    rule.run(node)
}

/// Moves a LIMIT or an OFFSET down through projections, until it is right above its sort.
///
/// The operator does not say that it needs its input in order. So `EnsureRequirements` removes the sort if a projection
/// in between has dropped the key. `push_down_limit` usually prevents that, but not for an OFFSET alone.
pub fn move_onto_sort(node: LogicalPlan, _: &dyn OptimizerConfig) -> Rewritten {
    match node {
        LogicalPlan::Limit(limit) if is_projection(&limit.input) && is_sorted(&limit.input) => {
            below_projections(limit).map(Transformed::yes)
        }
        other => Ok(Transformed::no(other)),
    }
}

fn is_projection(node: &LogicalPlan) -> bool {
    matches!(node, LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_))
}

/// Whether there are only projections and limits between `node` and a sort.
fn is_sorted(mut node: &LogicalPlan) -> bool {
    while is_projection(node) || matches!(node, LogicalPlan::Limit(_)) {
        node = node.inputs()[0];
    }
    matches!(node, LogicalPlan::Sort(_))
}

#[recursive::recursive]
fn below_projections(limit: Limit) -> Result<LogicalPlan> {
    if !is_projection(&limit.input) {
        return Ok(LogicalPlan::Limit(limit));
    }
    let Limit { skip, fetch, input: projection } = limit;
    map_inputs(Arc::unwrap_or_clone(projection), &mut |input| {
        below_projections(Limit { skip: skip.clone(), fetch: fetch.clone(), input: Arc::new(input) })
    })
}

/// Keeps a sort from moving below an operator whose rows it would change.
pub fn keep_sorts_above(plan: Operator, rule: PhysicalRule) -> Result<Operator> {
    let is_changed = |node: &Operator| is_offset(node) || may_end_recursion(node) || must_see_all_input(node);
    rule.run(BarrierExec::over_each(plan, is_changed)?)
}

/// Whether `node` has an OFFSET. If the outer sort of `(… ORDER BY i OFFSET 2) ORDER BY i DESC` moved below the OFFSET,
/// the last two rows would be skipped, and not the first two.
fn is_offset(node: &Operator) -> bool {
    node.downcast_ref::<GlobalLimitExec>().is_some_and(|limit| limit.skip() > 0)
}

/// Whether `node` is a LIMIT above a recursion, which may be all that ends it.
fn may_end_recursion(node: &Operator) -> bool {
    let is_unordered_limit = node.is::<GlobalLimitExec>() && node.output_ordering().is_none();
    is_unordered_limit && node.exists(|below| Ok(below.is::<RecursiveQueryExec>())).unwrap_or(true)
}

/// Whether `node` is a window that holds whole partitions, or that has no PARTITION BY. A sort would take its
/// LIMIT along, so that `count(*) OVER ()` counts too few rows.
fn must_see_all_input(node: &Operator) -> bool {
    match node.downcast_ref::<BoundedWindowAggExec>() {
        Some(window) => window.window_expr().iter().all(|call| call.partition_by().is_empty()),
        None => node.is::<WindowAggExec>(),
    }
}

/// Takes the limit off a DISTINCT whose input was given an order after `LimitedDistinctAggregation` had run, as a
/// window's is. The operator would take itself for a top-k aggregation, and fail. The LIMIT above it still holds.
pub fn unlimit_ordered_distinct(plan: Operator, rule: PhysicalRule) -> Result<Operator> {
    let repaired = plan.transform_up(|node| match node.downcast_ref::<AggregateExec>() {
        Some(aggregate)
            if aggregate.limit_options().is_some_and(|limit| limit.descending.is_none())
                && !aggregate.is_unordered_unfiltered_group_by_distinct() =>
        {
            Ok(Transformed::yes(Arc::new(aggregate.with_new_limit_options(None)) as Operator))
        }
        _ => Ok(Transformed::no(node)),
    })?;
    rule.run(repaired.data)
}

/// Lets an aggregation keep only its best k groups just where a top-k sort reads one of its columns directly.
///
/// The rule would take `SELECT -k AS k` for `k` itself, and would give `count(*) OVER ()` only k groups to count.
pub fn stay_below_indirect_top_k(plan: Operator, rule: PhysicalRule) -> Result<Operator> {
    rule.run_below(plan, |node| {
        let Some(sort) = node.downcast_ref::<SortExec>() else { return false };
        let Some(key) = sort.expr().first().expr.downcast_ref::<Column>() else { return false };
        sort.fetch().is_some() && is_misread(sort.input(), key.index())
    })
}

/// Whether the rule might mistake `column` of `plan` for a column of an aggregation that it can limit.
#[recursive::recursive]
fn is_misread(plan: &Operator, column: usize) -> bool {
    if plan.is::<AggregateExec>() {
        // The top-k operator tells 0.0 from −0.0, and the rule tells columns apart only by their names.
        let fields = plan.schema().fields().clone();
        let has_twin = fields.iter().filter(|field| field.name() == fields[column].name()).count() > 1;
        return has_twin || fields[0].data_type().is_floating();
    }
    if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        // The rule follows each renaming in turn, so it goes astray where two columns swap their names.
        let outputs = projection.expr();
        let is_renamed_again = |source: &Column| outputs[column + 1..].iter().any(|later| later.alias == source.name());
        return match outputs[column].expr.downcast_ref::<Column>() {
            Some(source) if !is_renamed_again(source) => is_misread(projection.input(), source.index()),
            _ => true,
        };
    }
    if plan.is::<RepartitionExec>() || plan.is::<CoalescePartitionsExec>() {
        return is_misread(plan.children()[0], column);
    }
    // The rule looks through any other operator that drops no rows.
    matches!(plan.cardinality_effect(), CardinalityEffect::Equal | CardinalityEffect::GreaterEqual)
}
