//! Finds the files that a statement names by path: `FROM 'a.csv'`, or `FROM read_csv('a.csv', delimiter => ';')`.
//!
//! Opening a file is asynchronous, and DataFusion's binder is not. So each path or call is replaced by a table name, and
//! the session opens the files under those names before it binds the statement.

use std::collections::HashSet;

use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion_common::{DataFusionError, Result, plan_datafusion_err, plan_err};
use itertools::Itertools;
use sqlparser::ast::{
    self, BinaryOperator, Expr, FunctionArg, FunctionArgExpr, ObjectName, TableFactor, UnaryOperator, Value, VisitorMut,
};

use super::build;
use super::ident::{normalized, quoted};
use super::visit::{Flow, flow, visit};
use crate::catalog::{Format, OptionValue};

/// Files that are to be read as a table.
pub struct FileCall {
    /// The table name that now stands for the files. It is the text of the path or call.
    pub name: String,
    /// The format that the function reads. It is `None` for a path alone.
    pub format: Option<Format>,
    /// There is at least one path.
    pub paths: Vec<String>,
    pub options: Vec<(String, OptionValue)>,
}

/// The two questions about a path that only the session can answer.
pub struct FileNames<'a> {
    /// Whether text in single quotes is a path, and not a table's name.
    pub is_path: &'a dyn Fn(&str) -> bool,
    /// Returns the alias of the table at a path, for a query that gives none.
    pub alias: &'a dyn Fn(&str) -> String,
}

/// Puts a table name in place of each call or path in `statement`, and returns what the names stand for.
pub fn take_file_calls(statement: &mut Statement, names: FileNames) -> Result<Vec<FileCall>> {
    let mut finder = Finder { names, ctes: HashSet::new(), calls: Vec::new() };
    if let Statement::CopyTo(copy) = statement {
        if copy.stored_as.is_none() && Format::of(copy.target.as_ref()) == Some(Format::Workbook) {
            return plan_err!("COPY cannot write a workbook; write CSV, which spreadsheets open");
        }
        if let CopyToSource::Relation(name) = &mut copy.source {
            finder.take_path(name);
        }
    }
    visit(statement, &mut finder)?;
    Ok(finder.calls)
}

struct Finder<'a> {
    names: FileNames<'a>,
    ctes: HashSet<String>,
    calls: Vec<FileCall>,
}

impl Finder<'_> {
    /// Replaces `name` if it is a path, and says whether it was.
    fn take_path(&mut self, name: &mut ObjectName) -> bool {
        let Some(path) = name.0.iter().exactly_one().ok().and_then(|part| part.as_ident()) else { return false };
        let is_path =
            path.quote_style == Some('\'') && !self.ctes.contains(&path.value) && (self.names.is_path)(&path.value);
        if is_path {
            let call =
                FileCall { name: path.to_string(), format: None, paths: vec![path.value.clone()], options: Vec::new() };
            self.replace(call, name);
        }
        is_path
    }

    fn replace(&mut self, call: FileCall, name: &mut ObjectName) {
        *name = vec![quoted(&call.name)].into();
        self.calls.push(call);
    }

    fn take_factor(&mut self, factor: &mut TableFactor) -> Result<()> {
        let TableFactor::Table { name, alias, args, with_ordinality: false, .. } = factor else { return Ok(()) };
        let function = build::simple_name(name);
        if let Some(format) = Format::read_by(&function)
            && let Some(given) = args.take()
        {
            self.replace(parse_call(&function, format, &given.args)?, name);
        } else if args.is_some() || !self.take_path(name) {
            return Ok(());
        }
        if let Some(call) = self.calls.last() {
            alias.get_or_insert_with(|| build::alias(&(self.names.alias)(&call.paths[0]), &[]));
        }
        Ok(())
    }
}

impl VisitorMut for Finder<'_> {
    type Break = Box<DataFusionError>;

    fn pre_visit_query(&mut self, query: &mut ast::Query) -> Flow {
        self.ctes.extend(query.with.iter().flat_map(|with| &with.cte_tables).map(|cte| normalized(&cte.alias.name)));
        Flow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> Flow {
        flow(self.take_factor(factor))
    }
}

fn parse_call(function: &str, format: Format, arguments: &[FunctionArg]) -> Result<FileCall> {
    let paths = match arguments.first() {
        Some(FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::Array(list)))) => {
            list.elem.iter().map(constant).collect()
        }
        Some(FunctionArg::Unnamed(FunctionArgExpr::Expr(path))) => constant(path).map(|path| vec![path]),
        _ => None,
    };
    let Some(paths) = paths.filter(|paths| !paths.is_empty()) else {
        return plan_err!("{function} takes first a path in single quotes, or a list of them");
    };
    let option = |argument: &FunctionArg| {
        option(argument).ok_or_else(|| plan_datafusion_err!("{function}: write {argument} as name => constant"))
    };
    let options: Vec<_> = arguments[1..].iter().map(option).try_collect()?;
    Ok(FileCall { name: format!("{function}({})", arguments.iter().join(", ")), format: Some(format), paths, options })
}

/// Parses `name => value` or `name = value`.
fn option(argument: &FunctionArg) -> Option<(String, OptionValue)> {
    let (name, value) = match argument {
        FunctionArg::Named { name, arg: FunctionArgExpr::Expr(value), .. } => (name.value.clone(), value),
        FunctionArg::ExprNamed { name, arg: FunctionArgExpr::Expr(value), .. } => (name.to_string(), value),
        FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::BinaryOp { left, op: BinaryOperator::Eq, right })) => {
            (left.to_string(), right.as_ref())
        }
        _ => return None,
    };
    let value = match value {
        Expr::Array(list) => OptionValue::List(list.elem.iter().map(constant).collect::<Option<_>>()?),
        Expr::Dictionary(fields) => {
            let entries = fields.iter().map(|field| Some((field.key.value.clone(), constant(&field.value)?)));
            OptionValue::Map(entries.collect::<Option<_>>()?)
        }
        _ => OptionValue::Constant(constant(value)?),
    };
    Some((name.to_lowercase(), value))
}

/// Returns the text of a literal.
fn constant(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Value(value) if matches!(value.value, Value::Number(..) | Value::Boolean(_)) => Some(value.to_string()),
        Expr::Value(value) => value.value.clone().into_string(),
        Expr::UnaryOp { op: UnaryOperator::Minus, expr } => constant(expr).map(|number| format!("-{number}")),
        _ => None,
    }
}
