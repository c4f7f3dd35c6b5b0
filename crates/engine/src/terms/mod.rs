//! A query as the engine sees it: a product of terms, each of which is a table of tuples with their weights.

pub mod evaluate;
pub mod predicate;
pub mod table;
pub mod term;
pub mod weight_column;
pub mod weights;
