//! What was noticed in a file that did not keep it from being read.

use std::fmt;
use std::path::{Path, PathBuf};

use datafusion_common::{DataFusionError, Diagnostic, Location, Span};
use itertools::Itertools;

use crate::error::{Error, ErrorKind};

const MOST_CULPRITS: usize = 3;
const MOST_CHARACTERS: usize = 60;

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

impl Warning {
    pub(super) fn new(path: &Path, line: u64, message: String) -> Self {
        Self { path: path.into(), line, message }
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: line {}: {}", self.path.display(), self.line, self.message)
    }
}

/// The cell that made text of a column of numbers or dates.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct TypeConflict {
    pub column: String,
    pub cell: String,
    pub path: PathBuf,
    pub line: u64,
}

#[derive(Debug, Default)]
pub struct Notes {
    pub warnings: Vec<Warning>,
    pub culprits: Vec<TypeConflict>,
}

/// `path` as SQL spells it.
pub fn literal(path: &Path) -> String {
    format!("'{}'", path.display().to_string().replace('\'', "''"))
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

/// If `error` is about text where another type was wanted, adds the cells that may be why.
pub fn name_culprits(error: Error, suspects: &[TypeConflict]) -> Error {
    let message = error.to_string();
    let is_about_text = ["Utf8View", "String", "cast string"].iter().any(|sign| message.contains(sign));
    if suspects.is_empty() || !is_about_text || !matches!(error.kind(), ErrorKind::Invalid | ErrorKind::Execution) {
        return error;
    }
    let quoted = suspects.iter().filter(|suspect| message.contains(&format!("'{}'", suspect.cell))).collect_vec();
    let culprits = if quoted.is_empty() { suspects.iter().collect() } else { quoted };
    let mut reasons = culprits.into_iter().take(MOST_CULPRITS).map(|TypeConflict { column, cell, path, line }| {
        let cell: String = cell.chars().take(MOST_CHARACTERS).collect();
        format!("The column {column} is text because of '{cell}' on line {line} of {}.", path.display())
    });
    // After this sentence, DataFusion lists every signature.
    let gist = message.find("No function matches").and_then(|start| message[start..].split(". You might").next());
    let message = format!(
        "{}\n{} Mend the cell, make it NULL with read_csv(…, null => …), or use TRY_CAST",
        gist.unwrap_or(&message).trim_end(),
        reasons.join(" ")
    );
    let Some(place) = error.location() else { return Error::new(error.kind(), message) };
    let place = Location { line: place.line as u64, column: place.column as u64 };
    DataFusionError::Plan(message).with_diagnostic(Diagnostic::new_error("", Some(Span::new(place, place)))).into()
}
