//! Tools for DataFusion's logical plans and expressions, shared by the workarounds and the planner.

mod call;
mod expr;

pub use call::{Call, Kind, as_call, call, has_call, parameter};
pub use expr::*;
