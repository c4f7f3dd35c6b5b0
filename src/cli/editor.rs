//! Teaches the line editor SQL: when a statement is complete, how to highlight it, and how to complete a word.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use rustyline::completion::{Completer, FilenameCompleter, Pair};
use rustyline::highlight::{CmdKind, Highlighter};
use rustyline::hint::Hinter;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Context, Helper};

use super::commands::COMMANDS;
use super::input::{ends_with_quit, is_command};
use crate::{Database, Script};

const KEYWORDS: &str = "ALL ANALYZE AND ANTI ANY AS ASC BETWEEN BIGINT BOOLEAN BY CASE CAST COPY CREATE CROSS DATE DECIMAL \
    DELETE DESC DESCRIBE DISTINCT DOUBLE DROP ELSE END EXCEPT EXISTS EXPLAIN FALSE FILTER FORMAT FROM FULL GRAPHVIZ GROUP \
    HAVING ILIKE IN INNER INSERT INT INTERSECT INTERVAL INTO IS JOIN LATERAL LEFT LIKE LIMIT NOT NULL OFFSET ON OR ORDER \
    OUTER OVER PARTITION RECURSIVE REPLACE RIGHT SELECT SEMI SET SHOW TABLE TEXT THEN TIMESTAMP TO TRUE UNION UPDATE USING \
    VALUES VIEW WHEN WHERE WITH";
const FUNCTIONS: &str = "avg bool_and bool_or coalesce count greatest least max min sum";
/// The keywords that a table's name follows.
const BEFORE_TABLE: [&str; 5] = ["from", "join", "into", "table", "describe"];
/// How long Tab waits for the columns of tables. Those of a large CSV file take longer to find.
const SCHEMA_TIMEOUT: Duration = Duration::from_millis(500);

pub struct SqlHelper {
    database: Database,
    highlights: bool,
}

fn is_word_character(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

fn is_keyword(word: &str) -> bool {
    KEYWORDS.split(' ').any(|keyword| keyword.eq_ignore_ascii_case(word))
}

/// Returns `name` as it must be written in SQL.
fn quoted(name: &str) -> String {
    let is_plain = name.chars().all(is_word_character) && !name.starts_with(char::is_numeric) && !is_keyword(name);
    if is_plain { name.into() } else { format!("\"{}\"", name.replace('"', "\"\"")) }
}

impl SqlHelper {
    pub fn new(database: Database) -> Self {
        Self { database, highlights: std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()) }
    }

    /// Returns the columns of as many of `tables` as can be read in time.
    fn columns(&self, tables: Vec<String>) -> Vec<String> {
        let (sender, receiver) = mpsc::channel();
        let database = self.database.clone();
        std::thread::spawn(move || {
            let mut schemas = tables.iter().filter_map(|table| database.table_schema(table).ok());
            schemas.try_for_each(|schema| sender.send(schema))
        });

        let deadline = Instant::now() + SCHEMA_TIMEOUT;
        let mut columns = Vec::new();
        while let Ok(schema) = receiver.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            columns.extend(schema.fields().iter().map(|field| quoted(field.name())));
        }
        columns
    }

    /// Returns the words that may stand at byte `start` of the statement `line`, where the user has begun `typed`.
    fn sql_candidates(&self, line: &str, start: usize, typed: &str) -> Vec<String> {
        let tables = self.database.tables();
        let before = line[..start].trim_end();
        let previous = before.trim_end_matches('.').rsplit(|c| !is_word_character(c)).next().unwrap_or("");
        if BEFORE_TABLE.iter().any(|keyword| keyword.eq_ignore_ascii_case(previous)) {
            return tables.iter().map(|table| quoted(table)).collect();
        }

        // Without AS, an alias is the word after its table.
        let mut words: Vec<&str> = line.split(|c| !is_word_character(c)).collect();
        words.retain(|word| !word.is_empty() && !word.eq_ignore_ascii_case("as"));
        let table_named = |word: &str| tables.iter().find(|table| table.eq_ignore_ascii_case(word)).cloned();
        let is_qualified = before.ends_with('.');
        if is_qualified {
            let mut aliases = words.windows(2).filter(|pair| pair[1].eq_ignore_ascii_case(previous));
            if let Some(table) = aliases.find_map(|pair| table_named(pair[0])).or_else(|| table_named(previous)) {
                return self.columns(vec![table]);
            }
        }

        let mentioned: Vec<String> = words.iter().filter_map(|word| table_named(word)).collect();
        let mut candidates = self.columns(if mentioned.is_empty() { tables.clone() } else { mentioned });
        if !is_qualified {
            let keywords =
                if typed.starts_with(char::is_lowercase) { KEYWORDS.to_lowercase() } else { KEYWORDS.into() };
            candidates.extend(split_words(&keywords));
            candidates.extend(split_words(FUNCTIONS));
            candidates.extend(tables.iter().map(|table| quoted(table)));
            candidates.extend(self.database.semirings().into_iter().map(|(name, _)| name));
        }
        candidates
    }
}

fn split_words(words: &str) -> Vec<String> {
    words.split(' ').map(String::from).collect()
}

impl Completer for SqlHelper {
    type Candidate = Pair;

    fn complete(&self, line: &str, cursor: usize, context: &Context) -> rustyline::Result<(usize, Vec<Pair>)> {
        let mut start = line[..cursor].trim_end_matches(is_word_character).len();
        let candidates = match line[..cursor].trim_start().split_once(' ') {
            Some((".read" | ".open" | r"\i", _)) => return FilenameCompleter::new().complete(line, cursor, context),
            Some((".schema" | r"\d", _)) => self.database.tables(),
            Some((".format", _)) => split_words("table csv json spreadsheet none"),
            Some((".timing", _)) => split_words("on off"),
            None if line[..start].trim_start() == "." => {
                start -= 1;
                COMMANDS.iter().map(|(name, ..)| name.to_string()).collect()
            }
            _ => self.sql_candidates(line, start, &line[start..cursor]),
        };

        let typed = line[start..cursor].to_lowercase();
        let matches: BTreeSet<String> = candidates
            .into_iter()
            .filter(|word| !word.contains(char::is_control))
            .filter(|word| word.trim_start_matches('"').to_lowercase().starts_with(&typed))
            .collect();
        Ok((start, matches.into_iter().map(|word| Pair { display: word.clone(), replacement: word }).collect()))
    }
}

impl Validator for SqlHelper {
    fn validate(&self, context: &mut ValidationContext) -> rustyline::Result<ValidationResult> {
        let text = context.input();
        let is_complete = is_command(text) || ends_with_quit(text) || Script::new(text).is_complete();
        Ok(if is_complete { ValidationResult::Valid(None) } else { ValidationResult::Incomplete })
    }
}

/// Returns the length in bytes of the token that `text` starts with, and its ANSI color if it has one. The SQL
/// tokenizer is not used, because it refuses most half-typed statements.
fn first_token(text: &str) -> (usize, Option<&'static str>) {
    const GREEN: &str = "32";
    const GRAY: &str = "90";
    const MAGENTA: &str = "35";
    const BOLD_BLUE: &str = "1;34";
    let delimited = |opening: &str, closing: &str| match text[opening.len()..].find(closing) {
        Some(length) => opening.len() + length + closing.len(),
        None => text.len(),
    };
    let word_length = text.find(|c| !is_word_character(c)).unwrap_or(text.len());
    match text.chars().next().unwrap_or_default() {
        '\'' => (delimited("'", "'"), Some(GREEN)),
        '"' => (delimited("\"", "\""), None),
        _ if text.starts_with("--") => (delimited("--", "\n"), Some(GRAY)),
        _ if text.starts_with("/*") => (delimited("/*", "*/"), Some(GRAY)),
        '0'..='9' => (word_length, Some(MAGENTA)),
        _ if is_keyword(&text[..word_length]) => (word_length, Some(BOLD_BLUE)),
        other => (word_length.max(other.len_utf8()), None),
    }
}

impl Highlighter for SqlHelper {
    fn highlight<'a>(&self, line: &'a str, _: usize) -> Cow<'a, str> {
        if !self.highlights {
            return line.into();
        }
        let (mut highlighted, mut rest) = (String::new(), line);
        while !rest.is_empty() {
            let (length, color) = first_token(rest);
            let token = &rest[..length];
            match color {
                Some(color) => highlighted += &format!("\x1b[{color}m{token}\x1b[0m"),
                None => highlighted += token,
            }
            rest = &rest[length..];
        }
        highlighted.into()
    }

    fn highlight_char(&self, _: &str, _: usize, kind: CmdKind) -> bool {
        self.highlights && kind != CmdKind::MoveCursor
    }
}

impl Hinter for SqlHelper {
    type Hint = String;
}

impl Helper for SqlHelper {}
