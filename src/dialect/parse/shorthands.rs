//! Rewrites the forms that sqlparser has no grammar for into forms that it has.
//!
//! Few words are reserved, so `asof` or `describe` may be a column. Each rule looks at enough neighbours to tell.

use datafusion_common::{Result, not_impl_err};
use itertools::Itertools;
use sqlparser::parser::ParserError;
use sqlparser::tokenizer::{Token, TokenWithSpan, Word};

use super::sample;
use super::tokens::Tokens;
use crate::dialect::describe::{DESCRIBE_MARKER, SUMMARIZE_MARKER};
use crate::dialect::unsupported::{ALTER, INDEXES, PIVOT, TRANSACTIONS};

/// The only entry in the column list of an `INSERT … BY NAME`, until the names are resolved.
pub const BY_NAME_MARKER: &str = "nonesuch by name";

/// DataFusion's own SHOW TABLES also lists the information schema, and has no order.
const USER_TABLES: &str =
    "SELECT * FROM information_schema.tables WHERE table_schema <> 'information_schema' ORDER BY 1, 2, 3";

const SET_OPERATORS: &str = "UNION EXCEPT INTERSECT";
const QUERY_STARTS: &str = "SELECT WITH FROM VALUES TABLE (";
const JOIN_STARTS: &str = "JOIN INNER LEFT RIGHT FULL CROSS OUTER NATURAL SEMI ANTI STRAIGHT_JOIN";

pub fn rewrite(mut tokens: Vec<TokenWithSpan>) -> Result<Vec<TokenWithSpan>> {
    check_numbers(&tokens)?;
    rewrite_values(&mut tokens);
    let mut tokens = Tokens::new(tokens);
    rewrite_from_clauses(&mut tokens)?;
    for at in tokens.positions() {
        match tokens.get(at) {
            Token::Comma if is_trailing_comma(&tokens, at) => tokens.remove(at..at + 1),
            Token::Word(_) => {
                if starts_statement(&tokens, at) {
                    refuse_omitted_statement(&tokens, at)?;
                    rewrite_statement(&mut tokens, at);
                }
                rewrite_join(&mut tokens, at)?;
                rewrite_clause(&mut tokens, at)?;
            }
            _ => {}
        }
    }
    tokens.finish()
}

/// Refuses `1__000`, `1e` and `0b11`, which would be read as a number with an alias.
fn check_numbers(tokens: &[TokenWithSpan]) -> Result<()> {
    for (number, next) in tokens.iter().tuple_windows() {
        if let (Token::Number(digits, _), Token::Word(Word { value: rest, quote_style: None, .. })) =
            (&number.token, &next.token)
        {
            let has_radix = digits == "0" && matches!(rest.as_bytes(), [b'b' | b'B' | b'o' | b'O', b'0'..=b'9', ..]);
            if has_radix || rest.starts_with('_') || rest.eq_ignore_ascii_case("e") {
                let message = format!("{digits}{rest} is not a number{}", number.span.start);
                return Err(ParserError::ParserError(message).into());
            }
        }
    }
    Ok(())
}

/// Numbers each `?` as `$1`, `$2` and so on, and takes the separators out of `1_000`.
fn rewrite_values(tokens: &mut [TokenWithSpan]) {
    let mut parameters = 0;
    for TokenWithSpan { token, .. } in tokens {
        match token {
            Token::Placeholder(name) if name == "?" => {
                parameters += 1;
                *name = format!("${parameters}");
            }
            Token::Number(digits, _) => digits.retain(|character| character != '_'),
            _ => {}
        }
    }
}

/// What has been seen so far between one pair of parentheses.
#[derive(Default)]
struct Group {
    /// Whether a query may come next, as it may after `WITH t AS (…)` or `INSERT INTO t`.
    expects_query: bool,
    /// The FROM that opened the current query, while no SELECT has followed it.
    leading_from: Option<usize>,
    /// The FROM of the current query.
    from: Option<usize>,
}

/// Gives `FROM t WHERE …` its `SELECT *`, and moves each USING SAMPLE to the FROM clause that it belongs to.
fn rewrite_from_clauses(tokens: &mut Tokens) -> Result<()> {
    let mut group = Group::default();
    let mut outer_groups = Vec::new();
    for at in tokens.positions() {
        match tokens.get(at) {
            Token::LParen => outer_groups.push(std::mem::take(&mut group)),
            Token::RParen => group = outer_groups.pop().unwrap_or_default(),
            Token::VerticalBarRightAngleBracket => group = Group::default(),
            Token::Word(_) if tokens.follows(at, ".") => {}
            Token::Word(_) if tokens.is(at, "FROM") && !is_distinct_from(tokens, at) => {
                if group.expects_query || starts_query(tokens, at) {
                    tokens.set_before(at, "SELECT *");
                    group.leading_from = Some(at);
                }
                group.from = Some(at);
                group.expects_query = false;
            }
            Token::Word(_) if tokens.is(at, "SELECT") => {
                // The parser knows `FROM t SELECT x`.
                if let Some(from) = group.leading_from.take() {
                    tokens.set_before(from, "");
                }
                group.expects_query = false;
            }
            Token::Word(_) if tokens.is(at, "DELETE UPDATE VALUES SHOW") => group.expects_query = false,
            Token::Word(_) if tokens.is(at, SET_OPERATORS) => group.leading_from = None,
            Token::Word(_) if tokens.is(at, "WITH INSERT CREATE PREPARE EXPLAIN") && tokens.follows(at, "; (") => {
                group.expects_query = true;
            }
            Token::Word(_) => sample::rewrite(tokens, at, group.from)?,
            _ => {}
        }
    }
    Ok(())
}

fn is_distinct_from(tokens: &Tokens, from: usize) -> bool {
    tokens.follows(from, "DISTINCT") && tokens.follows(from - 1, "IS NOT")
}

/// Whether the tokens just before `at` show that a query begins there.
fn starts_query(tokens: &Tokens, at: usize) -> bool {
    if tokens.follows(at, "(") {
        // The FROM of `trim(FROM x)` starts no query.
        return !tokens.follows(at - 1, "TRIM");
    }
    if tokens.follows(at, "DESCRIBE DESC SUMMARIZE") {
        return starts_statement(tokens, at - 1);
    }
    let mut start = at;
    while at - start < 3 && tokens.follows(start, "ALL DISTINCT BY NAME") {
        start -= 1;
    }
    starts_statement(tokens, at) || tokens.follows(start, SET_OPERATORS) && tokens.follows_operand(start - 1)
}

/// Whether a statement may begin at `at`: at the start, after EXPLAIN, or as a derived table.
fn starts_statement(tokens: &Tokens, at: usize) -> bool {
    if tokens.follows(at, "(") {
        return tokens.follows(at - 1, "FROM JOIN AS COPY") && tokens.is(at, "DESCRIBE SUMMARIZE SHOW PIVOT UNPIVOT");
    }
    let mut start = at;
    while at - start < 3 && tokens.follows(start, "EXPLAIN ANALYZE VERBOSE") {
        start -= 1;
    }
    tokens.follows(start, ";")
}

/// Refuses these statements by their first words, since each has many forms that would not even parse.
fn refuse_omitted_statement(tokens: &Tokens, at: usize) -> Result<()> {
    let is_index = tokens.is(at + 1, "INDEX") || tokens.starts(at + 1, "UNIQUE INDEX");
    if tokens.is(at, "BEGIN START COMMIT END ROLLBACK ABORT SAVEPOINT RELEASE") {
        not_impl_err!("{TRANSACTIONS}")
    } else if tokens.is(at, "CREATE DROP") && is_index {
        not_impl_err!("{INDEXES}")
    } else if tokens.is(at, "ALTER") {
        not_impl_err!("{ALTER}")
    } else if tokens.is(at, "PIVOT UNPIVOT") && (!tokens.follows(at, "(") || has_keyword_of_pivot(tokens, at)) {
        not_impl_err!("{PIVOT}")
    } else {
        Ok(())
    }
}

/// Tells `(PIVOT t ON …)` from a join in parentheses whose first table is called `pivot`.
fn has_keyword_of_pivot(tokens: &Tokens, at: usize) -> bool {
    tokens.is(at + 2, "ON USING")
}

/// Turns SHOW TABLES, DESCRIBE and SUMMARIZE into queries, so that they can be derived tables too.
fn rewrite_statement(tokens: &mut Tokens, at: usize) {
    let is_derived = tokens.follows(at, "(");
    let end = if is_derived { tokens.partner(at - 1) } else { (at..).find(|&end| tokens.is(end, ";")) };
    let Some(end) = end else { return };

    if tokens.starts(at, "SHOW TABLES") && end == at + 2 || tokens.starts(at, "SHOW ALL TABLES") && end == at + 3 {
        tokens.replace(at..end, USER_TABLES);
    } else if tokens.is(at, "DESCRIBE DESC SUMMARIZE") && end > at + 1 {
        let has_modifier = tokens.is(at + 1, "EXTENDED FORMATTED") && end > at + 2;
        let subject = if has_modifier { at + 2 } else { at + 1 };
        let opening = if tokens.is(subject, QUERY_STARTS) { "SELECT * FROM (" } else { "SELECT * FROM (SELECT * FROM" };
        let marker = if tokens.is(at, "SUMMARIZE") { SUMMARIZE_MARKER } else { DESCRIBE_MARKER };
        tokens.replace(at..subject, opening);
        tokens.insert_after(end - 1, &format!(") AS \"{marker}\""));
    }
}

/// sqlparser knows no `ASOF JOIN … ON`. But it has a flag on each join for ClickHouse's hint GLOBAL, which changes no
/// row. So that hint is dropped, and from here on the flag `global` means ASOF.
fn rewrite_join(tokens: &mut Tokens, at: usize) -> Result<()> {
    if !tokens.is(at, "ASOF GLOBAL POSITIONAL") || !tokens.follows_operand(at) || !tokens.is(at + 1, JOIN_STARTS) {
        return Ok(());
    }
    if tokens.is(at, "POSITIONAL") && tokens.is(at + 1, "JOIN") {
        return not_impl_err!("POSITIONAL JOIN; join on row_number() instead");
    } else if tokens.is(at, "ASOF") {
        tokens.replace(at..at + 1, "GLOBAL");
    } else if tokens.is(at, "GLOBAL") {
        tokens.remove(at..at + 1);
    }
    Ok(())
}

/// Rewrites the small clause that starts at `at`, if there is one.
fn rewrite_clause(tokens: &mut Tokens, at: usize) -> Result<()> {
    let is_name = |at| matches!(tokens.get(at), Token::Word(_) | Token::SingleQuotedString(_));
    if tokens.is(at, "TABLE") && is_name(at + 1) && !tokens.is(at + 1, "FROM") {
        // `TABLE t` is a query, except in a list of columns such as `(table TEXT)`.
        let is_column = tokens.follows(at, "(") && !tokens.follows(at - 1, "FROM JOIN AS IN EXISTS COPY ;");
        let is_definition = tokens.follows(at, "AS") && tokens.is(0, "CREATE") && tokens.is(at + 2, ";");
        if starts_query(tokens, at) && !is_column || is_definition {
            tokens.replace(at..at + 1, "SELECT * FROM");
        }
    } else if tokens.starts(at, "AS MATERIALIZED (") {
        // This hint changes no answer.
        tokens.remove(at + 1..at + 2);
    } else if tokens.starts(at, "AS NOT MATERIALIZED") {
        tokens.remove(at + 1..at + 3);
    } else if tokens.is(at, "BY") && tokens.is(at + 1, "NAME POSITION") && follows_insert_target(tokens, at) {
        let columns = if tokens.is(at + 1, "NAME") { format!("(\"{BY_NAME_MARKER}\")") } else { String::new() };
        tokens.replace(at..at + 2, &columns);
    } else if tokens.starts(at, "FILTER (") && !tokens.is(at + 2, "WHERE") && follows_call(tokens, at) {
        tokens.insert_after(at + 1, "WHERE");
    } else if tokens.starts(at, "IN [")
        && let Some(end) = tokens.partner(at + 1)
    {
        tokens.replace(at + 1..at + 2, "(");
        tokens.replace(end..end + 1, ")");
    } else if tokens.is(at, "EXCLUDE") && tokens.follows(at, "ROW PRECEDING FOLLOWING") {
        if tokens.starts(at + 1, "NO OTHERS") {
            tokens.remove(at..at + 3);
        } else if tokens.is(at + 1, "CURRENT GROUP TIES") {
            return not_impl_err!("EXCLUDE in a window's frame");
        }
    }
    Ok(())
}

/// Whether `INTO t` or `INTO s.t` comes just before `at`.
fn follows_insert_target(tokens: &Tokens, at: usize) -> bool {
    let mut name = at.wrapping_sub(1);
    while tokens.follows(name, ".") {
        name = name.wrapping_sub(2);
    }
    tokens.follows(name, "INTO")
}

/// Whether a call such as `sum(x)` ends just before `at`, and not a derived table or a table function.
fn follows_call(tokens: &Tokens, at: usize) -> bool {
    let Some(open) = tokens.partner(at.wrapping_sub(1)) else { return false };
    let name = open.wrapping_sub(1);
    let is_table = tokens.is(name, "FROM JOIN LATERAL") || tokens.follows(name, "FROM JOIN LATERAL");
    matches!(tokens.get(name), Token::Word(_)) && !is_table
}

/// Whether the comma at `at` ends a list. The parser's own option for this would also end one at a column called `end`.
fn is_trailing_comma(tokens: &Tokens, at: usize) -> bool {
    let next = at + 1;
    let ends_list = match tokens.get(next) {
        Token::Word(_) => {
            tokens.is(next, "WHERE HAVING") && !tokens.is(next + 1, ", ) ;")
                || tokens.is(next, "GROUP ORDER") && tokens.is(next + 1, "BY")
                || tokens.is(next, "LIMIT") && matches!(tokens.get(next + 1), Token::Number(..))
                || tokens.is(next, SET_OPERATORS) && tokens.is(next + 1, "ALL SELECT")
        }
        _ => tokens.is(next, ") ] } ;"),
    };
    ends_list && !tokens.follows(at, ", ( [ { ;")
}
