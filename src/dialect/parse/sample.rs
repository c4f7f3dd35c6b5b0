//! Reads the many spellings of a sample, and writes the one that sqlparser knows.

use datafusion_common::{Result, not_impl_err};
use sqlparser::tokenizer::Token;

use super::tokens::Tokens;

/// The name of a table that is put first in a FROM clause, only to carry the USING SAMPLE of that query.
pub const SAMPLE_MARKER: &str = "nonesuch using sample";

const METHODS: &str = "BERNOULLI SYSTEM RESERVOIR";

/// Rewrites the TABLESAMPLE or USING SAMPLE that starts at `at`, if one does. `from` is the FROM of its query.
pub fn rewrite(tokens: &mut Tokens, at: usize, from: Option<usize>) -> Result<()> {
    if tokens.is(at, "TABLESAMPLE")
        && let Some((clause, end)) = read(tokens, at + 1)?
    {
        tokens.replace(at..end, &clause);
    } else if tokens.starts(at, "USING SAMPLE")
        && let Some(from) = from
        && let Some((clause, end)) = read(tokens, at + 2)?
    {
        tokens.remove(at..end);
        tokens.insert_after(from, &format!("\"{SAMPLE_MARKER}\" {clause},"));
    }
    Ok(())
}

/// Reads a size such as `10`, `10 ROWS`, `10% (bernoulli)` or `reservoir(10 ROWS)`, from `at` on. Returns it as a
/// TABLESAMPLE clause, with the position after it.
fn read(tokens: &Tokens, mut at: usize) -> Result<Option<(String, usize)>> {
    // Steps over the next token if it is one of `choices`, and says whether it was.
    let skip = |at: &mut usize, choices: &str| {
        let is_there = tokens.is(*at, choices);
        if is_there {
            *at += 1;
        }
        is_there
    };
    let mut method = if skip(&mut at, METHODS) { Some(at - 1) } else { None };

    let is_parenthesized = skip(&mut at, "(");
    let size = tokens.get(at);
    if !matches!(size, Token::Number(..) | Token::Placeholder(_)) {
        return Ok(None);
    }
    at += 1;
    let says_percent = skip(&mut at, "% PERCENT");
    let says_rows = skip(&mut at, "ROWS");
    if is_parenthesized && !skip(&mut at, ")") {
        return Ok(None);
    }

    // DuckDB also takes the method after the size, with an optional seed.
    let mut has_seed = false;
    if tokens.is(at, "(")
        && tokens.is(at + 1, METHODS)
        && let Some(close) = tokens.partner(at)
    {
        method = Some(at + 1);
        has_seed = close > at + 2;
        at = close + 1;
    }
    if has_seed || tokens.is(at, "REPEATABLE SEED") {
        return not_impl_err!("a seed in a sample clause; SET nonesuch.seed makes a sample of n ROWS repeatable");
    }

    let is_reservoir = method.is_some_and(|method| tokens.is(method, "RESERVOIR"));
    if is_reservoir && says_percent {
        return not_impl_err!("a RESERVOIR sample of a percentage; give a number of rows, or use BERNOULLI");
    }
    let is_percent = says_percent || !says_rows && method.is_some() && !is_reservoir;
    Ok(Some((format!("TABLESAMPLE ({size} {})", if is_percent { "PERCENT" } else { "ROWS" }), at)))
}
