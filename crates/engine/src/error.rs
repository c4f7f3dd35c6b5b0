//! The ways in which the engine can fail.

use crate::MAX_ROWS;

/// An error that ends a query.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// [`ExecContext::cancel`](crate::ExecContext::cancel) was called.
    #[error("the query was cancelled")]
    Cancelled,
    /// A step that ran under a limit on its work went over that limit. The engine catches this error itself.
    #[error("a step took more work than it was allowed")]
    OverWorkLimit,
    /// An input or an intermediate table has too many rows to number in a `u32`.
    #[error("a table in a join is over the limit of {MAX_ROWS} rows")]
    TooManyRows,
    /// The caller's [`Budget`](crate::Budget) or [`Predicate`](crate::Predicate) failed with this error.
    #[error(transparent)]
    Caller(Box<dyn std::error::Error + Send + Sync>),
    /// The plan does not fit its terms, or the engine has a bug.
    #[error("internal error: {0}")]
    Internal(&'static str),
}

/// The result of any engine operation that can fail.
pub type Result<T> = std::result::Result<T, Error>;
