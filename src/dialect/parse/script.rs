//! Splits a script into statements.

use std::iter::Peekable;
use std::ops::Range;
use std::str::CharIndices;

use sqlparser::dialect::GenericDialect;
use sqlparser::tokenizer::{Location, Token, Tokenizer};

/// Returns the bytes of each statement in `script`, and whether the last statement has its semicolon.
///
/// A range leaves out the semicolon and the comments before the statement. Text that cannot be tokenized, such as a
/// string that is never closed, becomes part of the last statement.
pub fn split_script(script: &str) -> (Vec<Range<usize>>, bool) {
    let mut tokens = Vec::new();
    let is_tokenized = Tokenizer::new(&GenericDialect, script).tokenize_with_location_into_buf(&mut tokens).is_ok();
    let mut cursor = Cursor { characters: script.char_indices().peekable(), line: 1, column: 1, length: script.len() };

    let mut statements = Vec::new();
    let mut open_statement = None;
    for token in &tokens {
        match (&token.token, open_statement) {
            (Token::Whitespace(_), _) | (Token::SemiColon, None) => {}
            (Token::SemiColon, Some(start)) => {
                statements.push(start..cursor.advance_to(token.span.start));
                open_statement = None;
            }
            (_, None) => open_statement = Some(cursor.advance_to(token.span.start)),
            (_, Some(_)) => {}
        }
    }

    if !is_tokenized && open_statement.is_none() {
        open_statement = Some(tokens.last().map_or(0, |token| cursor.advance_to(token.span.end)));
    }
    if let Some(start) = open_statement {
        statements.push(start..script.len());
    }
    (statements, open_statement.is_none())
}

/// Converts the tokenizer's lines and columns, which count from one, to offsets in bytes. It only moves forwards.
struct Cursor<'a> {
    characters: Peekable<CharIndices<'a>>,
    line: u64,
    column: u64,
    length: usize,
}

impl Cursor<'_> {
    fn advance_to(&mut self, location: Location) -> usize {
        while (self.line, self.column) < (location.line, location.column)
            && let Some((_, character)) = self.characters.next()
        {
            if character == '\n' {
                self.line += 1;
                self.column = 1;
            } else {
                self.column += 1;
            }
        }
        self.characters.peek().map_or(self.length, |(offset, _)| *offset)
    }
}
