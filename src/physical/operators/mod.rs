//! What DataFusion runs for our logical nodes.
//!
//! | Module | Job |
//! |---|---|
//! | `planner` | turns the nodes into operators |
//! | `block` | a block, here or on a cluster, and its metrics |
//! | `attempt` | a plan under watch, and its second planning |
//! | `apply` | a correlated subquery, once for each distinct outer value |
//! | `once` | a volatile CTE, evaluated once for all its readers |

mod apply;
mod attempt;
mod block;
mod once;
mod planner;

pub use attempt::setbacks;
pub use block::{Elsewhere, block_metrics};
#[cfg(feature = "cluster")]
pub use block::{Executors, is_repeatable};
pub use planner::Planner;
