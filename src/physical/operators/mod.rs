//! What DataFusion runs for our logical nodes.
//!
//! | Module | Job |
//! |---|---|
//! | `planner` | turns the nodes into operators |
//! | `block` | a block, here or on a cluster, and its metrics |
//! | `adaptive` | a plan with checks on its assumptions, and its replanning |
//! | `spilling` | keeps DataFusion's operators within the memory limit |
//! | `apply` | a correlated subquery, once for each distinct outer value |
//! | `materialized_cte` | a volatile CTE or a shared input, evaluated once for all its readers |
//! | `shared_scan` | a scan of one table for all the blocks that read it |

mod adaptive;
mod apply;
mod block;
mod materialized_cte;
mod planner;
mod shared_scan;
mod spilling;

pub use adaptive::{replan_reasons, within_memory_limit};
#[cfg(feature = "cluster")]
pub use block::{Executors, is_repeatable};
pub use block::{RemoteExecutors, block_metrics};
pub use planner::Planner;
pub use spilling::MemoryRule;
