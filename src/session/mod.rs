//! The public face: a database, its options and its results.

mod bind;
mod change;
mod copy;
mod database;
mod dry_run;
mod edit;
mod explain;
mod files;
mod install;
mod memory;
mod rows;
mod script;
#[cfg(feature = "cluster")]
mod server;
mod statement;
mod values;
mod view;

pub use database::{Database, Options};
pub use install::{install, semiring_function};
pub use rows::{RowStream, Rows};
pub use script::Script;
#[cfg(feature = "cluster")]
pub use server::Server;
