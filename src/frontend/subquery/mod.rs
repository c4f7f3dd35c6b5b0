//! Plans the subqueries that are not part of any block, so that DataFusion can run them.
//!
//! | Module | Job |
//! |---|---|
//! | `unnest` | Replaces each subquery of a plan node by the cheapest form that fits it. |
//! | `semi_join` | Turns a simple `[NOT] EXISTS` into a semi or anti join. |
//! | `bind` | Rewrites any other correlated subquery to run once for all the distinct outer values. |

mod bind;
mod semi_join;
mod unnest;

pub use unnest::Unnesting;
