//! The crate's error type. This module is the only place that reads the text of DataFusion's messages.
//!
//! | Module | Job |
//! |---|---|
//! | `convert` | gives a DataFusion error a kind, a location and a message |
//! | `debug_text` | replaces Arrow's type names and Rust's debug output in a message with SQL |
//! | `suggest` | finds the name that the user may have meant |
//! | `types` | gives a type its SQL name |

mod convert;
mod debug_text;
mod suggest;
mod types;

use std::fmt;

use datafusion_common::DataFusionError;

use self::debug_text::in_sql_terms;
pub(crate) use self::suggest::suggestion;
pub use self::types::sql_type;

/// The result of an operation of this crate.
pub type Result<T> = std::result::Result<T, Error>;

/// The broad cause of an [`Error`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The text is not SQL.
    Syntax,
    /// The statement names something unknown, mixes types, or is not supported; or an argument is bad.
    Invalid,
    /// `nonesuch.engine` is `linear`, and a join has no linear guarantee.
    OutsideClass,
    /// An exact result does not fit its type.
    Overflow,
    /// A file cannot be read or written, or can be read in more than one way.
    File,
    /// The memory limit, or a limit on the size of a statement or table, was reached.
    Limit,
    /// The data made the statement fail, as in a division by zero.
    Execution,
    /// A fault in Nonesuch or DataFusion.
    Internal,
}

/// A place in a statement. Both numbers count from one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Location {
    /// The line.
    pub line: usize,
    /// The character within the line.
    pub column: usize,
}

/// A failure, with a message that names its cause.
///
/// ```
/// use nonesuch::{Database, ErrorKind};
///
/// let error = Database::new()?.query("SELECT nme FROM (SELECT 1 AS name)", &[]).unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::Invalid);
/// assert_eq!(error.location().map(|place| place.column), Some(8));
/// assert_eq!(error.to_string(), "there is no column nme; did you mean name?");
/// # Ok::<(), nonesuch::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    location: Option<Location>,
    /// Whether the message starts with the path of the file at fault.
    names_file: bool,
}

impl Error {
    /// Makes an error. Types and expressions in `message` are rewritten as SQL, so `Int64(1)` becomes `1`.
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        let message = match kind {
            // These messages quote files and statements, which must be shown as they are.
            ErrorKind::File | ErrorKind::Syntax => message.into(),
            _ => in_sql_terms(&message.into()),
        };
        Self::verbatim(kind, message)
    }

    fn verbatim(kind: ErrorKind, message: String) -> Self {
        Self { kind, message, location: None, names_file: false }
    }

    pub(crate) fn file(path: &std::path::Path, cause: impl fmt::Display) -> Self {
        Self { names_file: true, ..Self::verbatim(ErrorKind::File, format!("{}: {cause}", path.display())) }
    }

    /// Makes the error for an unknown table, in the form that [`missing_table`](Self::missing_table) recognizes.
    pub(crate) fn no_table(name: &str) -> Self {
        Self::verbatim(ErrorKind::Invalid, format!("table '{name}' not found"))
    }

    /// Returns the error of this crate that `error` wraps, if there is one.
    pub(crate) fn within(error: &DataFusionError) -> Option<&Self> {
        causes(error).find_map(|cause| cause.downcast_ref())
    }

    /// The broad cause of the error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The place in the statement that the error is about, if it is about one.
    pub fn location(&self) -> Option<Location> {
        self.location
    }

    /// If the error is that a table was not found, returns the table's name, such as `datafusion.public.t`.
    pub(crate) fn missing_table(&self) -> Option<&str> {
        self.message.strip_prefix("table '")?.strip_suffix("' not found")
    }

    /// Whether the Parquet reader may have raised the error. Its errors and panics do not name their file.
    pub(crate) fn may_be_from_parquet(&self) -> bool {
        !self.names_file
            && (matches!(self.kind, ErrorKind::File | ErrorKind::Internal) || self.message.contains("Parquet"))
    }

    /// Whether the statement may have failed because it found text where it needed another type.
    pub(crate) fn is_about_text(&self) -> bool {
        matches!(self.kind, ErrorKind::Invalid | ErrorKind::Execution)
            && ["VARCHAR", "cast string"].iter().any(|sign| self.message.contains(sign))
    }

    /// Adds `note` to the message as a new line. It replaces the list of a function's signatures, if there is one.
    pub(crate) fn with_note(mut self, note: &str) -> Self {
        let summary = self.message.split(convert::SIGNATURES_HEADING).next().unwrap_or_default();
        self.message = format!("{}\n{note}", summary.trim_end());
        self
    }

    /// If the error is that a table was not found, makes it suggest the closest of `tables`.
    pub(crate) fn suggesting_table(mut self, tables: impl FnOnce() -> Vec<String>) -> Self {
        if let Some(name) = self.missing_table() {
            let name = name.strip_prefix("datafusion.public.").unwrap_or(name);
            self.message = format!("there is no table {name}{}", suggestion(name, tables(), "tables"));
        }
        self
    }
}

/// Returns `error` and all that it wraps. An `io::Error` does not give the error inside it as its source.
pub(crate) fn causes<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> impl Iterator<Item = &'a (dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error), |cause| match cause.downcast_ref::<std::io::Error>() {
        Some(outer) => outer.get_ref().map(|inner| inner as _),
        None => cause.source(),
    })
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}
