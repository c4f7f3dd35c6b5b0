//! A block of SQL as plain data: its FAQ¬ query (a functional aggregate query with negation) and its plan.
//!
//! | Module | Job |
//! |---|---|
//! | `query`, `measure`, `compared`, `ranking` | the query: its atoms, aggregates, comparisons and row selection |
//! | `plan` | the order in which variables are eliminated, and the engine that does it |
//! | `width` | the bound on the time of a plan outside the linear class |
//! | `node`, `adaptive` | our nodes in DataFusion's logical plan, and the reasons to replan |
//! | `assume` | an expression that has the query planned again if a condition is false |
//! | `partitioning`, `merge` | the ways to shard a block, and the merge of partial aggregates |
//! | `verdict`, `explain` | what EXPLAIN says about a statement, and about each block |
//! | `foreign` | serde for the types of Arrow and DataFusion in a query |

mod adaptive;
mod assume;
mod compared;
mod explain;
#[cfg(feature = "cluster")]
pub mod foreign;
mod measure;
mod merge;
mod node;
mod partitioning;
mod plan;
mod query;
mod ranking;
mod verdict;
mod width;

pub use adaptive::{AdaptiveNode, ReplanReason, ReplanReasons};
pub use assume::assume;
pub use compared::{Comparison, Form, RangePredicate, Ranged};
pub use explain::{Report, graphviz, legend};
pub use measure::{Case, Factor, Formula, Measure, Monomial, Shape};
pub use merge::{AggregateMerge, Mergeable, WIDE_INTEGER};
pub(crate) use node::plan_node;
pub use node::{ApplyKind, ApplyNode, BindingsNode, BlockNode, as_node, is_node, is_read_once};
pub use nonesuch_engine::{Edge, Hypergraph, Sign, VarSet};
pub use partitioning::{PartitionKey, ShardScheme};
pub use plan::{Branch, Class, Engine, Obstacle, Plan, Schedule, Step, Widening};
pub use query::{Atom, AtomId, Growth, Hints, Key, Output, Query, Residual, Role, Var, Variable};
pub use ranking::{Operand, Ranking, RowSelection, SampleWeight, SortKey, Ties};
pub use verdict::{Cost, Finding, Verdict};
pub use width::Width;
