//! Finds the token that a syntax error is about.
//!
//! sqlparser backtracks. When a derived table or a NOT EXISTS fails to parse, it tries another reading, and reports
//! why that one failed. For `NOT EXISTS (SELECT 1 WHERE x AND)` it blames EXISTS. So the statement is parsed again
//! with fewer readings, and each subquery around the error is parsed on its own. The reading that gets furthest has
//! found the mistake. This costs one parse for each level of nesting, and only after an error.

use datafusion_common::DataFusionError;
use sqlparser::dialect::{Dialect, GenericDialect};
use sqlparser::keywords::Keyword;
use sqlparser::parser::ParserError;
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::grammar::{Grammar, parse_subquery};
use super::parser;
use crate::error::{Error, ErrorKind};

/// A line and a column.
type Position = (u64, u64);

/// Returns `error`, or a better one if parsing `tokens` in another way gets further.
pub fn locate(mut error: Error, tokens: &[TokenWithSpan], dialect: &dyn Dialect) -> Error {
    if error.kind() != ErrorKind::Syntax {
        return error;
    }
    let strict = Grammar::strict();
    let dialect = if dialect.is::<GenericDialect>() { &strict } else { dialect };

    if let Err(other) = parser(tokens.to_vec(), dialect).and_then(|mut parser| parser.parse_statements()) {
        keep_furthest(&mut error, other);
    }
    // An outer subquery comes before those inside it, so the error moves inwards.
    for subquery in subqueries(tokens) {
        let (Some(first), Some(last)) = (subquery.first(), subquery.last()) else { continue };
        if (start(first)..=start(last)).contains(&position(&error))
            && let Ok(mut parser) = parser(subquery.to_vec(), dialect)
            && let Err(other) = parse_subquery(&mut parser.parser)
        {
            keep_furthest(&mut error, other.into());
        }
    }

    // In `WHERE x = AND y`, the parser takes AND for a column and stops at `y`.
    let is_before = |token: &&TokenWithSpan| start(token) < position(&error);
    match tokens.iter().filter(is_before).rfind(|token| !matches!(token.token, Token::Whitespace(_))) {
        Some(token) if strict.took_for_column(token) => {
            let message = format!("Expected: an expression, found: {token}{}", token.span.start);
            DataFusionError::from(ParserError::ParserError(message)).into()
        }
        _ => error,
    }
}

fn keep_furthest(error: &mut Error, other: DataFusionError) {
    let other = Error::from(other);
    if position(&other) > position(error) {
        *error = other;
    }
}

/// Where `error` is. An error without a location is at the end of the text.
fn position(error: &Error) -> Position {
    error.location().map_or((u64::MAX, 0), |location| (location.line as u64, location.column as u64))
}

fn start(token: &TokenWithSpan) -> Position {
    (token.span.start.line, token.span.start.column)
}

/// The tokens of each query in parentheses, in the order in which they open. One that is not closed runs to the end.
fn subqueries(tokens: &[TokenWithSpan]) -> Vec<&[TokenWithSpan]> {
    let mut groups = Vec::new();
    let mut open_groups = Vec::new();
    for (index, token) in tokens.iter().enumerate() {
        if token.token == Token::LParen {
            open_groups.push(groups.len());
            groups.push(index..tokens.len());
        } else if token.token == Token::RParen
            && let Some(group) = open_groups.pop()
        {
            groups[group].end = index + 1;
        }
    }
    groups.into_iter().map(|group| &tokens[group]).filter(|group| starts_with_query(group)).collect()
}

/// Whether the first word after the opening parenthesis of `group` starts a query.
fn starts_with_query(group: &[TokenWithSpan]) -> bool {
    use Keyword::{FROM, SELECT, VALUES, WITH};
    let first = group[1..].iter().find(|token| !matches!(token.token, Token::Whitespace(_)));
    matches!(first.map(|token| &token.token), Some(Token::Word(word)) if [SELECT, WITH, FROM, VALUES].contains(&word.keyword))
}
