//! Text to statements, within limits that keep every later stage off the end of its stack.

use std::ops::Range;

use datafusion::sql::parser::{DFParserBuilder, Statement};
use datafusion_common::{DataFusionError, Result, config, plan_datafusion_err, plan_err, resources_err};
use sqlparser::dialect::{GenericDialect, dialect_from_str};
use sqlparser::keywords::Keyword;
use sqlparser::parser::ParserError;
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer, Whitespace};

const MOST_BYTES: usize = 64 << 20;
/// Parentheses inside one another, and likewise CASEs.
const MOST_NESTING: usize = 64;
/// Operators, joins and set operations above any one value. Each is a level of the syntax tree.
const MOST_DEPTH: usize = 2_000;
const PARSER_RECURSION: usize = 8 * MOST_NESTING;

/// The one statement in `sql`; none if it is only comments.
pub fn parse(sql: &str, dialect: config::Dialect) -> Result<Option<Statement>> {
    if sql.len() > MOST_BYTES {
        return resources_err!("the statement is over the limit of {} MiB of SQL", MOST_BYTES >> 20);
    }
    let dialect = dialect_from_str(dialect).ok_or_else(|| plan_datafusion_err!("there is no dialect {dialect}"))?;
    let mut tokens = Tokenizer::new(dialect.as_ref(), sql).tokenize_with_location().map_err(ParserError::from)?;
    check_depth(&tokens)?;
    drop_materialized(&mut tokens);
    let unnumbered = tokens.iter_mut().filter(|token| matches!(&token.token, Token::Placeholder(name) if name == "?"));
    unnumbered.zip(1..).for_each(|(token, number)| token.token = Token::Placeholder(format!("${number}")));
    let parser = DFParserBuilder::new(tokens).with_dialect(dialect.as_ref()).with_recursion_limit(PARSER_RECURSION);
    match parser.build()?.parse_statements() {
        Ok(statements) if statements.len() > 1 => {
            plan_err!("expected one statement, but there are {}", statements.len())
        }
        Ok(mut statements) => Ok(statements.pop_front()),
        Err(DataFusionError::SQL(error, _)) if *error == ParserError::RecursionLimitExceeded => too_nested(),
        Err(error) => Err(error),
    }
}

/// Blanks the hint in `AS [NOT] MATERIALIZED (`, which changes no answer, and which few dialects parse.
fn drop_materialized(tokens: &mut [TokenWithSpan]) {
    let is = |token: &TokenWithSpan, keyword| matches!(&token.token, Token::Word(word) if word.keyword == keyword);
    let mut words: Vec<_> = tokens.iter_mut().filter(|token| !matches!(token.token, Token::Whitespace(_))).collect();
    for at in 0..words.len() {
        let hint = match &words[at..] {
            [first, ..] if !is(first, Keyword::AS) => 0,
            [_, hint, open, ..] if is(hint, Keyword::MATERIALIZED) && open.token == Token::LParen => 1,
            [_, not, hint, ..] if is(not, Keyword::NOT) && is(hint, Keyword::MATERIALIZED) => 2,
            _ => 0,
        };
        words[at + 1..][..hint].iter_mut().for_each(|word| word.token = Token::Whitespace(Whitespace::Space));
    }
}

fn too_nested<T>() -> Result<T> {
    resources_err!("the statement is over the limit of {MOST_NESTING} levels of nesting")
}

/// Bounds the depth of the syntax tree from the tokens, since even dropping too deep a tree overflows the stack.
fn check_depth(tokens: &[TokenWithSpan]) -> Result<()> {
    #[derive(Default)]
    struct Level {
        /// Joins, set operations and the like, which chain across commas.
        clauses: usize,
        /// Operators in the current expression.
        operators: usize,
        /// The deepest parenthesis in the current expression.
        inner: usize,
        /// The deepest finished expression.
        deepest: usize,
        in_from: bool,
    }
    let depth = |level: &Level| level.clauses + level.deepest.max(level.operators + level.inner);
    let (mut level, mut outer, mut cases) = (Level::default(), Vec::new(), 0usize);
    for token in tokens {
        match &token.token {
            Token::LParen | Token::LBracket | Token::LBrace if outer.len() == MOST_NESTING => return too_nested(),
            Token::LParen | Token::LBracket | Token::LBrace => {
                level.operators += usize::from(token.token != Token::LParen);
                outer.push(std::mem::take(&mut level));
            }
            Token::RParen | Token::RBracket | Token::RBrace => {
                let closed = depth(&level) + 1;
                level = outer.pop().unwrap_or(level);
                level.inner = level.inner.max(closed);
            }
            Token::Comma => {
                level.deepest = level.deepest.max(level.operators + level.inner);
                (level.operators, level.inner) = (0, 0);
                level.clauses += usize::from(level.in_from);
            }
            Token::Word(word) => match word.keyword {
                Keyword::CASE if cases == MOST_NESTING => return too_nested(),
                Keyword::CASE => cases += 1,
                Keyword::END => cases = cases.saturating_sub(1),
                Keyword::UNION
                | Keyword::EXCEPT
                | Keyword::INTERSECT
                | Keyword::MINUS
                | Keyword::JOIN
                | Keyword::APPLY
                | Keyword::PIVOT
                | Keyword::UNPIVOT => level.clauses += 1,
                Keyword::SELECT | Keyword::WHEN | Keyword::WHERE | Keyword::BY | Keyword::FROM => {
                    level.in_from = word.keyword == Keyword::FROM;
                    level.deepest = level.deepest.max(level.operators + level.inner);
                    // A CASE may stand in the middle of a chain, which then goes on.
                    if !matches!(word.keyword, Keyword::WHEN | Keyword::FROM) {
                        (level.operators, level.inner) = (0, 0);
                    }
                }
                Keyword::AND
                | Keyword::OR
                | Keyword::XOR
                | Keyword::IS
                | Keyword::IN
                | Keyword::NOT
                | Keyword::LIKE
                | Keyword::ILIKE
                | Keyword::RLIKE
                | Keyword::REGEXP
                | Keyword::SIMILAR
                | Keyword::BETWEEN
                | Keyword::AT
                | Keyword::DIV
                | Keyword::COLLATE
                | Keyword::OPERATOR
                | Keyword::OVERLAPS
                | Keyword::NOTNULL
                | Keyword::MEMBER
                | Keyword::MATCH => level.operators += 1,
                _ => {}
            },
            Token::Whitespace(_)
            | Token::Number(..)
            | Token::SingleQuotedString(_)
            | Token::Period
            | Token::Placeholder(_) => {}
            _ => level.operators += 1,
        }
        if depth(&level) > MOST_DEPTH {
            return resources_err!(
                "the statement is over the limit of {MOST_DEPTH} operators, joins and set operations in one chain"
            );
        }
    }
    Ok(())
}

/// Where each statement of a script is, without its semicolon or the comments before it, and
/// whether the last one is closed. Text that cannot be tokenized ends up in the last.
pub fn split_script(script: &str) -> (Vec<Range<usize>>, bool) {
    let mut tokens = Vec::new();
    let tokenized = Tokenizer::new(&GenericDialect, script).tokenize_with_location_into_buf(&mut tokens).is_ok();
    // Locations count lines and characters from one.
    let (mut characters, mut at) = (script.char_indices().peekable(), (1, 1));
    let mut offset = |location: sqlparser::tokenizer::Location| {
        while at < (location.line, location.column)
            && let Some((_, character)) = characters.next()
        {
            at = if character == '\n' { (at.0 + 1, 1) } else { (at.0, at.1 + 1) };
        }
        characters.peek().map_or(script.len(), |(offset, _)| *offset)
    };
    let (mut statements, mut start) = (Vec::new(), None);
    for token in &tokens {
        match token.token {
            Token::Whitespace(_) => {}
            Token::SemiColon => statements.extend(start.take().map(|start| start..offset(token.span.start))),
            _ if start.is_none() => start = Some(offset(token.span.start)),
            _ => {}
        }
    }
    if !tokenized && start.is_none() {
        start = Some(tokens.last().map_or(0, |token| offset(token.span.end)));
    }
    statements.extend(start.map(|start| start..script.len()));
    (statements, start.is_none())
}
