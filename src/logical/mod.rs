//! Tools for DataFusion's logical plans and expressions, shared by the workarounds and the planner.
//!
//! | Module | Job |
//! |---|---|
//! | `build`, `over` | build plan nodes, aggregates and window functions, and name their columns |
//! | `inspect` | answers questions about expressions and plans |
//! | `display` | shows an expression to the user |
//! | `volatility` | tells whether a plan may give different rows when it runs again |
//! | `conditions` | splits a condition at its ANDs or its ORs |
//! | `rewrite` | rewrites expressions and single plan nodes |
//! | `call` | represents a subquery as a function call with explicit arguments |
//! | `materialized` | the node under which a plan is computed once |

mod build;
mod call;
mod conditions;
mod display;
mod inspect;
mod materialized;
mod over;
mod rewrite;
mod volatility;

pub use build::{
    columns_of, distinct_names, extreme, fence, filter, index_or_push, join, named, named_as, null_like, project,
    qualified,
};
pub use call::{Call, Kind, as_call, call, has_call, node_has_call, parameter};
pub use conditions::{conjuncts, disjuncts, push_not};
pub use display::display;
pub use inspect::{
    any_node, any_node_with_subqueries, constant, contains, is_correlated, is_local, is_outer_reference, is_work_table,
    node_contains, table_of, tables_of,
};
pub use materialized::MaterializedCteNode;
pub use over::Over;
pub use rewrite::{inline, map_inputs, replace, replace_columns, rewrite_expressions, with_fresh_schema};
pub use volatility::{is_repeatable, is_volatile, is_volatile_per_row, varies};
