//! A SQL engine for questions about what is missing.
//!
//! Nonesuch answers `SELECT … NOT EXISTS … GROUP BY` in time linear in its input and output,
//! wherever the query's shape allows it. All other SQL runs on [DataFusion](datafusion).
//!
//! ```
//! use nonesuch::Database;
//! use nonesuch::arrow::{array::AsArray, datatypes::Int64Type};
//!
//! let db = Database::new()?;
//! db.execute(
//!     "CREATE TABLE customers AS VALUES (1), (2);
//!      CREATE TABLE products AS VALUES (10), (20), (30);
//!      CREATE TABLE purchases (customer BIGINT, product BIGINT) AS VALUES (1, 10), (2, 10), (2, 20);",
//! )?;
//! let unbought = "
//!     SELECT count(*) FROM customers c(id), products p(id)
//!     WHERE c.id = $1
//!       AND NOT EXISTS (SELECT 1 FROM purchases WHERE customer = c.id AND product = p.id)";
//! for batch in db.query(unbought, &[1.into()])? {
//!     assert_eq!(batch?.column(0).as_primitive::<Int64Type>().value(0), 2);
//! }
//! # Ok::<(), nonesuch::Error>(())
//! ```
//!
//! Start with [`Database`], which runs SQL over files and Arrow batches. Implement [`Semiring`] to add an
//! aggregate of your own. Call [`install`] to add Nonesuch to a DataFusion session that you already have.

#![deny(unsafe_code)]
#![warn(missing_docs)]

mod async_method;
mod catalog;
mod cleanup;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "cluster")]
mod cluster;
mod compat;
mod dialect;
mod error;
mod faq;
mod frontend;
mod functions;
mod logical;
mod optimizer;
mod physical;
mod rewrite;
mod semiring;
mod session;
mod settings;

pub use catalog::{FileProgress, Warning};
pub use cleanup::clean_up_before_exit;
pub use datafusion::{self, arrow, scalar::ScalarValue};
pub use error::{Error, ErrorKind, Location, Result, sql_type};
pub use faq::{Class, Cost, Engine, Report, Verdict};
pub use functions::SqlValue;
pub use physical::Progress;
pub use semiring::Semiring;
pub use session::{Database, Options, RowStream, Rows, Script, install, semiring_function};
#[cfg(feature = "cluster")]
pub use {cluster::Security, session::Server};
