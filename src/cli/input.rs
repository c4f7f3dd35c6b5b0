//! Splits input into commands and whole statements, as its lines arrive.

use std::io::{self, BufRead, Read};

use crate::Script;

/// Stops input with no end from filling memory. It is far above the library's limit on the size of a statement.
const MAX_PENDING_BYTES: usize = 256 << 20;

/// A part of the input that can be run.
pub enum Item {
    /// A line between statements for which [`is_command`] is true.
    Command(String),
    /// Whole statements, with the comments around them.
    Sql(String),
}

pub struct Splitter<R> {
    input: R,
    lines_read: usize,
    /// A command that was read while the SQL before it had not been returned yet.
    pending_command: Option<String>,
}

impl<R: BufRead> Splitter<R> {
    pub fn new(input: R) -> Self {
        Self { input, lines_read: 0, pending_command: None }
    }

    /// Returns the next item with the number of its first line, or `None` at the end of the input.
    pub fn next(&mut self) -> io::Result<Option<(usize, Item)>> {
        if let Some(command) = self.pending_command.take() {
            return Ok(Some((self.lines_read, Item::Command(command))));
        }
        let first_line = self.lines_read + 1;
        let mut sql = String::new();
        while let Some(line) = self.read_line()? {
            if is_command(&line) && Script::new(&sql).is_complete() {
                self.pending_command = Some(line.trim().into());
                return Ok(Some((first_line, Item::Sql(sql))));
            }
            sql += &line;
            if sql.len() >= MAX_PENDING_BYTES {
                let message = format!("line {first_line}: the statement is over the limit on the size of SQL");
                return Err(io::Error::other(message));
            }
            if line.trim_end().ends_with(';') && Script::new(&sql).is_complete() {
                break;
            }
        }
        Ok(if sql.is_empty() { None } else { Some((first_line, Item::Sql(sql))) })
    }

    /// Returns the next line with its line break. A byte order mark at the start of the input is dropped.
    fn read_line(&mut self) -> io::Result<Option<String>> {
        let mut line = String::new();
        let read = self.input.by_ref().take(MAX_PENDING_BYTES as u64).read_line(&mut line);
        if read.map_err(|error| io::Error::other(format!("line {}: {error}", self.lines_read + 1)))? == 0 {
            return Ok(None);
        }
        self.lines_read += 1;
        if self.lines_read == 1 && line.starts_with('\u{feff}') {
            line.remove(0);
        }
        Ok(Some(line))
    }
}

/// Whether `line` is a command if it stands between statements: `.tables`, `\d`, or just `exit`, `quit` or `help`.
pub fn is_command(line: &str) -> bool {
    let line = line.trim();
    let word = line.strip_suffix(';').unwrap_or(line).trim_end();
    line.starts_with('\\')
        || line.strip_prefix('.').is_some_and(|rest| rest.starts_with(char::is_alphabetic))
        || ["exit", "quit", "help"].iter().any(|command| command.eq_ignore_ascii_case(word))
}

/// Whether the last line of `text` is `\q`. As in psql, that leaves the REPL even in the middle of a statement.
pub fn ends_with_quit(text: &str) -> bool {
    text.lines().next_back().is_some_and(|line| line.trim() == "\\q")
}
