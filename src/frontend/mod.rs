//! From SQL text to FAQ¬.
//!
//! | Module | Job |
//! |---|---|
//! | `syntax` | parses, and mends the syntax tree before DataFusion binds it |
//! | `normalize` | one spelling for every negation: EXISTS over a closed subquery |
//! | `wordings` | other wordings of a question, as blocks that are in the class |
//! | `ranking` | the ways to ask for a few rows of a block |
//! | `lowering` | a block as FAQ¬ |
//! | `subquery` | the subqueries that stay outside every block |
//! | `expr` | tools for DataFusion's expressions and plans |

mod expr;
mod lowering;
mod normalize;
mod ranking;
mod subquery;
mod syntax;
mod wordings;

pub use expr::{
    any_node, any_node_with_subqueries, columns_of, conjuncts, contains, map_inputs, node_contains, project,
    rewrite_expressions, with_fresh_schema,
};
pub use lowering::{Above, Block, Caution, Found, Take, Wanted, find_block, find_ranked, is_unique_on, marks};
pub use normalize::{join_conditions, normalize};
pub use ranking::{Ranked, rank, sink_bounds, spare_groups};
pub use subquery::{Unnesting, as_call};
pub use syntax::{
    FileCall, FileNames, Tables, extend_binder, mend, parse, referenced_tables, split_script, take_file_calls,
};
pub use wordings::{Rewording, is_merge, respell};
