//! The options of COPY as PostgreSQL and DuckDB write them, which DataFusion's parser does not take.
//!
//! ```sql
//! COPY t TO 'out.txt' (FORMAT csv, HEADER, DELIMITER '|')
//! -- becomes
//! COPY t TO 'out.txt' STORED AS csv OPTIONS ('format.has_header' 'true', 'format.delimiter' '|')
//! ```

use datafusion_common::{Result, plan_datafusion_err, plan_err};
use itertools::Itertools;
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan};

/// Each option's name in COPY, and its name in DataFusion's OPTIONS clause.
const OPTIONS: [(&str, &str); 11] = [
    ("header", "has_header"),
    ("delimiter", "delimiter"),
    ("delim", "delimiter"),
    ("sep", "delimiter"),
    ("quote", "quote"),
    ("null", "null_value"),
    ("nullstr", "null_value"),
    ("dateformat", "date_format"),
    ("timestampformat", "timestamp_format"),
    ("compression", "compression"),
    ("row_group_size", "max_row_group_size"),
];

/// Rewrites the options that follow the target of a COPY … TO. The tokens of any other statement stay as they are.
pub fn rewrite_copy_options(tokens: &mut Vec<TokenWithSpan>) -> Result<()> {
    let Some(start) = end_of_target(tokens) else { return Ok(()) };
    let end = (start..tokens.len()).find(|&index| tokens[index].token == Token::SemiColon).unwrap_or(tokens.len());
    let rest = tokens[start..end].iter().map(|token| &token.token).filter(|token| !is_space(token)).collect_vec();
    let rest = match &rest[..] {
        [first, rest @ ..] if is_keyword(first, Keyword::WITH) => rest,
        all => all,
    };
    let options = match rest {
        [Token::LParen, list @ .., Token::RParen] => split_list(list),
        // These are the unbracketed forms `CSV HEADER` and `DELIMITER ';' CSV`.
        [first, ..] if [Keyword::CSV, Keyword::DELIMITER].into_iter().any(|word| is_keyword(first, word)) => {
            split_words(rest)
        }
        _ => return Ok(()),
    };

    let span = tokens[start - 1].span;
    let clauses = datafusion_clauses(&options)?;
    tokens.splice(start..end, clauses.into_iter().map(|token| TokenWithSpan::new(token, span)));
    Ok(())
}

fn is_space(token: &Token) -> bool {
    matches!(token, Token::Whitespace(_) | Token::EOF)
}

fn is_keyword(token: &Token, keyword: Keyword) -> bool {
    matches!(token, Token::Word(word) if word.keyword == keyword)
}

/// Returns the index after `TO 'target'`, if the statement is a COPY or explains one.
fn end_of_target(tokens: &[TokenWithSpan]) -> Option<usize> {
    let is_prefix =
        |token| [Keyword::EXPLAIN, Keyword::ANALYZE, Keyword::VERBOSE].into_iter().any(|word| is_keyword(token, word));
    let all = tokens.iter().map(|token| &token.token).enumerate();
    let mut words = all.filter(|(_, token)| !is_space(token)).skip_while(|(_, token)| is_prefix(token));
    if !is_keyword(words.next()?.1, Keyword::COPY) {
        return None;
    }
    let mut depth = 0;
    while let Some((_, token)) = words.next() {
        depth += nesting_change(token);
        if depth == 0 && is_keyword(token, Keyword::TO) {
            return words.next().map(|(target, _)| target + 1);
        }
    }
    None
}

fn nesting_change(token: &Token) -> i32 {
    match token {
        Token::LParen => 1,
        Token::RParen => -1,
        _ => 0,
    }
}

/// Splits `HEADER, PARTITION_BY (a, b)` at the commas between its options.
fn split_list<'a>(list: &'a [&'a Token]) -> Vec<&'a [&'a Token]> {
    let mut depth = 0;
    let options = list.split(|token| {
        depth += nesting_change(token);
        depth == 0 && **token == Token::Comma
    });
    options.collect()
}

/// Splits `DELIMITER ';' CSV HEADER` before each word that starts an option.
fn split_words<'a>(words: &'a [&'a Token]) -> Vec<&'a [&'a Token]> {
    words.chunk_by(|_, next| !matches!(next, Token::Word(word) if word.keyword != Keyword::AS)).collect()
}

/// Returns the STORED AS, PARTITIONED BY and OPTIONS clauses that mean the same as `options`.
fn datafusion_clauses(options: &[&[&Token]]) -> Result<Vec<Token>> {
    let (mut clauses, mut settings) = (Vec::new(), Vec::new());
    let stored_as = |format: &str| ["STORED", "AS", format].map(Token::make_keyword);
    for option in options {
        let [Token::Word(name), value @ ..] = option else {
            return plan_err!("COPY: each option is a name and a value, as in (FORMAT csv, HEADER true)");
        };
        let name = name.value.to_lowercase();
        match name.as_str() {
            "csv" if value.is_empty() => clauses.extend(stored_as("csv")),
            "format" => match constant(&name, value)?.to_lowercase().as_str() {
                format @ ("csv" | "json" | "parquet" | "arrow") => clauses.extend(stored_as(format)),
                other => return plan_err!("COPY: there is no format {other}; use csv, json, parquet or arrow"),
            },
            "partition_by" => {
                let columns = value.iter().filter(|token| nesting_change(token) == 0);
                clauses.extend([Token::make_keyword("PARTITIONED"), Token::make_keyword("BY"), Token::LParen]);
                clauses.extend(columns.map(|&token| token.clone()).chain([Token::RParen]));
            }
            _ => settings.push(setting(&name, value)?),
        }
    }
    if !settings.is_empty() {
        clauses.extend([Token::make_keyword("OPTIONS"), Token::LParen]);
        for (key, value) in settings {
            clauses.extend([Token::SingleQuotedString(key), Token::SingleQuotedString(value), Token::Comma]);
        }
        clauses.pop();
        clauses.push(Token::RParen);
    }
    Ok(clauses)
}

/// Returns the key and the value of one option as DataFusion spells them.
fn setting(name: &str, value: &[&Token]) -> Result<(String, String)> {
    let (_, key) = OPTIONS.iter().find(|(known, _)| *known == name).ok_or_else(|| {
        let known = OPTIONS.iter().unique_by(|(_, key)| key).map(|(known, _)| known).join(", ");
        plan_datafusion_err!("COPY: there is no option {name}; the options are format, partition_by, {known}")
    })?;
    let value = if name == "header" && value.is_empty() { "true".into() } else { constant(name, value)? };
    let value = match (*key, value.to_lowercase().as_str()) {
        ("has_header", "true" | "on" | "1") => "true".into(),
        ("has_header", "false" | "off" | "0") => "false".into(),
        ("has_header", _) => return plan_err!("COPY: header is true or false, and not {value}"),
        ("delimiter", "\\t") => "\t".into(),
        ("delimiter" | "quote", _) if value.len() != 1 => {
            return plan_err!("COPY: {name} is one ASCII character, and not '{value}'");
        }
        // DataFusion would read a digit as the code of a character.
        ("delimiter" | "quote", _) if value.parse::<u8>().is_ok() => value.as_bytes()[0].to_string(),
        _ => value,
    };
    Ok((format!("format.{key}"), value))
}

/// Returns the text of an option's value, which may follow `=` or `AS`.
fn constant(name: &str, value: &[&Token]) -> Result<String> {
    let value = match value {
        [first, rest @ ..] if **first == Token::Eq || is_keyword(first, Keyword::AS) => rest,
        _ => value,
    };
    match value {
        [Token::Word(word)] => Ok(word.value.clone()),
        [Token::SingleQuotedString(text) | Token::EscapedStringLiteral(text) | Token::Number(text, _)] => {
            Ok(text.clone())
        }
        _ => plan_err!("COPY: the option {name} takes one constant"),
    }
}
