//! What is wrong or doubtful in a file, and which option settles it.
//!
//! A [`Fault`] keeps a file from being read. A [`Doubt`] does not: the file is read in the likeliest way that loses
//! nothing, and the doubt becomes a [`Warning`]. A doubt about one column is shown only to the statements that read it.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use itertools::Itertools;

use super::store::store_failure;
use crate::error::Error;

const MAX_CONFLICTS_SHOWN: usize = 3;
const MAX_CHARACTERS_SHOWN: usize = 60;

/// A sign that a file may not mean what it was read as.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Warning {
    /// The file.
    pub path: PathBuf,
    /// The line in it, counted from one.
    pub line: u64,
    /// The doubt, and what settles it.
    pub message: String,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: line {}: {}", self.path.display(), self.line, self.message)
    }
}

/// A line in one of a table's files.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// The file's index among the table's files.
    pub part: usize,
    pub line: u64,
}

/// A file, and the function such as `read_csv` that takes its options.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    pub path: &'a Path,
    pub function: &'static str,
}

/// The sentence that tells the user how to have a file read in another way.
#[derive(Debug, Clone)]
struct Advice {
    /// The start of the sentence, such as "If it is the header".
    condition: String,
    /// An option as it is written in a call, such as `header => true`.
    option: String,
}

impl Advice {
    /// Returns `message`, followed by the advice if there is any.
    fn append(advice: Option<&Self>, message: &str, origin: Origin) -> String {
        let Some(Self { condition, option }) = advice else { return message.into() };
        let mut text = format!("{message}. {condition}, use {}({}, {option})", origin.function, literal(origin.path));
        // Files from one source usually agree on these options, so their settings are worth mentioning.
        if let Some((name @ ("encoding" | "decimal" | "date_order"), value)) = option.split_once(" => ")
            && origin.function == "read_csv"
        {
            text += &format!(" or SET nonesuch.csv_{name} = {value}");
        }
        text
    }
}

/// Says how a line was read, when it could also mean something else.
#[derive(Debug, Clone)]
pub struct Doubt {
    line: u64,
    message: String,
    advice: Option<Advice>,
}

impl Doubt {
    pub fn new(line: u64, message: impl Into<String>) -> Self {
        Self { line, message: message.into(), advice: None }
    }

    /// Adds the sentence "`condition`, use read_csv(…, `option`)".
    pub fn advise(self, condition: impl Into<String>, option: impl Into<String>) -> Self {
        Self { advice: Some(Advice { condition: condition.into(), option: option.into() }), ..self }
    }

    pub fn into_warning(self, origin: Origin) -> Warning {
        let message = Advice::append(self.advice.as_ref(), &self.message, origin);
        Warning { path: origin.path.into(), line: self.line, message }
    }
}

/// Says why a file cannot be read.
#[derive(Debug)]
pub struct Fault {
    pub kind: FaultKind,
    pub line: Option<u64>,
    cause: String,
    advice: Option<Advice>,
}

/// Tells the reader whether to try again in another dialect.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum FaultKind {
    /// A quote is opened and never closed.
    UnclosedQuote,
    /// The text does not split into rows of equal width, which other rules for quotes may change.
    Malformed,
    /// The file's store failed, which says nothing about the file.
    Unavailable,
    Other,
}

impl Fault {
    pub fn new(cause: impl ToString) -> Self {
        Self { kind: FaultKind::Other, line: None, cause: cause.to_string(), advice: None }
    }

    pub fn at(line: u64, cause: impl ToString) -> Self {
        Self { line: Some(line), ..Self::new(cause) }
    }

    pub fn of_kind(self, kind: FaultKind) -> Self {
        Self { kind, ..self }
    }

    /// Adds the sentence "`condition`, use read_csv(…, `option`)".
    pub fn advise(self, condition: impl Into<String>, option: impl Into<String>) -> Self {
        Self { advice: Some(Advice { condition: condition.into(), option: option.into() }), ..self }
    }

    pub fn into_error(self, origin: Origin) -> Error {
        let message = Advice::append(self.advice.as_ref(), &self.cause, origin);
        match self.line {
            Some(line) => Error::file(origin.path, format!("line {line}: {message}")),
            None => Error::file(origin.path, message),
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        let kind = if store_failure(&error).is_some() { FaultKind::Unavailable } else { FaultKind::Other };
        Self::new(error).of_kind(kind)
    }
}

/// Says why a column that looks like numbers or dates is text. It is shown when a statement fails on that text.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct TypeConflict {
    column: String,
    explanation: String,
}

impl TypeConflict {
    /// Whether `sql` has the column's name in it, as a word.
    pub fn is_named_in(&self, sql: &str) -> bool {
        let (sql, name) = (sql.to_lowercase(), self.column.to_lowercase());
        let in_word = |c: char| c.is_alphanumeric() || c == '_';
        sql.match_indices(&name)
            .any(|(at, _)| !sql[..at].ends_with(in_word) && !sql[at + name.len()..].starts_with(in_word))
    }
}

/// All that was noticed in a table's files.
#[derive(Debug, Default)]
pub struct Notes {
    /// Each warning, with the name of its column if it concerns only one.
    pub warnings: Vec<(Option<String>, Warning)>,
    pub type_conflicts: Vec<TypeConflict>,
}

impl Notes {
    pub fn warn(&mut self, warning: Warning) {
        self.warnings.push((None, warning));
    }

    pub fn warn_about(&mut self, column: &str, warning: Warning) {
        self.warnings.push((Some(column.into()), warning));
    }

    /// Records why `column` is text.
    pub fn explain_text(&mut self, column: &str, explanation: String) {
        self.type_conflicts.push(TypeConflict { column: column.into(), explanation });
    }
}

/// Returns `path` as a SQL string literal.
pub fn literal(path: &Path) -> String {
    quoted(&path.display().to_string())
}

/// Returns `text` as a SQL string literal.
pub fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// Returns as much of `cell` as a message should show.
pub fn shortened(cell: &str) -> String {
    cell.chars().take(MAX_CHARACTERS_SHOWN).collect()
}

/// If `error` is about text where another type was expected, adds the reasons why the columns of `conflicts` are text.
pub fn explain_type_conflicts(error: Error, conflicts: &[TypeConflict]) -> Error {
    if conflicts.is_empty() || !error.is_about_text() {
        return error;
    }
    let note = conflicts.iter().take(MAX_CONFLICTS_SHOWN).map(|conflict| &conflict.explanation).join("\n");
    error.with_note(&note)
}
