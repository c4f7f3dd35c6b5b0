//! The SQL that a [`Database`](crate::Database) accepts, from text to a syntax tree that DataFusion can bind.
//!
//! DataFusion's binder knows a smaller language than its parser, and drops some clauses without a word. So each
//! clause is either rewritten into one that the binder applies, or refused by name. `docs/statements.md` lists both.
//!
//! | Step | Module | Job |
//! |---|---|---|
//! | [`parse()`] | `parse` | turns text into a tree, and finds the token that a syntax error is about |
//! | [`simplify`] | `unsupported` | refuses what the binder would ignore |
//! | | `shorthand` | rewrites forms such as `UPDATE … FROM` and TABLESAMPLE, where no column's name matters |
//! | [`resolve`] | `names` | finds each table and column, and rewrites forms that depend on them, such as ASOF JOIN |
//! | | `functions` | tells `names` what kind of function a call means |
//! | binding | `describe` | plans DESCRIBE and SUMMARIZE, which depend on the columns' types |

mod describe;
mod functions;
mod names;
mod parse;
mod shorthand;
mod unsupported;

use std::sync::Arc;

use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use datafusion::sql::parser::Statement;
use datafusion_common::Result;
pub use names::{Tables, referenced_tables};
pub use parse::{parse, split_script};
pub use shorthand::{Extras, MAX_THREADS};

use crate::compat;

/// Refuses what is not supported in `statement`, and rewrites its shorthands.
pub fn simplify(statement: &mut Statement, state: &SessionState) -> Result<Extras> {
    shorthand::uncover_statement(statement, state)?;
    unsupported::check(statement, state)?;
    shorthand::rewrite(statement)
}

/// Resolves the names in a simplified `statement` against `tables`, after which DataFusion can bind it.
pub fn resolve(statement: &mut Statement, tables: &Tables, state: &SessionState) -> Result<()> {
    compat::syntax::apply_workarounds(statement)?;
    names::resolve(statement, tables, state)
}

/// Teaches the binder of `context` the markers that [`simplify`] and [`resolve`] leave in a statement.
pub fn extend_binder(context: &SessionContext) -> Result<()> {
    context.register_relation_planner(Arc::new(describe::DescribePlanner))?;
    compat::syntax::markers::register(context)
}
