//! Builds nodes of sqlparser's syntax tree, and takes them apart.

use datafusion_common::Result;
use sqlparser::ast::{
    BinaryOperator, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, ObjectName, Query, Select,
    SelectItem, SetExpr, TableAlias, TableAliasColumnDef, TableFactor, TableWithJoins, Value, ValueWithSpan,
};
use sqlparser::dialect::GenericDialect;
use sqlparser::parser::Parser;

use super::ident::{normalized, quoted};

fn parser(sql: &str) -> Result<Parser<'static>> {
    Ok(Parser::new(&GenericDialect).try_with_sql(sql)?)
}

pub fn expr(sql: &str) -> Result<Expr> {
    Ok(parser(sql)?.parse_expr()?)
}

/// Takes `expr` out of its tree, and leaves NULL in its place.
pub fn take(expr: &mut Expr) -> Expr {
    std::mem::replace(expr, Expr::value(Value::Null))
}

/// `expr` in parentheses.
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

/// `(left) op (right)`.
pub fn binary(left: Expr, op: BinaryOperator, right: Expr) -> Expr {
    Expr::BinaryOp { left: nested(left).into(), op, right: nested(right).into() }
}

/// Joins `operands` by AND or by OR, in a tree whose depth is the logarithm of their number.
pub fn balanced(mut operands: Vec<Expr>, op: &BinaryOperator) -> Expr {
    if operands.len() <= 1 {
        return operands.pop().unwrap_or(Expr::value(Value::Boolean(*op == BinaryOperator::And)));
    }
    let later = operands.split_off(operands.len() / 2);
    binary(balanced(operands, op), op.clone(), balanced(later, op))
}

/// Adds `condition` to a clause such as WHERE, which may be absent.
pub fn add_condition(clause: &mut Option<Expr>, condition: Expr) {
    *clause = Some(match clause.take() {
        Some(earlier) => binary(earlier, BinaryOperator::And, condition),
        None => condition,
    });
}

/// `"table"."column"`.
pub fn column(table: &str, column: &str) -> Expr {
    Expr::CompoundIdentifier(vec![quoted(table), quoted(column)])
}

/// The `x` of `x` or `t.x`, if `expr` is a column.
pub fn column_name(expr: &Expr) -> Option<&Ident> {
    match bare(expr) {
        Expr::Identifier(name) => Some(name),
        Expr::CompoundIdentifier(parts) => parts.last(),
        _ => None,
    }
}

/// Returns the position that `key` names if it is a whole number, as in `GROUP BY 2`.
pub fn position(key: &Expr) -> Option<usize> {
    match key {
        Expr::Value(ValueWithSpan { value: Value::Number(digits, _), .. }) => digits.parse().ok(),
        _ => None,
    }
}

/// The expression of an item of a select list, unless the item is a wildcard.
pub fn item_expr(item: &SelectItem) -> Option<&Expr> {
    match item {
        SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => Some(expr),
        _ => None,
    }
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
    name.0.last().and_then(|part| part.as_ident()).map(normalized).unwrap_or_default()
}

/// `SELECT items FROM from`.
pub fn select(items: &str, from: Option<TableWithJoins>) -> Result<Select> {
    let mut select = parser(&format!("SELECT {items}"))?.parse_select()?;
    select.from.extend(from);
    Ok(select)
}

/// A query that has `body` and no other clause.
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

/// Takes `body` out of its tree, as a query of its own.
pub fn take_body(body: &mut SetExpr) -> Result<Box<Query>> {
    Ok(query(std::mem::replace(body, SetExpr::Select(select("1", None)?.into()))))
}

/// `AS "name" ("columns", …)`.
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

/// A FROM clause of this one table.
pub fn alone(relation: TableFactor) -> Option<TableWithJoins> {
    Some(TableWithJoins { relation, joins: Vec::new() })
}

/// Replaces the table `t` by `(SELECT * FROM t) AS t`, and lets `complete` add clauses to that query.
pub fn wrap_in_query(factor: &mut TableFactor, complete: impl FnOnce(&mut Query) -> Result<()>) -> Result<()> {
    let alias = table_name(factor).map(|name| TableAlias { name, ..alias("", &[]) });
    let lateral = matches!(
        factor,
        TableFactor::Derived { lateral: true, .. } | TableFactor::Function { .. } | TableFactor::UNNEST { .. }
    );
    let mut subquery = query(SetExpr::Select(select("*", alone(factor.clone()))?.into()));
    complete(&mut subquery)?;
    *factor = derived(subquery, alias, lateral);
    Ok(())
}

/// The name by which a query refers to `factor`: its alias, or else the table's own name.
pub fn table_name(factor: &mut TableFactor) -> Option<Ident> {
    match factor {
        TableFactor::Table { name, alias: None, args: None, .. } => name.0.last()?.as_ident().cloned(),
        other => alias_of(other)?.as_ref().map(|alias| alias.name.clone()),
    }
}

/// The place for the alias of `factor`, if it is of a kind that DataFusion binds.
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

/// The tables of `from`, from left to right. A join in parentheses counts as one table if it has an alias.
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
