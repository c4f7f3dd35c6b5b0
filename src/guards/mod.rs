//! Keeps DataFusion's optimizer rules away from the plans on which they give wrong rows.

mod namesakes;
mod null_safe;

pub use namesakes::guard_filter_pushdown;
pub use null_safe::guard_null_safe_joins;
