//! Cuts lines of input into dot commands and whole statements, as they arrive.

use std::io::{self, BufRead, Read};

use nonesuch::Script;

/// Far above the library's limit on a statement, so that input with no end cannot fill memory.
const MOST_PENDING_BYTES: usize = 256 << 20;

pub enum Piece {
    /// A line that starts with a dot, between statements.
    Command(String),
    /// Whole statements, with the comments around them.
    Sql(String),
}

/// Yields each piece with the number of its first line.
pub struct Pieces<R> {
    input: R,
    line: usize,
    /// A command that ended the piece before it.
    waiting: Option<String>,
}

impl<R: BufRead> Pieces<R> {
    pub fn new(input: R) -> Self {
        Self { input, line: 0, waiting: None }
    }

    pub fn next(&mut self) -> io::Result<Option<(usize, Piece)>> {
        if let Some(command) = self.waiting.take() {
            return Ok(Some((self.line, Piece::Command(command))));
        }
        let (first_line, mut sql, mut line) = (self.line + 1, String::new(), String::new());
        loop {
            line.clear();
            let read = self.input.by_ref().take(MOST_PENDING_BYTES as u64).read_line(&mut line);
            if read.map_err(|error| io::Error::other(format!("line {}: {error}", self.line + 1)))? == 0 {
                return Ok((!sql.is_empty()).then_some((first_line, Piece::Sql(sql))));
            }
            self.line += 1;
            let line = line.strip_prefix('\u{feff}').filter(|_| self.line == 1).unwrap_or(&line);
            if is_command(line) && Script::new(&sql).is_complete() {
                self.waiting = Some(line.trim().into());
                return Ok(Some((first_line, Piece::Sql(sql))));
            }
            sql += line;
            if sql.len() >= MOST_PENDING_BYTES {
                return Err(io::Error::other(format!(
                    "line {first_line}: the statement is over the limit on the size of SQL"
                )));
            }
            if line.trim_end().ends_with(';') && Script::new(&sql).is_complete() {
                return Ok(Some((first_line, Piece::Sql(sql))));
            }
        }
    }
}

pub fn is_command(line: &str) -> bool {
    line.trim_start().strip_prefix('.').is_some_and(|rest| rest.starts_with(char::is_alphabetic))
}
