//! Makes pieces of sqlparser's tree, and takes them apart.

use datafusion_common::Result;
use sqlparser::ast::{
    Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, ObjectName, Query, Select, SetExpr, TableAlias,
    TableAliasColumnDef, TableFactor, TableWithJoins, Value,
};
use sqlparser::dialect::GenericDialect;
use sqlparser::parser::Parser;

use super::scope::{bound, quoted};

fn parser(sql: &str) -> Result<Parser<'static>> {
    Ok(Parser::new(&GenericDialect).try_with_sql(sql)?)
}

pub fn expr(sql: &str) -> Result<Expr> {
    Ok(parser(sql)?.parse_expr()?)
}

pub fn take(expr: &mut Expr) -> Expr {
    std::mem::replace(expr, Expr::value(Value::Null))
}

pub fn nested(expr: Expr) -> Expr {
    Expr::Nested(Box::new(expr))
}

/// `expr` without the parentheses around it.
pub fn bare(mut expr: &Expr) -> &Expr {
    while let Expr::Nested(inner) = expr {
        expr = inner;
    }
    expr
}

pub fn call(name: &str, given: impl IntoIterator<Item = Expr>) -> Result<Expr> {
    let mut call = expr(&format!("{name}()"))?;
    if let Expr::Function(Function { args: FunctionArguments::List(list), .. }) = &mut call {
        list.args.extend(given.into_iter().map(|argument| FunctionArg::Unnamed(FunctionArgExpr::Expr(argument))));
    }
    Ok(call)
}

pub fn arguments(function: &mut Function) -> &mut [FunctionArg] {
    if let FunctionArguments::List(list) = &mut function.args { &mut list.args } else { &mut [] }
}

/// The last part of a name, as DataFusion will read it.
pub fn simple_name(name: &ObjectName) -> String {
    name.0.last().and_then(|part| part.as_ident()).map(bound).unwrap_or_default()
}

/// `SELECT items FROM from`.
pub fn select(items: &str, from: Option<TableWithJoins>) -> Result<Select> {
    Ok(Select { from: from.into_iter().collect(), ..parser(&format!("SELECT {items}"))?.parse_select()? })
}

pub fn query(body: SetExpr) -> Box<Query> {
    Box::new(Query {
        with: None,
        body: Box::new(body),
        order_by: None,
        limit_clause: None,
        fetch: None,
        locks: Vec::new(),
        for_clause: None,
        settings: None,
        format_clause: None,
        pipe_operators: Vec::new(),
    })
}

/// Takes `body` out, as a query of its own.
pub fn take_body(body: &mut SetExpr) -> Result<Box<Query>> {
    Ok(query(std::mem::replace(body, SetExpr::Select(select("1", None)?.into()))))
}

pub fn alias(name: &str, columns: &[&str]) -> TableAlias {
    let columns = columns.iter().map(|name| TableAliasColumnDef { name: quoted(name), data_type: None }).collect();
    TableAlias { explicit: true, name: quoted(name), columns, at: None }
}

pub fn derived(subquery: Box<Query>, alias: Option<TableAlias>, lateral: bool) -> TableFactor {
    TableFactor::Derived { lateral, subquery, alias, sample: None }
}

pub fn derived_select(select: Select, alias: Option<TableAlias>, lateral: bool) -> TableFactor {
    derived(query(SetExpr::Select(select.into())), alias, lateral)
}

pub fn alone(relation: TableFactor) -> Option<TableWithJoins> {
    Some(TableWithJoins { relation, joins: Vec::new() })
}

/// Where the alias of `factor` goes, if it is of a kind that DataFusion binds.
pub fn alias_of(factor: &mut TableFactor) -> Option<&mut Option<TableAlias>> {
    match factor {
        TableFactor::Table { alias, .. }
        | TableFactor::Derived { alias, .. }
        | TableFactor::Function { alias, .. }
        | TableFactor::UNNEST { alias, .. }
        | TableFactor::NestedJoin { alias, .. } => Some(alias),
        _ => None,
    }
}

/// The tables of `from`, from left to right. A join in parentheses is one only if it has a name.
#[recursive::recursive]
pub fn factors(from: &mut TableWithJoins) -> Vec<&mut TableFactor> {
    let mut found = Vec::new();
    for factor in std::iter::once(&mut from.relation).chain(from.joins.iter_mut().map(|join| &mut join.relation)) {
        match factor {
            TableFactor::NestedJoin { table_with_joins, alias: None } => found.extend(factors(table_with_joins)),
            other => found.push(other),
        }
    }
    found
}
