//! A block of SQL as plain data: its FAQ¬ query, its hypergraph and its plan.

mod adaptive;
mod compared;
mod explain;
mod hypergraph;
mod measure;
mod node;
mod partitioning;
mod plan;
mod query;
mod ranking;
mod verdict;

pub use adaptive::{AdaptiveNode, ReplanReason};
pub use compared::{Comparison, Form, RangePredicate, Ranged};
pub use explain::{Report, graphviz};
pub use hypergraph::{Edge, Hypergraph, Sign, VarSet};
pub use measure::{Case, Factor, Formula, Measure, Monomial, Shape};
pub use node::{ApplyKind, ApplyNode, BindingsNode, BlockNode, as_node, is_node, is_read_once};
pub use partitioning::{PartitionKey, ShardScheme};
pub use plan::{Branch, Class, Engine, Enumeration, Obstacle, Plan, Schedule, Step, Widening};
pub use query::{Atom, AtomId, Growth, Hints, Key, Output, Query, Residual, Role, Var, Variable};
pub use ranking::{Operand, Pick, Ranking, SortKey, Ties};
pub use verdict::{Cost, Finding, Verdict};
