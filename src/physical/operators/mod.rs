//! What DataFusion runs for our logical nodes.
//!
//! | Module | Job |
//! |---|---|
//! | `planner` | turns the nodes into operators |
//! | `block` | a block: its phases, threads and metrics |
//! | `attempt` | a plan under watch, and its second planning |
//! | `apply` | a correlated subquery, once for each distinct outer value |
//! | `once` | a volatile CTE, evaluated once for all its readers |

mod apply;
mod attempt;
mod block;
mod once;
mod planner;

pub use attempt::{Unchanging, setbacks};
pub use block::block_metrics;
pub use planner::Planner;
