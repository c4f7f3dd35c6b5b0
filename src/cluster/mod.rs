//! Runs blocks on an Apache Ballista cluster.
//!
//! **Idea.** The client plans and runs a statement as usual, and hands each block to the cluster as one job of two
//! stages. In the first, executors scan their shares of the tables that are [partitioned](crate::faq::ShardScheme), and
//! Ballista shuffles the rows. In the second, each task runs the unchanged engine on one shard, which spills if it
//! must. The client fetches the answers, and merges them if they overlap.
//!
//! **Invariant.** A scan returns the same rows whenever it is run again. So executors only filter and project files,
//! and the client computes any other input, once. No row is returned before all have been fetched.
//!
//! | Module | Job |
//! |---|---|
//! | `client` | partitions a block into tasks |
//! | `job` | submits a plan, and fetches its rows |
//! | `task`, `worker` | what an executor is asked to do, and how it does that |
//! | `operator` | a task as a node of Ballista's plan |
//! | `wire` | the wire format |
//! | `network` | who may connect; connections; the version check |
//! | `servers` | the scheduler and the executor |

mod client;
mod job;
mod network;
mod operator;
mod servers;
mod task;
mod wire;
mod worker;

pub use client::Client;
pub use network::Security;
pub use servers::{start_executor, start_scheduler};
