//! A FULL JOIN with subqueries in its ON. Neither side can be the outer query of the other.

use std::sync::Arc;

use datafusion::logical_expr::{Expr, ExprSchemable, JoinType, LogicalPlan, Union, lit};
use datafusion_common::{Result, ScalarValue, not_impl_err};

use super::hoist::compute_on;
use super::joins::{lateral, semi_join};
use crate::logical::as_call;
use crate::logical::{columns_of, contains, is_repeatable, join, named_as, project};

/// Whether `expr` has a subquery that must be run for each row.
pub fn has_dependent_call(expr: &Expr) -> bool {
    contains(expr, &|part| as_call(part).is_some_and(|call| !call.arguments.is_empty()))
}

pub fn full_join(left: LogicalPlan, right: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
    let columns = [columns_of(left.schema()), columns_of(right.schema())].concat();
    let (left, conditions) = compute_on("left subqueries", left, conditions)?;
    let (right, conditions) = compute_on("right subqueries", right, conditions)?;
    let joined = if conditions.iter().any(has_dependent_call) {
        in_two_parts(left, right, conditions)?
    } else {
        join(left, right, JoinType::Full, conditions.into_iter().reduce(Expr::and))?
    };
    project(joined, columns)
}

/// The LEFT JOIN, and then the rows of `right` that match nothing.
fn in_two_parts(left: LogicalPlan, right: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
    let is_steady =
        |part: &Expr| !part.is_volatile_node() && as_call(part).is_none_or(|call| is_repeatable(&call.subquery.plan));
    if !is_repeatable(&left)
        || !is_repeatable(&right)
        || conditions.iter().any(|test| contains(test, &|part| !is_steady(part)))
    {
        return not_impl_err!(
            "a subquery that reads both sides of a FULL JOIN, together with LIMIT, a window or a volatile function"
        );
    }
    let nulls = columns_of(left.schema())
        .into_iter()
        .map(|column| Ok(lit(ScalarValue::try_new_null(&column.get_type(left.schema())?)?)));
    let padded = [nulls.collect::<Result<Vec<_>>>()?, columns_of(right.schema())].concat();
    let matched = lateral(left.clone(), right.clone(), conditions.clone(), JoinType::Left, false)?;
    let schema = Arc::clone(matched.schema());
    let by_position = |plan, columns: Vec<Expr>| {
        project(plan, columns.into_iter().enumerate().map(|(at, column)| column.alias(at.to_string()))).map(Arc::new)
    };
    let parts = vec![
        by_position(matched, columns_of(&schema))?,
        by_position(semi_join(right, left, conditions, true, false)?, padded)?,
    ];
    let union = LogicalPlan::Union(Union::try_new(parts)?);
    let columns = named_as(columns_of(union.schema()), &schema);
    project(union, columns)
}
