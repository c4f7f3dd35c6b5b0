//! Recognizes the ways in which SQL asks for a few rows of a join, and turns each into a [`RankingRequest`].
//!
//! | Module | Finds |
//! |---|---|
//! | `sorted` | ORDER BY, with LIMIT and OFFSET or without; DISTINCT ON |
//! | `window` | ROW_NUMBER, RANK and DENSE_RANK under a filter, which is also what LATERAL with a LIMIT has become |
//! | `aggregates` | ordered aggregates such as `first_value`, MEDIAN and percentiles |
//! | `slices` | an `array_agg` of which only the first few items are read |
//! | `bounds` | the conditions in a filter that bound the rank |
//! | `random_key` | `ORDER BY random()`, and the keys that ask for a sample by weight |
//! | `select` | the parts of a decomposed ranking |
//! | `rows` | the block under any of those |
//! | `group_limit` | a LIMIT on groups in the order of their keys, for which the other groups need not be aggregated |
//!
//! **Invariant.** Where the block returns more rows than were asked for, the operator that asked stays above it.

mod aggregates;
mod bounds;
mod group_limit;
mod random_key;
mod rows;
mod select;
mod slices;
mod sorted;
mod window;

pub use aggregates::rows_needed_by;
use datafusion::logical_expr::{Distinct, LogicalPlan};
use datafusion_common::Result;
pub use group_limit::GroupLimit;
pub use select::{SelectNode, select_by_window, select_quantile, select_sample, sorted_by_place};
pub use slices::{note_slices, without_note};
pub use sorted::{replace_under_projections, under_projections};
pub use window::push_down_rank_bounds;

use super::lowering::RankingRequest;

/// The requested rows of some plan. They have that plan's columns, and then the [marks](super::lowering::mark_fields).
pub struct RankedRows {
    pub plan: LogicalPlan,
    /// If this is false, the plan has the requested rows and some more, and their places mean nothing.
    pub is_exact: bool,
}

/// The planner's side of a ranking. Given a projection of columns or a plan with groups, it returns a block that selects
/// the requested rows, if that is possible and worth while. Without a partition the rows come in order.
pub type RankBlock<'a> = &'a mut dyn FnMut(&LogicalPlan, &RankingRequest) -> Result<Option<RankedRows>>;

/// Returns `plan` over a ranked block, if it asks for a few of that block's rows.
pub fn rank(plan: &LogicalPlan, rank_block: RankBlock) -> Result<Option<LogicalPlan>> {
    match plan {
        LogicalPlan::Limit(limit) => sorted::rank_limit(limit, rank_block),
        LogicalPlan::Sort(sort) => {
            sorted::rank_sort(sort, sort.fetch.map_or(u64::MAX, |fetch| fetch as u64), rank_block)
        }
        LogicalPlan::Distinct(Distinct::On(node)) => sorted::rank_distinct_on(plan, node, rank_block),
        LogicalPlan::Aggregate(node) => aggregates::rank_aggregate(node, rank_block),
        _ if let Some(node) = crate::faq::as_node::<SelectNode>(plan) => node.ranked(rank_block),
        _ => window::rank_filtered_window(plan, rank_block),
    }
}
