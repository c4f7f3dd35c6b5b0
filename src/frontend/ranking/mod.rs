//! The ways that SQL asks for a few rows of a join, as one question: which rows of each group, in what order.
//!
//! | Module | Finds |
//! |---|---|
//! | `sorted` | ORDER BY, with LIMIT and OFFSET or without; DISTINCT ON |
//! | `window` | ROW_NUMBER, RANK and DENSE_RANK under a filter, which LATERAL with a LIMIT has become |
//! | `aggregates` | `first_value` and its kin, MEDIAN and percentiles |
//! | `rows` | the block under any of them, and `ORDER BY random()` |
//! | `spare` | a LIMIT on ordered groups, whose other groups need not be listed |
//!
//! **Invariant.** Where the block gives more than was asked for, the operator that asked stays above it.

mod aggregates;
mod rows;
mod sorted;
mod spare;
mod window;

pub use aggregates::picking;
use datafusion::logical_expr::{Distinct, LogicalPlan};
use datafusion_common::Result;
pub use spare::spare_groups;
pub use window::sink_bounds;

use super::lowering::Wanted;

/// Some plan's columns at the wanted rows, and then their [marks](super::lowering::marks).
pub struct Ranked {
    pub plan: LogicalPlan,
    /// If not, it has the wanted rows and some more, and their places mean nothing.
    pub is_exact: bool,
}

/// Ranks a projection of columns, or a plan with groups, if that is possible and worth while. The rows of a single
/// group come in order.
pub type Lower<'a> = &'a mut dyn FnMut(&LogicalPlan, &Wanted) -> Result<Option<Ranked>>;

/// `plan` over a ranked block, if it asks for a few of that block's rows.
pub fn rank(plan: &LogicalPlan, lower: Lower) -> Result<Option<LogicalPlan>> {
    match plan {
        LogicalPlan::Limit(limit) => sorted::limited(limit, lower),
        LogicalPlan::Sort(sort) => sorted::sorted(sort, sort.fetch.map_or(u64::MAX, |fetch| fetch as u64), lower),
        LogicalPlan::Distinct(Distinct::On(node)) => sorted::distinct_on(plan, node, lower),
        LogicalPlan::Aggregate(node) => aggregates::picked(plan, node, lower),
        _ => window::first_places(plan, lower),
    }
}
