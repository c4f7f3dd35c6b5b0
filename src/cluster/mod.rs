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
//! | `client`, `sizing` | partitions a block into tasks; how many there are |
//! | `job` | submits a plan, and fetches its rows |
//! | `scheduler`, `executor` | the two servers |
//! | `task`, `worker` | what an executor is asked to do, and how it does that |
//! | `operator` | a task as a node of Ballista's plan |
//! | `calls` | what we add to Ballista's calls, and the way to answer them in its place |
//! | `wire` | the wire format |
//! | `network` | who may connect; connections; the version check |

mod calls;
mod client;
mod executor;
mod job;
mod network;
mod operator;
mod scheduler;
mod sizing;
mod task;
mod wire;
mod worker;

pub use client::Client;
pub use executor::start_executor;
pub use network::Security;
pub use scheduler::start_scheduler;
