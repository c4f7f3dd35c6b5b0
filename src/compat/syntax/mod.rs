//! Parsing, and the faults that must be mended before there is a plan.
//!
//! | Module | Job |
//! |---|---|
//! | `parse` | text to a tree, within limits |
//! | `files` | puts a name in place of each path, and each call such as `read_csv` |
//! | `clauses`, `frames`, `operators` | respell what the binder refuses or ignores, where no name matters |
//! | `names` | walks a statement with its scopes, helped by `tables`, `ctes`, `from`, `using`, `columns`, `aggregates` |
//! | `select_list`, `name_collisions` | keep apart the expressions that the binder would give one name |
//! | `binder` | what the binder is taught, for the mends that SQL cannot spell |
//! | `scope`, `build`, `visit` | tools |

mod aggregates;
mod binder;
mod build;
mod clauses;
mod columns;
mod ctes;
mod files;
mod frames;
mod from;
mod literals;
mod name_collisions;
mod names;
mod operators;
mod parse;
mod scope;
mod select_list;
mod tables;
mod using;
mod visit;

pub use binder::extend_binder;
use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;
use datafusion_common::Result;
pub use files::{FileCall, FileNames, take_file_calls};
pub use parse::{parse, split_script};
pub use tables::{Tables, referenced_tables};

/// Makes `statement` one that DataFusion binds as SQL means it.
pub fn mend(statement: &mut Statement, tables: &Tables, state: &SessionState) -> Result<()> {
    clauses::mend(statement)?;
    frames::mend(statement)?;
    literals::rewrite(statement)?;
    operators::mend(statement)?;
    names::resolve(statement, tables, state)
}
