//! Our operators: Arrow in, codes to the engine, Arrow out.
//!
//! | Module | Job |
//! |---|---|
//! | `operators` | what DataFusion runs, and the planner that makes it |
//! | `compile` | a block's expressions, ready to run |
//! | `encoding` | inputs to tuples of codes |
//! | `weighing` | aggregates to weights, and totals to columns |
//! | `assemble`, `branches` | atoms and a plan to the engine's answer |
//! | `runtime`, `progress` | the thread pool, the memory pool, and how far a listing has come |
//! | `batch`, `footprint` | small tools for Arrow |

mod assemble;
mod batch;
mod branches;
mod compile;
mod encoding;
mod footprint;
mod operators;
mod progress;
mod runtime;
mod weighing;

pub use batch::batch_of;
pub use compile::constant;
pub use footprint::Footprint;
pub use operators::{Planner, Unchanging, block_metrics, setbacks};
pub use progress::{Listings, Progress};
pub use runtime::{panic_message, thread_pool};
