//! Subqueries as expressions, and what becomes of those that no block takes.

mod bind;
mod call;
mod unnest;

pub use call::{Call, Kind, as_call, call, has_call, parameter};
pub use unnest::Unnesting;
