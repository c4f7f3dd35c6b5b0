//! The public API, and the running of statements behind it.
//!
//! | Module | Job |
//! |---|---|
//! | `database`, `options`, `rows`, `script`, `server` | the public types |
//! | `statement`, `running` | run one statement, and explain its errors |
//! | `bind`, `view`, `files`, `values` | turn its text into a logical plan |
//! | `create`, `change`, `edit`, `copy`, `explain` | CREATE; INSERT, UPDATE and DELETE; COPY; EXPLAIN |
//! | `memory`, `spill_files` | the memory pool, and the temporary files of operators |
//! | `draft`, `arrow_writer` | the unfinished files of a COPY |
//! | `install`, `dry_run` | add Nonesuch to a DataFusion session |

mod arrow_writer;
mod bind;
mod change;
mod copy;
mod create;
mod database;
mod draft;
mod dry_run;
mod edit;
mod explain;
mod files;
mod install;
mod memory;
mod options;
mod rows;
mod running;
mod script;
#[cfg(feature = "cluster")]
mod server;
mod spill_files;
mod statement;
mod values;
mod view;

pub use database::Database;
pub use install::{install, semiring_function};
pub use options::Options;
pub use rows::{RowStream, Rows};
pub use script::Script;
#[cfg(feature = "cluster")]
pub use server::Server;
