//! What DataFusion runs for our logical nodes.
//!
//! | Module | Job |
//! |---|---|
//! | `planner` | turns the nodes into operators |
//! | `block` | a block, here or on a cluster, and its metrics |
//! | `adaptive` | a plan under watch, and its second planning |
//! | `apply` | a correlated subquery, once for each distinct outer value |
//! | `once` | a volatile CTE, evaluated once for all its readers |

mod adaptive;
mod apply;
mod block;
mod materialized_cte;
mod planner;

pub use adaptive::setbacks;
#[cfg(feature = "cluster")]
pub use block::{Executors, is_repeatable};
pub use block::{RemoteExecutors, block_metrics};
pub use planner::Planner;
