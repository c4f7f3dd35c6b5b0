//! Builds plan nodes and names their columns.
//!
//! Unlike `LogicalPlanBuilder`, these functions use their expressions exactly as given, without resolving names again.

use std::sync::Arc;

use datafusion::functions_aggregate::expr_fn::{first_value, max, min};
use datafusion::logical_expr::{Expr, ExprSchemable, Filter, Join, JoinType, Limit, LogicalPlan, Projection};
use datafusion_common::{Column, DFSchema, JoinConstraint, NullEquality, Result, ScalarValue, TableReference};

/// Returns the aggregate that gives the greatest or else the least of `value`, in the order of `<`.
pub fn extreme(value: &Expr, is_greatest: bool, schema: &DFSchema) -> Result<Expr> {
    Ok(match value.get_type(schema)? {
        // MIN and MAX lack some types, and differ from `<` on a NaN whose sign bit is set.
        own if own.is_floating() || !(own.is_primitive() || own.is_string()) => {
            first_value(value.clone(), vec![value.clone().sort(!is_greatest, false)])
        }
        _ if is_greatest => max(value.clone()),
        _ => min(value.clone()),
    })
}

/// Returns the rows of `input` that pass all `conditions`. With no conditions, that is `input` itself.
pub fn filter(input: LogicalPlan, conditions: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    match conditions.into_iter().reduce(Expr::and) {
        Some(predicate) => Filter::try_new(predicate, Arc::new(input)).map(LogicalPlan::Filter),
        None => Ok(input),
    }
}

pub fn project(input: LogicalPlan, exprs: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    Projection::try_new(exprs.into_iter().collect(), Arc::new(input)).map(LogicalPlan::Projection)
}

/// Joins two plans on the condition `on`, from which DataFusion's optimizer later extracts the equal keys.
pub fn join(left: LogicalPlan, right: LogicalPlan, join_type: JoinType, on: Option<Expr>) -> Result<LogicalPlan> {
    let (constraint, nulls) = (JoinConstraint::On, NullEquality::NullEqualsNothing);
    Join::try_new(Arc::new(left), Arc::new(right), Vec::new(), on, join_type, constraint, nulls, false)
        .map(LogicalPlan::Join)
}

/// Returns the rows of `input` as a plan that a block above reads as one table, whatever joins it holds. It is a LIMIT
/// without a bound, which is removed when planning is over.
pub fn fence(input: LogicalPlan) -> LogicalPlan {
    LogicalPlan::Limit(Limit { skip: None, fetch: None, input: Arc::new(input) })
}

/// Returns the column `table.name`. Neither name is parsed, so both may have dots or capitals.
pub fn qualified(table: &str, name: &str) -> Column {
    Column::new(Some(TableReference::bare(table)), name)
}

/// Returns each column of `schema` as an expression.
pub fn columns_of(schema: &DFSchema) -> Vec<Expr> {
    schema.columns().into_iter().map(Expr::Column).collect()
}

/// Gives `expr` the name of `column`.
pub fn named(expr: Expr, column: Column) -> Expr {
    if expr.try_as_col() == Some(&column) { expr } else { expr.alias_qualified(column.relation, column.name) }
}

/// Gives each of `exprs` the name of the column at the same position in `schema`.
pub fn named_as(exprs: impl IntoIterator<Item = Expr>, schema: &DFSchema) -> Vec<Expr> {
    exprs.into_iter().zip(schema.columns()).map(|(expr, column)| named(expr, column)).collect()
}

/// Returns a name for each of `exprs`, as the user would write it. Equal names are told apart by primes: `x`, `x'`.
pub fn distinct_names<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    for expr in exprs {
        let mut name = expr.try_as_col().map_or_else(|| expr.schema_name().to_string(), |column| column.name.clone());
        // DataFusion names the computed key of a join in the same way, and fails if the other side has that name.
        if !matches!(expr, Expr::Column(_) | Expr::AggregateFunction(_) | Expr::Literal(..)) {
            name = format!("({name})");
        }
        while names.contains(&name) {
            name.push('\'');
        }
        names.push(name);
    }
    names
}

/// Returns a NULL of the type that `expr` has.
pub fn null_like(expr: &Expr, schema: &DFSchema) -> Result<Expr> {
    Ok(Expr::Literal(ScalarValue::try_from(&expr.get_type(schema)?)?, None))
}

/// Returns the index of `item` in `items`, appending it first if it is not there.
pub fn index_or_push<T: PartialEq + Clone>(items: &mut Vec<T>, item: &T) -> usize {
    items.iter().position(|other| other == item).unwrap_or_else(|| {
        items.push(item.clone());
        items.len() - 1
    })
}
