//! What the line editor knows about SQL: where a statement ends, its colours, and its completions.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use nonesuch::{Database, Script};
use rustyline::completion::{Completer, FilenameCompleter, Pair};
use rustyline::highlight::{CmdKind, Highlighter};
use rustyline::hint::Hinter;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Context, Helper};

use super::commands::COMMANDS;
use super::input::is_command;

const KEYWORDS: &str = "ALL ANALYZE AND ANTI ANY AS ASC BETWEEN BIGINT BOOLEAN BY CASE CAST COPY CREATE CROSS DATE DECIMAL \
    DELETE DESC DESCRIBE DISTINCT DOUBLE DROP ELSE END EXCEPT EXISTS EXPLAIN FALSE FILTER FORMAT FROM FULL GRAPHVIZ GROUP \
    HAVING ILIKE IN INNER INSERT INT INTERSECT INTERVAL INTO IS JOIN LATERAL LEFT LIKE LIMIT NOT NULL OFFSET ON OR ORDER \
    OUTER OVER PARTITION RECURSIVE REPLACE RIGHT SELECT SEMI SET SHOW TABLE TEXT THEN TIMESTAMP TO TRUE UNION UPDATE USING \
    VALUES VIEW WHEN WHERE WITH";
const FUNCTIONS: &str = "avg bool_and bool_or coalesce count greatest least max min sum";
/// Finding a large CSV file's columns takes longer than anyone waits on Tab.
const PATIENCE: Duration = Duration::from_millis(500);

pub struct Assistant {
    database: Database,
    colours: bool,
}

fn is_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

fn is_keyword(word: &str) -> bool {
    KEYWORDS.split(' ').any(|keyword| keyword.eq_ignore_ascii_case(word))
}

/// `name` as it must be written in SQL.
fn quoted(name: &str) -> String {
    let is_plain = name.chars().all(is_word) && !name.starts_with(char::is_numeric) && !is_keyword(name);
    if is_plain { name.into() } else { format!("\"{}\"", name.replace('"', "\"\"")) }
}

impl Assistant {
    pub fn new(database: Database) -> Self {
        Self { database, colours: std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()) }
    }

    /// The columns of as many of `tables` as answer in time.
    fn columns(&self, tables: Vec<String>) -> Vec<String> {
        let ((sender, receiver), database, deadline) =
            (mpsc::channel(), self.database.clone(), Instant::now() + PATIENCE);
        std::thread::spawn(move || {
            tables
                .iter()
                .filter_map(|table| database.table_schema(table).ok())
                .try_for_each(|schema| sender.send(schema))
        });
        let schemas =
            std::iter::from_fn(|| receiver.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok());
        schemas
            .flat_map(|schema| schema.fields().iter().map(|field| field.name().clone()).collect::<Vec<_>>())
            .collect()
    }

    /// What may stand at `start` of a statement, where `typed` has been begun.
    fn sql_words(&self, line: &str, start: usize, typed: &str) -> Vec<String> {
        let tables = self.database.tables();
        let words: Vec<&str> =
            line.split(|c| !is_word(c)).filter(|word| !word.is_empty() && !word.eq_ignore_ascii_case("as")).collect();
        let table_named = |word: &str| tables.iter().find(|table| table.eq_ignore_ascii_case(word)).cloned();
        let before = line[..start].trim_end();
        let previous = before.trim_end_matches('.').rsplit(|c| !is_word(c)).next().unwrap_or("");
        if ["from", "join", "into", "table", "describe"].iter().any(|keyword| keyword.eq_ignore_ascii_case(previous)) {
            return tables.iter().map(|table| quoted(table)).collect();
        }
        let aliased = words
            .windows(2)
            .filter(|pair| pair[1].eq_ignore_ascii_case(previous))
            .find_map(|pair| table_named(pair[0]));
        let mentioned: Vec<String> = match aliased.or(table_named(previous)).filter(|_| before.ends_with('.')) {
            Some(table) => vec![table],
            None => words.iter().filter_map(|word| table_named(word)).collect(),
        };
        let mut found: Vec<String> = self
            .columns(if mentioned.is_empty() { tables.clone() } else { mentioned })
            .iter()
            .map(|column| quoted(column))
            .collect();
        if !before.ends_with('.') {
            let in_typed_case = |keyword: &str| {
                if typed.starts_with(char::is_lowercase) { keyword.to_lowercase() } else { keyword.into() }
            };
            found.extend(KEYWORDS.split(' ').map(in_typed_case).chain(FUNCTIONS.split(' ').map(String::from)));
            found.extend(
                tables
                    .iter()
                    .map(|table| quoted(table))
                    .chain(self.database.semirings().into_iter().map(|(name, _)| name)),
            );
        }
        found
    }
}

impl Completer for Assistant {
    type Candidate = Pair;

    fn complete(&self, line: &str, end: usize, context: &Context) -> rustyline::Result<(usize, Vec<Pair>)> {
        let mut start = line[..end].trim_end_matches(is_word).len();
        let owned = |words: &str| words.split(' ').map(String::from).collect();
        let words: Vec<String> = match line[..end].trim_start().split_once(' ') {
            Some((".read" | ".open", _)) => return FilenameCompleter::new().complete(line, end, context),
            Some((".schema", _)) => self.database.tables(),
            Some((".format", _)) => owned("table csv json spreadsheet none"),
            Some((".timing", _)) => owned("on off"),
            None if line[..start].trim_start() == "." => {
                start -= 1;
                COMMANDS.iter().map(|(name, ..)| name.to_string()).collect()
            }
            _ => self.sql_words(line, start, &line[start..end]),
        };
        let typed = line[start..end].to_lowercase();
        let fitting: BTreeSet<String> = words
            .into_iter()
            .filter(|word| {
                !word.contains(char::is_control) && word.trim_start_matches('"').to_lowercase().starts_with(&typed)
            })
            .collect();
        Ok((start, fitting.into_iter().map(|word| Pair { display: word.clone(), replacement: word }).collect()))
    }
}

impl Validator for Assistant {
    fn validate(&self, context: &mut ValidationContext) -> rustyline::Result<ValidationResult> {
        let done = is_command(context.input()) || Script::new(context.input()).is_complete();
        Ok(if done { ValidationResult::Valid(None) } else { ValidationResult::Incomplete })
    }
}

impl Highlighter for Assistant {
    /// Scans by hand, since what is being typed seldom tokenizes yet.
    fn highlight<'a>(&self, line: &'a str, _: usize) -> Cow<'a, str> {
        let (mut coloured, mut rest) = (String::new(), line);
        while let Some(first) = rest.chars().next().filter(|_| self.colours) {
            let through =
                |closer: &str, from: usize| rest[from..].find(closer).map_or(rest.len(), |at| from + at + closer.len());
            let word = rest.find(|c| !is_word(c)).unwrap_or(rest.len());
            let (len, colour) = match first {
                '\'' => (through("'", 1), "32"),
                '"' => (through("\"", 1), ""),
                _ if rest.starts_with("--") => (through("\n", 2), "90"),
                _ if rest.starts_with("/*") => (through("*/", 2), "90"),
                '0'..='9' => (word, "35"),
                _ if is_keyword(&rest[..word]) => (word, "1;34"),
                _ => (word.max(first.len_utf8()), ""),
            };
            coloured +=
                &if colour.is_empty() { rest[..len].into() } else { format!("\x1b[{colour}m{}\x1b[0m", &rest[..len]) };
            rest = &rest[len..];
        }
        Cow::Owned(coloured + rest)
    }

    fn highlight_char(&self, _: &str, _: usize, kind: CmdKind) -> bool {
        self.colours && kind != CmdKind::MoveCursor
    }
}

impl Hinter for Assistant {
    type Hint = String;
}

impl Helper for Assistant {}
