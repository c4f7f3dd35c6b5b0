//! Bounds the size and the depth of a statement, so that no later stage overflows its stack.
//!
//! The depth is estimated from the tokens, before there is a tree, because even dropping too deep a tree overflows.

use datafusion_common::{DataFusionError, Result, resources_datafusion_err, resources_err};
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan};

const MAX_BYTES: usize = 64 << 20;
/// The limit on parentheses inside one another, and on CASEs inside one another.
const MAX_NESTING: usize = 64;
/// The limit on the operators, joins and set operations above any one value. Each is a level of the syntax tree.
const MAX_DEPTH: usize = 2_000;
/// The parser recurses several times for each level of nesting.
pub const PARSER_RECURSION: usize = 8 * MAX_NESTING;

pub fn check_length(sql: &str) -> Result<()> {
    if sql.len() > MAX_BYTES {
        return resources_err!("the statement is over the limit of {} MiB of SQL", MAX_BYTES >> 20);
    }
    Ok(())
}

pub fn too_nested() -> DataFusionError {
    resources_datafusion_err!("the statement is over the limit of {MAX_NESTING} levels of nesting")
}

pub fn check_depth(tokens: &[TokenWithSpan]) -> Result<()> {
    let mut group = Group::default();
    let mut outer_groups = Vec::new();
    let mut open_cases = 0usize;
    for TokenWithSpan { token, .. } in tokens {
        match token {
            Token::LParen => outer_groups.push(std::mem::take(&mut group)),
            // A subscript such as `a[1]` is an operator as well as a group.
            Token::LBracket | Token::LBrace => {
                group.operators += 1;
                outer_groups.push(std::mem::take(&mut group));
            }
            Token::RParen | Token::RBracket | Token::RBrace => {
                let closed = group.depth() + 1;
                group = outer_groups.pop().unwrap_or(group);
                group.deepest_operand = group.deepest_operand.max(closed);
            }
            Token::Comma => {
                group.end_expression();
                if group.is_in_from {
                    group.clauses += 1;
                }
            }
            Token::Word(word) if word.keyword == Keyword::CASE => open_cases += 1,
            Token::Word(word) if word.keyword == Keyword::END => open_cases = open_cases.saturating_sub(1),
            Token::Word(word) if word.value.eq_ignore_ascii_case("ISNULL") => group.operators += 1,
            Token::Word(word) => group.count_keyword(word.keyword),
            Token::Whitespace(_)
            | Token::Number(..)
            | Token::SingleQuotedString(_)
            | Token::Period
            | Token::Placeholder(_) => {}
            _ => group.operators += 1,
        }

        if outer_groups.len() > MAX_NESTING || open_cases > MAX_NESTING {
            return Err(too_nested());
        }
        if group.depth() > MAX_DEPTH {
            return resources_err!(
                "the statement is over the limit of {MAX_DEPTH} operators, joins and set operations in one chain"
            );
        }
    }
    Ok(())
}

/// What has been counted so far between one pair of brackets.
#[derive(Default)]
struct Group {
    /// Joins and set operations. Unlike operators, they go on chaining after a comma.
    clauses: usize,
    /// The operators of the current expression.
    operators: usize,
    /// The depth of the deepest group in the current expression.
    deepest_operand: usize,
    /// The depth of the deepest expression that has ended.
    deepest_expression: usize,
    /// In a FROM clause, a comma is a join.
    is_in_from: bool,
}

impl Group {
    fn depth(&self) -> usize {
        self.clauses + self.deepest_expression.max(self.operators + self.deepest_operand)
    }

    fn end_expression(&mut self) {
        self.deepest_expression = self.deepest_expression.max(self.operators + self.deepest_operand);
        self.operators = 0;
        self.deepest_operand = 0;
    }

    fn count_keyword(&mut self, keyword: Keyword) {
        use Keyword::{
            AND, APPLY, AT, BETWEEN, BY, COLLATE, DIV, EXCEPT, FROM, ILIKE, IN, INTERSECT, IS, JOIN, LIKE, MATCH,
            MEMBER, MINUS, NOT, NOTNULL, OPERATOR, OR, OVERLAPS, PIVOT, REGEXP, RLIKE, SELECT, SIMILAR, UNION, UNPIVOT,
            USING, WHEN, WHERE, XOR,
        };
        match keyword {
            UNION | EXCEPT | INTERSECT | MINUS | JOIN | APPLY | PIVOT | UNPIVOT => self.clauses += 1,
            SELECT | WHERE | BY => {
                self.is_in_from = false;
                self.end_expression();
            }
            // These do not end an expression, since CASE and IS DISTINCT FROM can stand in the middle of a chain.
            WHEN => self.is_in_from = false,
            FROM | USING => self.is_in_from = true,
            AND | OR | XOR | IS | IN | NOT | LIKE | ILIKE | RLIKE | REGEXP | SIMILAR | BETWEEN | AT | DIV | COLLATE
            | OPERATOR | OVERLAPS | NOTNULL | MEMBER | MATCH => self.operators += 1,
            _ => {}
        }
    }
}
