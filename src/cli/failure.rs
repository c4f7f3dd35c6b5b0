//! Why a statement or command did not finish, and how that is shown.

use std::fmt;
use std::io::{self, Write};
use std::path::Path;

use unicode_width::UnicodeWidthStr;

use super::output::escaped;
use crate::arrow::error::ArrowError;
use crate::{Error, Location};

/// How many characters of the statement are shown on each side of an error's location.
const CONTEXT: usize = 60;

pub enum Failure {
    Message(String),
    /// The user pressed Ctrl-C, or the process was told to end.
    Interrupted,
    /// The reader of our output has closed it, as `head` does.
    ClosedPipe,
    /// The user asked to leave.
    Quit,
}

impl Failure {
    pub fn usage(message: impl Into<String>) -> Self {
        Self::Message(message.into())
    }

    pub fn file(path: &Path, cause: impl fmt::Display) -> Self {
        Self::Message(format!("{}: {cause}", path.display()))
    }

    /// Describes `error` with its file and line, and underlines the word that it is about. The statement that failed
    /// starts at byte `start` of `text`, and `text` starts at line `first_line` of `file`.
    pub fn located(error: &Error, text: &str, start: usize, first_line: usize, file: Option<&Path>) -> Self {
        let before = &text[..start];
        let line_in_statement = error.location().map_or(0, |location| location.line - 1);
        let line_in_text = before.matches('\n').count() + line_in_statement;
        let line_number = first_line + line_in_text;
        let mut message = match file {
            Some(file) => format!("{}:{line_number}: {error}", file.display()),
            None => error.to_string(),
        };

        if let Some(Location { line, column, .. }) = error.location()
            && let Some(source) = text.lines().nth(line_in_text)
        {
            // The statement may start in the middle of its first line.
            let indent = if line == 1 { before.chars().rev().take_while(|&c| c != '\n').count() } else { 0 };
            message += &underlined(source, line_number, indent + column.saturating_sub(1));
        }
        Self::Message(message)
    }

    pub fn report(&self) {
        let _ = writeln!(io::stderr(), "{self}");
    }
}

/// Returns two lines: the part of `source` around `column`, which counts from zero, and carets under the word there.
fn underlined(source: &str, line_number: usize, column: usize) -> String {
    let excerpt = |start: usize, length: usize| {
        let text: String = source.chars().skip(start).take(length).collect();
        escaped(&text.replace('\t', " ")).into_owned()
    };
    let left = excerpt(column.saturating_sub(CONTEXT), column.min(CONTEXT));
    let right = excerpt(column, CONTEXT);

    let word_length = right.chars().take_while(|&c| c.is_alphanumeric() || matches!(c, '_' | '.')).count();
    let gutter = " ".repeat(line_number.to_string().len());
    format!(
        "\n {line_number} | {left}{right}\n {gutter} | {}{}",
        " ".repeat(left.width()),
        "^".repeat(word_length.max(1))
    )
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Message(message) => {
                write!(f, "error: {}", message.lines().map(escaped).collect::<Vec<_>>().join("\n"))
            }
            Self::Interrupted => f.write_str("interrupted"),
            Self::ClosedPipe | Self::Quit => Ok(()),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Message(error.to_string())
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::BrokenPipe { Self::ClosedPipe } else { Self::Message(error.to_string()) }
    }
}

impl From<ArrowError> for Failure {
    fn from(error: ArrowError) -> Self {
        Self::Message(format!("a value cannot be printed: {error}"))
    }
}
