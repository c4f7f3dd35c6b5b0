//! From SQL text to FAQ¬.
//!
//! | Module | Job |
//! |---|---|
//! | `syntax` | parses, and mends the syntax tree before DataFusion binds it |
//! | `normalize` | one spelling for every negation: EXISTS over a closed subquery |
//! | `block` | finds a block and what stays above it |
//! | `body`, `outer_join`, `distinct` | flattens it to tables and conditions |
//! | `lower`, `negation`, `aggregate`, `split` | makes those atoms and semiring terms |
//! | `keys` | what statistics say about its joins |
//! | `equality`, `expr` | tools for DataFusion's expressions and plans |
//! | `subquery` | the subqueries that stay outside every block |

mod aggregate;
mod block;
mod body;
mod distinct;
mod equality;
mod expr;
mod keys;
mod lower;
mod negation;
mod normalize;
mod outer_join;
mod split;
mod subquery;
mod syntax;

pub use block::{Block, find_block};
pub use distinct::split_counts;
pub use expr::{map_inputs, rewrite_expressions, with_fresh_schema};
pub use normalize::normalize;
pub use subquery::unnest;
pub use syntax::{Tables, extend_binder, mend, parse, referenced_tables, split_script};
