//! Our operators. They encode Arrow batches as integer codes, run the engine, and decode its answer.
//!
//! | Module | Job |
//! |---|---|
//! | `operators` | what DataFusion runs, and the planner that makes it |
//! | `compile` | compiles a block's expressions |
//! | `encoding` | turns the inputs into tuples of codes |
//! | `annotation` | turns aggregates into weights, and totals into columns |
//! | `assemble`, `branches` | turn the atoms and the plan into the engine's answer |
//! | `run` | runs a block on inputs that fit in memory |
//! | `shards` | runs a block on inputs that do not |
//! | `runtime`, `progress` | the thread pool, the memory pool, and how far an enumeration has come |
//! | `batch`, `footprint` | small tools for Arrow |

mod annotation;
mod assemble;
mod batch;
mod branches;
mod compile;
mod encoding;
mod footprint;
mod operators;
mod progress;
mod run;
mod runtime;
mod shards;

pub use batch::batch_of;
pub use compile::constant;
pub use footprint::Footprint;
pub use operators::{MemoryRule, Planner, RemoteExecutors, block_metrics, replan_reasons, within_memory_limit};
pub use progress::{Enumerations, Progress};
pub use runtime::{CatalogLock, joined, panic_message, thread_pool};

/// What a cluster shares with the shards of one machine.
#[cfg(feature = "cluster")]
pub mod sharding {
    pub use super::batch::{cast_batch, conformed, hashes};
    pub use super::compile::Compiled;
    pub use super::operators::{Executors, is_repeatable};
    pub use super::run::{Batches, Run};
    pub use super::runtime::{Job, Streams};
    pub use super::shards::merge::Merge;
    pub use super::shards::router::Router;
    pub use super::shards::spill::{Slice, write_stream};
    pub use super::shards::{Inputs, answer};
}
