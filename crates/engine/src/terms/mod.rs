//! A query as the engine sees it: a product of terms, each a table of tuples with their weights.

pub mod evaluate;
pub mod table;
pub mod term;
pub mod weights;
