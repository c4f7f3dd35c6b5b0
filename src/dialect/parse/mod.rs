//! Turns the text of a statement into a syntax tree.
//!
//! | Module | Job |
//! |---|---|
//! | `script` | splits a script into statements |
//! | `limits` | bounds the size and the depth of a statement |
//! | `tokens` | looks at tokens and edits them |
//! | `shorthands`, `sample` | rewrite the forms that sqlparser has no grammar for |
//! | `grammar` | adds operators to sqlparser's generic dialect |
//! | `diagnose` | finds the token that a syntax error is about |

mod diagnose;
mod grammar;
mod limits;
mod sample;
mod script;
mod shorthands;
mod tokens;

use std::collections::VecDeque;

use datafusion::sql::parser::{DFParser, DFParserBuilder, Statement};
use datafusion_common::{DataFusionError, config, plan_datafusion_err};
use grammar::Grammar;
pub use grammar::POWER;
pub use sample::SAMPLE_MARKER;
pub use script::split_script;
pub use shorthands::BY_NAME_MARKER;
use sqlparser::dialect::{Dialect, dialect_from_str};
use sqlparser::parser::ParserError;
use sqlparser::tokenizer::{TokenWithSpan, Tokenizer};

use crate::error::{Error, ErrorKind, Result};

/// Parses the one statement in `sql`. Returns `None` if the text has only comments.
pub fn parse(sql: &str, setting: config::Dialect) -> Result<Option<Statement>> {
    limits::check_length(sql)?;
    let dialect: Box<dyn Dialect> = match setting {
        config::Dialect::Generic => Box::new(Grammar::default()),
        other => dialect_from_str(other).ok_or_else(|| plan_datafusion_err!("there is no dialect {other}"))?,
    };

    let tokens = Tokenizer::new(dialect.as_ref(), sql).tokenize_with_location();
    let mut tokens = tokens.map_err(|error| DataFusionError::from(ParserError::from(error)))?;
    limits::check_depth(&tokens)?;
    crate::compat::syntax::rewrite_copy_options(&mut tokens)?;
    let tokens = shorthands::rewrite(tokens)?;

    let mut parser = parser(tokens, dialect.as_ref())?;
    match parser.parse_statements() {
        Ok(statements) => only_statement(statements),
        Err(DataFusionError::SQL(error, _)) if *error == ParserError::RecursionLimitExceeded => {
            Err(limits::too_nested().into())
        }
        Err(error) => Err(diagnose::locate(error.into(), &parser.parser.into_tokens(), dialect.as_ref())),
    }
}

fn parser(tokens: Vec<TokenWithSpan>, dialect: &dyn Dialect) -> datafusion_common::Result<DFParser<'_>> {
    DFParserBuilder::new(tokens).with_dialect(dialect).with_recursion_limit(limits::PARSER_RECURSION).build()
}

fn only_statement(mut statements: VecDeque<Statement>) -> Result<Option<Statement>> {
    if statements.len() > 1 {
        let message = format!("expected one statement, but there are {}", statements.len());
        return Err(Error::new(ErrorKind::Invalid, message));
    }
    Ok(statements.pop_front())
}
