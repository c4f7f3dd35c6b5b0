//! The files that a statement names by path: `FROM 'a.csv'`, or `FROM read_csv('a.csv', delimiter => ';')`.

use std::collections::HashSet;

use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion_common::{DataFusionError, Result, plan_datafusion_err, plan_err};
use itertools::Itertools;
use sqlparser::ast::{
    self, BinaryOperator, Expr, FunctionArg, FunctionArgExpr, ObjectName, TableFactor, UnaryOperator, Value, VisitorMut,
};

use super::build;
use super::scope::{bound, quoted};
use super::visit::{Flow, flow, visit};

const FUNCTIONS: [&str; 3] = ["read_csv", "read_json", "read_parquet"];

/// Files that are to be read as a table.
pub struct FileCall {
    /// The name that now stands for it in the statement, which is how it was written.
    pub name: String,
    /// None for a path alone.
    pub function: Option<String>,
    /// At least one.
    pub paths: Vec<String>,
    pub options: Vec<(String, String)>,
}

/// What the catalog knows of names.
pub struct FileNames<'a> {
    /// Whether text in single quotes is a path, and not a table's name.
    pub is_path: &'a dyn Fn(&str) -> bool,
    /// What a query calls the table at a path.
    pub alias: &'a dyn Fn(&str) -> String,
}

/// Puts a name in place of each call or path in `statement`.
pub fn take_file_calls(statement: &mut Statement, names: FileNames) -> Result<Vec<FileCall>> {
    let mut finder = Finder { names, ctes: HashSet::new(), calls: Vec::new() };
    if let Statement::CopyTo(copy) = statement
        && let CopyToSource::Relation(name) = &mut copy.source
    {
        finder.take_path(name);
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
    /// Says whether `name` was a path.
    fn take_path(&mut self, name: &mut ObjectName) -> bool {
        let Some(path) = name.0.iter().exactly_one().ok().and_then(|part| part.as_ident()) else { return false };
        let is_path =
            path.quote_style == Some('\'') && !self.ctes.contains(&path.value) && (self.names.is_path)(&path.value);
        if is_path {
            let call = FileCall {
                name: path.to_string(),
                function: None,
                paths: vec![path.value.clone()],
                options: Vec::new(),
            };
            self.put(call, name);
        }
        is_path
    }

    fn put(&mut self, call: FileCall, name: &mut ObjectName) {
        *name = vec![quoted(&call.name)].into();
        self.calls.push(call);
    }

    fn take_factor(&mut self, factor: &mut TableFactor) -> Result<()> {
        let TableFactor::Table { name, alias, args, with_ordinality: false, .. } = factor else { return Ok(()) };
        let function = build::simple_name(name);
        if let Some(given) = args.take_if(|_| FUNCTIONS.contains(&function.as_str())) {
            self.put(call(function, &given.args)?, name);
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

    fn pre_visit_statement(&mut self, statement: &mut ast::Statement) -> Flow {
        if let ast::Statement::ExplainTable { table_name, .. } = statement {
            self.take_path(table_name);
        }
        Flow::Continue(())
    }

    fn pre_visit_query(&mut self, query: &mut ast::Query) -> Flow {
        self.ctes.extend(query.with.iter().flat_map(|with| &with.cte_tables).map(|cte| bound(&cte.alias.name)));
        Flow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> Flow {
        flow(self.take_factor(factor))
    }
}

fn call(function: String, arguments: &[FunctionArg]) -> Result<FileCall> {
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
    if let Some(name) = options.iter().map(|(name, _)| name).duplicates().next() {
        return plan_err!("{function}: {name} is given twice");
    }
    Ok(FileCall {
        name: format!("{function}({})", arguments.iter().join(", ")),
        function: Some(function),
        paths,
        options,
    })
}

/// `name => value`, or `name = value`.
fn option(argument: &FunctionArg) -> Option<(String, String)> {
    let (name, value) = match argument {
        FunctionArg::Named { name, arg: FunctionArgExpr::Expr(value), .. } => (name.value.clone(), value),
        FunctionArg::ExprNamed { name, arg: FunctionArgExpr::Expr(value), .. } => (name.to_string(), value),
        FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::BinaryOp { left, op: BinaryOperator::Eq, right })) => {
            (left.to_string(), right.as_ref())
        }
        _ => return None,
    };
    Some((name.to_lowercase(), constant(value)?))
}

fn constant(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Value(value) if matches!(value.value, Value::Number(..) | Value::Boolean(_)) => Some(value.to_string()),
        Expr::Value(value) => value.value.clone().into_string(),
        Expr::UnaryOp { op: UnaryOperator::Minus, expr } => constant(expr).map(|number| format!("-{number}")),
        _ => None,
    }
}
