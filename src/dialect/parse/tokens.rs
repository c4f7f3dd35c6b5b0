//! Looks at the tokens of a statement and edits them.

use std::collections::HashMap;
use std::ops::Range;

use datafusion_common::Result;
use sqlparser::dialect::GenericDialect;
use sqlparser::parser::ParserError;
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

/// The words after which an operand or a name must come. After any other word, one may just have ended.
const BEFORE_OPERAND: &str = "AND AS BETWEEN BY ELSE FROM IN JOIN LIKE NOT ON OR SELECT THEN WHEN WHERE";

/// The tokens of a statement, with the edits that are to be made to them.
///
/// A position counts only the tokens that are not whitespace or comments. A position outside the statement matches
/// nothing, so callers need not check bounds. Edits do not show until [`finish`](Self::finish).
pub struct Tokens {
    all: Vec<TokenWithSpan>,
    /// The index in `all` of each position.
    indices: Vec<usize>,
    /// The position of the other bracket, for each bracket that has one.
    partners: HashMap<usize, usize>,
    /// The edits, by index in `all`.
    edits: HashMap<usize, Edit>,
}

/// What becomes of one token. The texts are SQL.
#[derive(Default)]
struct Edit {
    before: String,
    is_removed: bool,
    after: String,
}

impl Tokens {
    pub fn new(all: Vec<TokenWithSpan>) -> Self {
        let indices: Vec<_> = (0..all.len()).filter(|&i| !matches!(all[i].token, Token::Whitespace(_))).collect();
        let mut partners = HashMap::new();
        let mut open_brackets = Vec::new();
        for (at, &index) in indices.iter().enumerate() {
            match all[index].token {
                Token::LParen | Token::LBracket => open_brackets.push(at),
                Token::RParen | Token::RBracket if let Some(open) = open_brackets.pop() => {
                    partners.extend([(open, at), (at, open)]);
                }
                _ => {}
            }
        }
        Self { all, indices, partners, edits: HashMap::new() }
    }

    pub fn positions(&self) -> Range<usize> {
        0..self.indices.len()
    }

    pub fn get(&self, at: usize) -> &Token {
        self.indices.get(at).map_or(&Token::EOF, |&index| &self.all[index].token)
    }

    /// The position of the bracket that closes or opens the one at `at`.
    pub fn partner(&self, at: usize) -> Option<usize> {
        self.partners.get(&at).copied()
    }

    /// The text of an unquoted word or of common punctuation. The end of the statement reads as a semicolon.
    fn text(&self, at: usize) -> &str {
        match self.get(at) {
            Token::Word(word) if word.quote_style.is_none() => &word.value,
            Token::LParen => "(",
            Token::RParen => ")",
            Token::LBracket => "[",
            Token::RBracket => "]",
            Token::LBrace => "{",
            Token::RBrace => "}",
            Token::Comma => ",",
            Token::Period => ".",
            Token::Mod => "%",
            Token::VerticalBarRightAngleBracket => "|>",
            Token::SemiColon | Token::EOF => ";",
            _ => "",
        }
    }

    /// Whether the token at `at` is one of `choices`, which are separated by spaces.
    pub fn is(&self, at: usize, choices: &str) -> bool {
        let text = self.text(at);
        !text.is_empty() && choices.split(' ').any(|choice| choice.eq_ignore_ascii_case(text))
    }

    /// Whether the token before `at` is one of `choices`. The start of the statement reads as a semicolon.
    pub fn follows(&self, at: usize, choices: &str) -> bool {
        self.is(at.wrapping_sub(1), choices)
    }

    /// Whether the tokens from `at` on are `sequence`, which is separated by spaces.
    pub fn starts(&self, at: usize, sequence: &str) -> bool {
        sequence.split(' ').zip(at..).all(|(text, at)| self.is(at, text))
    }

    /// Whether an expression or a table may end just before `at`, so that the word at `at` is no column or table.
    pub fn follows_operand(&self, at: usize) -> bool {
        match self.get(at.wrapping_sub(1)) {
            Token::Word(_) => !self.follows(at, BEFORE_OPERAND),
            Token::RParen | Token::RBracket | Token::RBrace => true,
            Token::Number(..) | Token::SingleQuotedString(_) | Token::Placeholder(_) => true,
            _ => false,
        }
    }

    fn edit(&mut self, at: usize) -> &mut Edit {
        self.edits.entry(self.indices[at]).or_default()
    }

    /// Puts `sql` before the token at `at`, in place of anything that was put there earlier.
    pub fn set_before(&mut self, at: usize, sql: &str) {
        self.edit(at).before = sql.into();
    }

    pub fn insert_after(&mut self, at: usize, sql: &str) {
        self.edit(at).after += &format!(" {sql}");
    }

    pub fn remove(&mut self, positions: Range<usize>) {
        for at in positions {
            self.edit(at).is_removed = true;
        }
    }

    pub fn replace(&mut self, positions: Range<usize>, sql: &str) {
        self.set_before(positions.start, sql);
        self.remove(positions);
    }

    /// Returns the tokens with the edits made. A new token has the location of the one that was edited.
    pub fn finish(mut self) -> Result<Vec<TokenWithSpan>> {
        if self.edits.is_empty() {
            return Ok(self.all);
        }
        let mut edited = Vec::with_capacity(self.all.len());
        for (index, token) in self.all.into_iter().enumerate() {
            let Some(Edit { before, is_removed, after }) = self.edits.remove(&index) else {
                edited.push(token);
                continue;
            };
            let span = token.span;
            let tokenize = |sql: &str| -> Result<_> {
                let tokens = Tokenizer::new(&GenericDialect, sql).tokenize().map_err(ParserError::from)?;
                Ok(tokens.into_iter().map(move |token| TokenWithSpan::new(token, span)))
            };
            edited.extend(tokenize(&before)?);
            if !is_removed {
                edited.push(token);
            }
            edited.extend(tokenize(&after)?);
        }
        Ok(edited)
    }
}
