//! Our operators: Arrow in, codes to the engine, Arrow out.
//!
//! | Module | Job |
//! |---|---|
//! | `planner` | turns our logical nodes into operators |
//! | `block` | the operator for a block: its phases, threads and metrics |
//! | `compile`, `load`, `define`, `dictionary`, `offsets`, `sparse`, `interner`, `probing`, `encode` | inputs to tuples of codes |
//! | `channels`, `measures`, `extremes`, `numbers` | aggregates to weights, and totals to columns |
//! | `assemble` | atoms and a plan to the engine's branches |
//! | `apply` | correlated subqueries, once for each distinct outer value |
//! | `once` | a volatile CTE, evaluated once for all its readers |
//! | `batch`, `footprint` | small tools for Arrow |
//! | `runtime` | the thread pool and the memory pool |

mod apply;
mod assemble;
mod attempt;
mod batch;
mod block;
mod channels;
mod compile;
mod define;
mod dictionary;
mod encode;
mod extremes;
mod footprint;
mod interner;
mod load;
mod measures;
mod non_finite;
mod numbers;
mod offsets;
mod once;
mod planner;
mod probing;
mod progress;
mod ranks;
mod runtime;
mod sparse;
mod statistics;
mod sums;

pub use attempt::{Unchanging, setbacks};
pub use batch::batch_of;
pub use block::block_metrics;
pub use compile::constant;
pub use footprint::Footprint;
pub use planner::Planner;
pub use progress::{Listings, Progress};
pub use runtime::{panic_message, thread_pool};
