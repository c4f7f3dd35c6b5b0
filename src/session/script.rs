//! Splits a script into statements.

use std::ops::Range;

use crate::dialect::split_script;

/// The statements of a text, split at the semicolons that are not in a string or a comment.
///
/// ```
/// let text = "SELECT ';'; -- two\nSELECT 2";
/// let script = nonesuch::Script::new(text);
/// assert_eq!(script.statements().collect::<Vec<_>>(), [(0, "SELECT ';'"), (19, "SELECT 2")]);
/// assert!(!script.is_complete());
/// ```
#[derive(Debug, Clone)]
pub struct Script<'a> {
    text: &'a str,
    statements: Vec<Range<usize>>,
    complete: bool,
}

impl<'a> Script<'a> {
    /// Splits `text` into statements. This never fails: text that is not SQL becomes a statement that will not run.
    pub fn new(text: &'a str) -> Self {
        let (statements, complete) = split_script(text);
        Self { text, statements, complete }
    }

    /// Each statement's offset in bytes and its text, without leading comments or the semicolon.
    pub fn statements(&self) -> impl Iterator<Item = (usize, &'a str)> + '_ {
        self.statements.iter().map(|range| (range.start, &self.text[range.clone()]))
    }

    /// Whether the last statement has its semicolon.
    pub fn is_complete(&self) -> bool {
        self.complete
    }
}
