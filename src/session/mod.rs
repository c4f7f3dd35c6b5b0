//! The public face: a database, its options and its results.

mod copy;
mod database;
mod explain;
mod install;
mod memory;
mod rows;
mod script;
mod statement;

pub use database::{Database, Options};
pub use install::{install, semiring_function};
pub use rows::{RowStream, Rows};
pub use script::Script;
