//! Why a statement or command did not finish, and how that is shown.

use std::fmt;
use std::io::{self, Write};
use std::path::Path;

use unicode_width::UnicodeWidthStr;

use super::output::escaped;

/// Characters shown on each side of an error's place.
const CONTEXT: usize = 60;

pub enum Failure {
    Message(String),
    Interrupted,
    /// Whoever reads our output has had enough.
    ClosedPipe,
    Quit,
}

impl Failure {
    pub fn usage(message: impl Into<String>) -> Self {
        Self::Message(message.into())
    }

    pub fn file(path: &Path, cause: impl fmt::Display) -> Self {
        Self::Message(format!("{}: {cause}", path.display()))
    }

    /// `error` with the line of `text` that it is about. The statement starts at byte `start` of
    /// `text`, which starts at line `first_line` of `file`.
    pub fn located(error: &nonesuch::Error, text: &str, start: usize, first_line: usize, file: Option<&Path>) -> Self {
        let before = &text[..start];
        let lines_before = before.matches('\n').count();
        let (line, column) = error.location().map_or((1, None), |place| (place.line, Some(place.column - 1)));
        let number = first_line + lines_before + line - 1;
        let mut message = file.map_or(error.to_string(), |file| format!("{}:{number}: {error}", file.display()));
        if let Some((column, source)) = column.zip(text.lines().nth(lines_before + line - 1)) {
            let column =
                column + if line == 1 { before.rsplit('\n').next().map_or(0, |rest| rest.chars().count()) } else { 0 };
            let part = |from: usize, len: usize| {
                escaped(&source.chars().skip(from).take(len).collect::<String>().replace('\t', " ")).into_owned()
            };
            let (left, right) = (part(column.saturating_sub(CONTEXT), column.min(CONTEXT)), part(column, CONTEXT));
            let word = right.chars().take_while(|&c| c.is_alphanumeric() || matches!(c, '_' | '.')).count().max(1);
            let gutter = " ".repeat(number.to_string().len());
            message +=
                &format!("\n {number} | {left}{right}\n {gutter} | {}{}", " ".repeat(left.width()), "^".repeat(word));
        }
        Self::Message(message)
    }

    pub fn report(&self) {
        let _ = writeln!(io::stderr(), "{self}");
    }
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

impl From<nonesuch::Error> for Failure {
    fn from(error: nonesuch::Error) -> Self {
        Self::Message(error.to_string())
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::BrokenPipe { Self::ClosedPipe } else { Self::Message(error.to_string()) }
    }
}

impl From<nonesuch::arrow::error::ArrowError> for Failure {
    fn from(error: nonesuch::arrow::error::ArrowError) -> Self {
        Self::Message(format!("a value cannot be printed: {error}"))
    }
}
