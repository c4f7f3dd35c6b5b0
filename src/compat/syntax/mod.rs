//! Workarounds on the syntax tree, for standard SQL that DataFusion's parser or binder gets wrong.
//!
//! Those that need to know the tables' columns are part of name resolution, in `dialect::names`.
//!
//! | Module | Job |
//! |---|---|
//! | `clauses`, `windows` | rewrite the clauses that the binder refuses or misreads |
//! | `literals`, `operators`, `rows` | rewrite such expressions |
//! | `values` | keeps a VALUES inside an INSERT's query from getting the types of the target |
//! | `files` | puts a name in place of each path, and of each call such as `read_csv` |
//! | `copy_options` | rewrites the options of COPY that PostgreSQL and DuckDB have |
//! | `markers` | tells the binder what SQL cannot spell |
//! | `build`, `ident`, `visit` | build, compare and walk syntax trees |

pub mod build;
mod clauses;
mod copy_options;
mod files;
pub mod ident;
mod literals;
pub mod markers;
mod operators;
mod rows;
mod values;
pub mod visit;
mod windows;

pub use copy_options::rewrite_copy_options;
use datafusion::sql::parser::Statement;
use datafusion_common::Result;
pub use files::{FileCall, FileNames, take_file_calls};
pub use values::isolate_values;

/// Rewrites `statement` so that DataFusion binds it as SQL means it.
pub fn apply_workarounds(statement: &mut Statement) -> Result<()> {
    windows::rewrite(statement)?;
    clauses::rewrite(statement)?;
    literals::rewrite(statement)?;
    operators::rewrite(statement)
}
