//! Formats a table for a person at a terminal. Output that a program may read does not go through here.
//!
//! | | Elsewhere | On a terminal |
//! |---|---|---|
//! | a header | `sum(t.x * Int64(2))` | `sum(x * 2)`, as it was typed |
//! | a type in DESCRIBE | `Utf8View` | `VARCHAR` |
//! | a duration | `PT273906S` | `3 days 04:05:06` |

use std::sync::Arc;

use sqlparser::ast::{Expr, SelectItem};
use sqlparser::dialect::GenericDialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::{Token, Tokenizer};

use crate::arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};
use crate::arrow::compute::cast;
use crate::arrow::datatypes::{DataType, Int64Type, IntervalMonthDayNanoType, IntervalUnit, Schema, TimeUnit};
use crate::arrow::error::ArrowError;
use crate::sql_type;

const NANOS_PER_SECOND: i128 = 1_000_000_000;
const NANOS_PER_DAY: i128 = 86_400 * NANOS_PER_SECOND;
/// A longer item of a select list keeps its column's name. Parsing it could overflow this thread's stack.
const MAX_ITEM_TOKENS: usize = 400;

/// How an item of a select list names its columns.
enum Item {
    /// A column, or an expression with an alias.
    Named,
    /// An expression without an alias, with its text.
    Unnamed(String),
    /// `*`, or something else that may stand for any number of columns.
    Expanding,
}

/// Replaces the generated names among `headers` with the expressions of `sql`, as they were typed.
pub fn use_typed_expressions(sql: &str, headers: &mut [String]) {
    let items = select_list(sql);
    let is_single = |item: &&Item| !matches!(item, Item::Expanding);
    let single_count = items.iter().filter(is_single).count();
    if single_count > headers.len() || (single_count == items.len() && single_count != headers.len()) {
        return;
    }

    // The items before the first `*` are matched with columns from the left, and those after the last from the right.
    let from_left = items.iter().take_while(is_single).zip(0..headers.len());
    let from_right = items.iter().rev().take_while(is_single).zip((0..headers.len()).rev());
    for (item, column) in from_left.chain(from_right) {
        if let Item::Unnamed(text) = item {
            headers[column].clone_from(text);
        }
    }
}

/// Returns the items of the first select list of `sql` that is not in parentheses. It works on tokens, so the rest
/// of the statement may have syntax that only the database's own parser knows.
fn select_list(sql: &str) -> Vec<Item> {
    use Keyword::{EXCEPT, FROM, GROUP, HAVING, INTERSECT, LIMIT, OFFSET, ORDER, QUALIFY, UNION, WHERE, WINDOW};
    const CLAUSES: [Keyword; 12] =
        [FROM, WHERE, GROUP, HAVING, QUALIFY, WINDOW, ORDER, LIMIT, OFFSET, UNION, INTERSECT, EXCEPT];

    let tokens = Tokenizer::new(&GenericDialect, sql).with_unescape(false).tokenize().unwrap_or_default();
    let mut items: Vec<Vec<Token>> = Vec::new();
    let (mut depth, mut previous) = (0, Keyword::NoKeyword);
    for token in tokens {
        let keyword = if let Token::Word(word) = &token { word.keyword } else { Keyword::NoKeyword };
        // These keywords are part of an expression in `IS DISTINCT FROM` and `WITHIN GROUP`.
        let starts_clause = CLAUSES.contains(&keyword) && !matches!(previous, Keyword::DISTINCT | Keyword::WITHIN);
        match token {
            Token::LParen | Token::LBracket | Token::LBrace => depth += 1,
            Token::RParen | Token::RBracket | Token::RBrace => depth -= 1,
            _ => {}
        }
        if !matches!(token, Token::Whitespace(_)) {
            previous = keyword;
        }
        match items.last_mut() {
            None if depth == 0 && keyword == Keyword::SELECT => items.push(Vec::new()),
            None if depth == 0 && matches!(keyword, UNION | INTERSECT | EXCEPT) => break,
            None => {}
            Some(_) if depth == 0 && starts_clause => break,
            Some(_) if depth == 0 && token == Token::Comma => items.push(Vec::new()),
            Some(item) => item.push(token),
        }
    }
    items.into_iter().map(classify).collect()
}

fn classify(tokens: Vec<Token>) -> Item {
    if tokens.len() > MAX_ITEM_TOKENS {
        return Item::Expanding;
    }
    let mut parser = Parser::new(&GenericDialect).with_tokens(tokens.clone());
    if parser.parse_all_or_distinct().is_err() {
        return Item::Expanding;
    }
    let start = parser.index().min(tokens.len());
    match parser.parse_select_item() {
        Ok(SelectItem::ExprWithAlias { .. }) => Item::Named,
        Ok(SelectItem::UnnamedExpr(Expr::Identifier(_) | Expr::CompoundIdentifier(_))) => Item::Named,
        Ok(SelectItem::UnnamedExpr(_)) if parser.peek_token() == Token::EOF => {
            Item::Unnamed(one_line(&tokens[start..]))
        }
        _ => Item::Expanding,
    }
}

/// Joins `tokens`, with one space in place of each run of white space and comments.
fn one_line(tokens: &[Token]) -> String {
    let mut text = String::new();
    for token in tokens {
        match token {
            Token::Whitespace(_) if text.ends_with(' ') => {}
            Token::Whitespace(_) => text.push(' '),
            _ => text += &token.to_string(),
        }
    }
    text.trim().into()
}

/// If `sql` describes a table, returns the column of its result that has the names of types.
pub fn type_column(sql: &str, schema: &Schema) -> Option<usize> {
    let keyword = sql.split(|c: char| !c.is_alphabetic()).next()?.to_lowercase();
    if !["describe", "desc", "show", "summarize"].contains(&keyword.as_str()) {
        return None;
    }
    schema.fields().iter().position(|field| matches!(field.name().as_str(), "data_type" | "column_type"))
}

/// Returns `batch` with its durations and intervals as text, and with SQL's names of types in `type_column`.
pub fn values(batch: &RecordBatch, type_column: Option<usize>) -> Result<RecordBatch, ArrowError> {
    let mut columns = Vec::new();
    for (index, column) in batch.columns().iter().enumerate() {
        let column: ArrayRef = match column.data_type() {
            _ if type_column == Some(index) => Arc::new(sql_types(column)?),
            DataType::Duration(unit) => Arc::new(durations(column, *unit)?),
            DataType::Interval(_) => Arc::new(intervals(column)?),
            _ => Arc::clone(column),
        };
        columns.push((batch.schema_ref().field(index).name(), column));
    }
    RecordBatch::try_from_iter(columns)
}

fn sql_types(arrow_types: &ArrayRef) -> Result<StringArray, ArrowError> {
    let translated = |name: &str| name.parse().map_or_else(|_| name.into(), |data_type| sql_type(&data_type));
    Ok(cast(arrow_types, &DataType::Utf8)?.as_string::<i32>().iter().map(|name| name.map(translated)).collect())
}

fn durations(column: &ArrayRef, unit: TimeUnit) -> Result<StringArray, ArrowError> {
    let nanos_per_unit = match unit {
        TimeUnit::Second => NANOS_PER_SECOND,
        TimeUnit::Millisecond => 1_000_000,
        TimeUnit::Microsecond => 1_000,
        TimeUnit::Nanosecond => 1,
    };
    let text = |count: i64| {
        let nanos = i128::from(count) * nanos_per_unit;
        interval_text(0, nanos / NANOS_PER_DAY, nanos % NANOS_PER_DAY)
    };
    Ok(cast(column, &DataType::Int64)?.as_primitive::<Int64Type>().iter().map(|count| count.map(text)).collect())
}

fn intervals(column: &ArrayRef) -> Result<StringArray, ArrowError> {
    let column = cast(column, &DataType::Interval(IntervalUnit::MonthDayNano))?;
    let intervals = column.as_primitive::<IntervalMonthDayNanoType>().iter();
    Ok(intervals
        .map(|interval| interval.map(|it| interval_text(it.months.into(), it.days.into(), it.nanoseconds.into())))
        .collect())
}

/// Formats an interval as in `1 year 2 months 3 days 04:05:06.5`, and leaves out the parts that are zero.
fn interval_text(months: i128, days: i128, nanos: i128) -> String {
    let mut parts = Vec::new();
    for (count, unit) in [(months / 12, "year"), (months % 12, "month"), (days, "day")] {
        if count != 0 {
            parts.push(format!("{count} {unit}{}", if count.abs() == 1 { "" } else { "s" }));
        }
    }
    if nanos != 0 || parts.is_empty() {
        let sign = if nanos < 0 { "-" } else { "" };
        let seconds = nanos.abs() / NANOS_PER_SECOND;
        let fraction = format!(".{:09}", nanos.abs() % NANOS_PER_SECOND);
        let fraction = fraction.trim_end_matches('0').trim_end_matches('.');
        parts.push(format!("{sign}{:02}:{:02}:{:02}{fraction}", seconds / 3600, seconds / 60 % 60, seconds % 60));
    }
    parts.join(" ")
}
