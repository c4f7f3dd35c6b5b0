//! Gives a DataFusion error a kind, a location, and a message that speaks of the statement and not of the plan.

use arrow::error::ArrowError;
use datafusion_common::{Column, DataFusionError, SchemaError};
use itertools::Itertools;
use sqlparser::parser::ParserError;

use super::debug_text::{as_keywords, in_sql_terms};
use super::suggest::{is_close, suggestion};
use super::{Error, ErrorKind, Location};

/// In a message about a function's arguments, the list of its signatures starts with this.
pub const SIGNATURES_HEADING: &str = "\n  Candidate functions:";

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        DataFusionError::from(error).into()
    }
}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        let first = error.iter().next().unwrap_or(&error);
        if let Some(ours) = Self::within(first) {
            return ours.clone();
        }
        let mut converted = convert(first.find_root());
        if converted.location.is_none()
            && let Some(span) = first.diagnostic().and_then(|diagnostic| diagnostic.span)
            && span.start.line > 0
        {
            converted.location = Some(Location { line: span.start.line as usize, column: span.start.column as usize });
        }
        converted
    }
}

fn convert(root: &DataFusionError) -> Error {
    let (kind, message) = match root {
        DataFusionError::SQL(cause, _) => return syntax_error(cause),
        DataFusionError::SchemaError(cause, _) => return schema_error(cause),
        DataFusionError::Plan(message) | DataFusionError::Configuration(message) => {
            (ErrorKind::Invalid, planning_message(message))
        }
        DataFusionError::NotImplemented(message) => {
            (ErrorKind::Invalid, format!("not supported: {}", unsupported_feature(message)))
        }
        DataFusionError::ResourcesExhausted(message) => (ErrorKind::Limit, message.clone()),
        DataFusionError::Execution(message) => (ErrorKind::Execution, message.clone()),
        DataFusionError::ArrowError(cause, _) => arrow_error(cause),
        DataFusionError::ParquetError(_) | DataFusionError::ObjectStore(_) | DataFusionError::IoError(_) => {
            (ErrorKind::File, root.strip_backtrace())
        }
        DataFusionError::Internal(message) => internal_error(message),
        DataFusionError::ExecutionJoin(_) => (ErrorKind::Internal, root.strip_backtrace()),
        DataFusionError::External(cause) => (ErrorKind::Execution, cause.to_string()),
        _ => (ErrorKind::Execution, root.strip_backtrace()),
    };
    Error::new(kind, without_internals(message))
}

/// sqlparser gives the location only as the end of its message: "… at Line: 1, Column: 8".
fn syntax_error(error: &ParserError) -> Error {
    let (ParserError::ParserError(text) | ParserError::TokenizerError(text)) = error else {
        return Error::new(ErrorKind::Syntax, error.to_string());
    };
    let (mut message, mut location) = (text.as_str(), None);
    if let Some((start, position)) = text.rsplit_once(" at Line: ")
        && let Some((line, column)) = position.split_once(", Column: ")
        && let (Ok(line @ 1..), Ok(column)) = (line.parse(), column.parse())
    {
        (message, location) = (start, Some(Location { line, column }));
    }
    Error { location, ..Error::verbatim(ErrorKind::Syntax, format!("syntax error: {message}")) }
}

fn schema_error(error: &SchemaError) -> Error {
    let SchemaError::FieldNotFound { field, valid_fields } = error else {
        return Error::new(ErrorKind::Invalid, error.to_string());
    };
    // The known columns are shown with their tables only if the unknown one was written with a table.
    let shown = |column: &Column| match field.relation {
        Some(_) => in_sql_terms(&column.flat_name()),
        None => in_sql_terms(&column.name),
    };
    let name = field.flat_name();
    let hint = suggestion(&name, valid_fields.iter().map(shown).collect(), "columns");
    Error::verbatim(ErrorKind::Invalid, format!("there is no column {name}{hint}"))
}

fn arrow_error(error: &ArrowError) -> (ErrorKind, String) {
    match error {
        ArrowError::ArithmeticOverflow(operation) => {
            let operation = operation.trim_start_matches("Overflow happened on: ");
            (ErrorKind::Overflow, format!("overflow: {operation} does not fit its type"))
        }
        ArrowError::ParquetError(_) | ArrowError::IoError(..) => (ErrorKind::File, error.to_string()),
        // The prefixes of these, such as "Parser error: ", would mislead or say nothing.
        ArrowError::ParseError(message)
        | ArrowError::ComputeError(message)
        | ArrowError::InvalidArgumentError(message) => (ErrorKind::Execution, message.clone()),
        _ => (ErrorKind::Execution, error.to_string()),
    }
}

/// DataFusion calls some mistakes in a statement internal errors.
fn internal_error(message: &str) -> (ErrorKind, String) {
    if message.starts_with("Uncomparable values") {
        (ErrorKind::Invalid, "not supported: comparing values of this nested type in that place".into())
    } else if message.starts_with("Failed to coerce types") {
        (ErrorKind::Invalid, message.into())
    } else {
        (ErrorKind::Internal, format!("internal error: {message}"))
    }
}

fn planning_message(message: &str) -> String {
    unknown_function(message)
        .or_else(|| wrong_arguments(message))
        .or_else(|| ungrouped_column(message))
        .unwrap_or_else(|| message.replace('\t', "  "))
}

/// DataFusion always suggests the nearest function, however far it is.
fn unknown_function(message: &str) -> Option<String> {
    let (name, nearest) = message.strip_prefix("Invalid function '")?.split_once("'.\nDid you mean '")?;
    let nearest = nearest.trim_end_matches(['\'', '?']);
    let hint = if is_close(name, nearest) { format!("; did you mean {nearest}?") } else { String::new() };
    Some(format!("there is no function {name}{hint}"))
}

/// Shortens the message for a call whose arguments fit no signature. DataFusion's message has three parts: a reason,
/// the call with the types of its arguments, and the signatures.
fn wrong_arguments(message: &str) -> Option<String> {
    const NO_MATCH: &str = "No function matches the given name and argument types";
    const MAX_SIGNATURES: usize = 8;
    let (reason, rest) = message.split_once(&format!("{NO_MATCH} '"))?;
    let (call, signatures) = rest.split_once("'. You might need")?;
    let summary = format!("{NO_MATCH} {}", in_sql_terms(call));

    // A function that checks its own arguments has no signatures to list, but gives a reason.
    if let Some((_, own_reason)) = reason.split_once("coercion failed with: ") {
        return Some(match own_reason.strip_prefix("Error during planning: ") {
            Some(own_reason) => format!("{summary}: {}", own_reason.trim_end_matches(['.', ' '])),
            None => summary,
        });
    }
    let signatures = signatures.lines().skip(2).map(signature_in_sql_terms).unique().take(MAX_SIGNATURES);
    Some(format!("{summary}{SIGNATURES_HEADING}\n  {}", signatures.format("\n  ")))
}

/// A signature also names families of types, such as `String` and `Numeric(1)`.
fn signature_in_sql_terms(signature: &str) -> String {
    const FAMILIES: [(&str, &str); 10] = [
        ("String", "VARCHAR"),
        ("Numeric(1)", "NUMERIC"),
        ("Comparable(2)", "any, any"),
        ("Duration", "INTERVAL"),
        ("Interval", "INTERVAL"),
        ("Decimal", "DECIMAL"),
        ("Integer", "INTEGER"),
        ("Timestamp", "TIMESTAMP"),
        ("Time", "TIME"),
        ("Date", "DATE"),
    ];
    FAMILIES
        .iter()
        .fold(in_sql_terms(&signature.trim().replace('/', " or ")), |text, (family, sql)| text.replace(family, sql))
}

fn ungrouped_column(message: &str) -> Option<String> {
    let (_, rest) = message.split_once("While expanding wildcard, column \"")?;
    let (column, _) = rest.split_once("\" must appear in the GROUP BY clause")?;
    Some(format!("the column {column} must appear in the GROUP BY clause or be used in an aggregate function"))
}

/// Names the feature in a "not implemented" message, which often has a dump of a syntax tree or an expression.
fn unsupported_feature(message: &str) -> String {
    const DUMP_PREFIXES: [&str; 4] = [
        "Unsupported ast node in sqltorel: ",
        "Unsupported ast node ",
        "Unsupported logical plan: ",
        "Unsupported binary operator: ",
    ];
    let variant = |dump: &str| dump.split(|c: char| !c.is_alphanumeric()).next().unwrap_or_default().to_string();

    if let Some((_, dump)) = message.split_once("Physical plan does not support logical expression ") {
        let expression = match variant(dump).as_str() {
            "AggregateFunction" => "an aggregate",
            "WindowFunction" => "a window function",
            "Exists" | "InSubquery" | "ScalarSubquery" | "SetComparison" => "a subquery",
            "OuterReferenceColumn" => "a column of an outer query",
            "Unnest" => "unnest",
            "GroupingSet" => "a grouping set",
            _ => "one of its expressions",
        };
        return format!("{expression} in that place of the statement");
    }
    if let Some((_, call)) = message.split_once("`retract_batch` is not implemented: ") {
        let function = call.split('(').next().unwrap_or_default();
        return format!("{function} over a window frame that does not start at UNBOUNDED PRECEDING");
    }
    if let Some(dump) = DUMP_PREFIXES.iter().find_map(|prefix| message.strip_prefix(prefix))
        && dump.starts_with(char::is_uppercase)
    {
        return as_keywords(variant(dump).trim_start_matches("PG"));
    }
    message.strip_prefix("Unsupported ").unwrap_or(message).into()
}

/// Removes DataFusion's request for a bug report, and any dump of a plan.
fn without_internals(mut message: String) -> String {
    const REQUEST_START: &str = "\nThis issue was likely caused by a bug";
    const REQUEST_END: &str = "datafusion/issues";
    while let Some(start) = message.find(REQUEST_START) {
        let end = message[start..].find(REQUEST_END).map_or(message.len(), |end| start + end + REQUEST_END.len());
        message.replace_range(start..end, "");
    }

    if message.starts_with("Plan: [") && message.contains(" does not satisfy ") {
        return "not supported: the plan of this statement lacks an order or a partitioning that it needs".into();
    }
    // A plan is printed with one operator on each line, as in "Projection: t.x" or "SortExec: expr=[x@0]".
    let is_operator = |line: &str| {
        let name = line.trim_start().split_once(": ").map_or("", |(name, _)| name);
        ["Projection", "Filter", "Aggregate", "TableScan", "SubqueryAlias"].contains(&name) || name.ends_with("Exec")
    };
    let mut lines = message.split('\n');
    let first = lines.next();
    first.into_iter().chain(lines.take_while(|line| !is_operator(line))).join("\n")
}
