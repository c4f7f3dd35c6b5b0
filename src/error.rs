//! The one error type, and how DataFusion's errors become it.

use std::fmt;

use arrow::error::ArrowError;
use datafusion_common::{DataFusionError, SchemaError};
use sqlparser::parser::ParserError;

/// The result of anything in this crate.
pub type Result<T> = std::result::Result<T, Error>;

/// What went wrong, broadly.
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
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), location: None }
    }

    pub(crate) fn file(path: &std::path::Path, cause: impl fmt::Display) -> Self {
        Self::new(ErrorKind::File, format!("{}: {cause}", path.display()))
    }

    /// Our own error, if DataFusion is passing one on.
    pub(crate) fn within(error: &DataFusionError) -> Option<&Self> {
        std::iter::successors(Some(error as &dyn std::error::Error), |cause| cause.source())
            .find_map(|cause| cause.downcast_ref())
    }

    /// What went wrong, broadly.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The place in the statement that the error is about, if it is about one.
    pub fn location(&self) -> Option<Location> {
        self.location
    }

    /// Rewords "table not found", with the nearest of `tables`.
    pub(crate) fn suggesting_table(mut self, tables: impl FnOnce() -> Vec<String>) -> Self {
        if let Some(name) = self.message.strip_prefix("table '").and_then(|rest| rest.strip_suffix("' not found")) {
            let name = name.strip_prefix("datafusion.public.").unwrap_or(name);
            self.message = format!("there is no table {name}{}", suggestion(name, tables(), "tables"));
        }
        self
    }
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

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        DataFusionError::from(error).into()
    }
}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        let first = error.iter().next().unwrap_or(&error);
        if let Some(ours) = Self::within(first) {
            return ours.clone();
        }
        let span = first.diagnostic().and_then(|diagnostic| diagnostic.span);
        let mut location =
            span.map(|span| Location { line: span.start.line as usize, column: span.start.column as usize });
        let (kind, message) = match first.find_root() {
            DataFusionError::SQL(cause, _) => {
                let (message, place) = syntax(cause);
                location = place.or(location);
                (ErrorKind::Syntax, message)
            }
            DataFusionError::SchemaError(cause, _) => (ErrorKind::Invalid, schema(cause)),
            DataFusionError::Plan(message) | DataFusionError::Configuration(message) => {
                (ErrorKind::Invalid, planning(message))
            }
            DataFusionError::NotImplemented(message) => (ErrorKind::Invalid, format!("not supported: {message}")),
            DataFusionError::ResourcesExhausted(message) => (ErrorKind::Limit, message.clone()),
            DataFusionError::Execution(message) => (ErrorKind::Execution, message.clone()),
            DataFusionError::ArrowError(cause, _) => match cause.as_ref() {
                ArrowError::ArithmeticOverflow(what) => (
                    ErrorKind::Overflow,
                    format!("overflow: {} does not fit its type", what.trim_start_matches("Overflow happened on: ")),
                ),
                ArrowError::ParquetError(_) | ArrowError::IoError(..) => (ErrorKind::File, cause.to_string()),
                _ => (ErrorKind::Execution, cause.to_string()),
            },
            root @ (DataFusionError::ParquetError(_)
            | DataFusionError::ObjectStore(_)
            | DataFusionError::IoError(_)) => (ErrorKind::File, root.strip_backtrace()),
            DataFusionError::Internal(message) if message.starts_with("Uncomparable values") => {
                (ErrorKind::Invalid, "not supported: comparing values of this nested type in that place".into())
            }
            DataFusionError::Internal(message) => (ErrorKind::Internal, format!("internal error: {message}")),
            root @ DataFusionError::ExecutionJoin(_) => (ErrorKind::Internal, root.strip_backtrace()),
            root => (ErrorKind::Execution, root.strip_backtrace()),
        };
        Self { kind, message: for_the_user(message), location: location.filter(|place| place.line > 0) }
    }
}

/// sqlparser gives the place only as the end of its message.
fn syntax(error: &ParserError) -> (String, Option<Location>) {
    let (ParserError::ParserError(text) | ParserError::TokenizerError(text)) = error else {
        return (error.to_string(), None);
    };
    let placed = text.rsplit_once(" at Line: ").and_then(|(message, place)| {
        let (line, column) = place.split_once(", Column: ")?;
        Some((message, Location { line: line.parse().ok()?, column: column.parse().ok()? }))
    });
    (format!("syntax error: {}", placed.map_or(text.as_str(), |(message, _)| message)), placed.map(|(_, place)| place))
}

/// Drops the wrapping around a function's own complaint about its arguments, or keeps just the signatures.
fn planning(message: &str) -> String {
    const NO_MATCH: &str = "No function matches";
    let own = message.split_once("coercion failed with: Error during planning: ");
    let gist = match (own, message.find(NO_MATCH)) {
        (Some((_, rest)), Some(_)) => rest.split(NO_MATCH).next().unwrap_or(rest).trim_end_matches(['.', ' ']),
        (None, Some(start)) if message.contains("Internal error") => &message[start..],
        _ => message,
    };
    gist.replace('\t', "  ")
}

/// `message` without DataFusion's plea for a bug report, and without the insides of a plan or an expression.
fn for_the_user(mut message: String) -> String {
    const PLEA: (&str, &str) = ("\nThis issue was likely caused by a bug", "datafusion/issues");
    while let Some(start) = message.find(PLEA.0) {
        let end = message[start..].find(PLEA.1).map_or(message.len(), |end| start + end + PLEA.1.len());
        message.replace_range(start..end, "");
    }
    if let Some((_, dump)) = message.split_once("Physical plan does not support logical expression ") {
        let what = match dump.split('(').next().unwrap_or_default() {
            "AggregateFunction" => "an aggregate",
            "WindowFunction" => "a window function",
            "Exists" | "InSubquery" | "ScalarSubquery" | "SetComparison" => "a subquery",
            "OuterReferenceColumn" => "a column of an outer query",
            "Unnest" => "unnest",
            "GroupingSet" => "a grouping set",
            _ => "one of its expressions",
        };
        return format!("not supported: {what} in that place of the statement");
    }
    message
}

fn schema(error: &SchemaError) -> String {
    let SchemaError::FieldNotFound { field, valid_fields } = error else { return error.to_string() };
    let spelled = |column: &datafusion_common::Column| {
        if field.relation.is_some() { column.flat_name() } else { column.name.clone() }
    };
    format!(
        "there is no column {}{}",
        field.flat_name(),
        suggestion(&field.flat_name(), valid_fields.iter().map(spelled).collect(), "columns")
    )
}

/// The end of a message about an unknown `name`: the nearest of `known`, or else the first few.
pub(crate) fn suggestion(name: &str, mut known: Vec<String>, plural: &str) -> String {
    const MOST_LISTED: usize = 12;
    let likeness = |other: &String| strsim::normalized_damerau_levenshtein(&name.to_lowercase(), &other.to_lowercase());
    known.dedup();
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        None => String::new(),
        Some(nearest) if likeness(nearest) >= 0.5 => format!("; did you mean {nearest}?"),
        Some(_) => format!(
            "; the {plural} are {}{}",
            known[..known.len().min(MOST_LISTED)].join(", "),
            if known.len() > MOST_LISTED { ", …" } else { "" }
        ),
    }
}
