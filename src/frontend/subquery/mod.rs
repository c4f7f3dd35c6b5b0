//! Subqueries as expressions, and what becomes of those that no block takes.

mod bind;
mod unnest;

pub use unnest::Unnesting;
