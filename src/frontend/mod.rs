//! From SQL text to FAQ¬.
//!
//! | Module | Job |
//! |---|---|
//! | `normalize` | one spelling for every negation: EXISTS over a closed subquery |
//! | `decompose` | other wordings of a question, as blocks that are in the class |
//! | `ranking` | the ways to ask for a few rows of a block |
//! | `lowering` | a block as FAQ¬ |
//! | `subquery` | the subqueries that stay outside every block |

mod decompose;
mod lowering;
mod normalize;
mod ranking;
mod subquery;

pub use decompose::{Decomposition, canonicalize, is_merge};
pub use lowering::{Above, Block, DataHazards, Found, Take, Wanted, find_block, find_ranked, is_unique_on, marks};
pub use normalize::{join_conditions, normalize};
pub use ranking::{Ranked, rank, sink_bounds, spare_groups};
pub use subquery::Unnesting;
