//! Rewrites a FULL JOIN that has correlated subqueries in its ON.
//!
//! An inner or a left join can treat its right side as a subquery of its left side. A FULL JOIN cannot, because it
//! keeps the unmatched rows of both sides.

use std::sync::Arc;

use datafusion::logical_expr::{Expr, ExprSchemable, JoinType, LogicalPlan, Union, lit};
use datafusion_common::{Result, ScalarValue, not_impl_err};

use super::hoist::hoist_subqueries;
use super::joins::{lateral, semi_join};
use crate::logical::{as_call, columns_of, contains, is_repeatable, join, named_as, project};

/// Returns whether `expr` has a subquery that depends on the current row.
pub fn has_correlated_call(expr: &Expr) -> bool {
    contains(expr, &|part| as_call(part).is_some_and(|call| !call.arguments.is_empty()))
}

/// Returns `left FULL JOIN right ON conditions`, with no correlated subquery left in the ON of a FULL JOIN.
pub fn full_join(left: LogicalPlan, right: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
    let columns = [columns_of(left.schema()), columns_of(right.schema())].concat();
    // A subquery that reads only one side is computed on that side, before the join.
    let (left, conditions) = hoist_subqueries("left subqueries", left, conditions)?;
    let (right, conditions) = hoist_subqueries("right subqueries", right, conditions)?;
    let joined = if conditions.iter().any(has_correlated_call) {
        as_union(left, right, conditions)?
    } else {
        join(left, right, JoinType::Full, conditions.into_iter().reduce(Expr::and))?
    };
    project(joined, columns)
}

/// Returns the FULL JOIN as the UNION ALL of the LEFT JOIN and the rows of `right` that match nothing. Both sides are
/// read twice, so they must give the same rows each time.
fn as_union(left: LogicalPlan, right: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
    let is_deterministic =
        |part: &Expr| !part.is_volatile_node() && as_call(part).is_none_or(|call| is_repeatable(&call.subquery.plan));
    if !is_repeatable(&left)
        || !is_repeatable(&right)
        || conditions.iter().any(|test| contains(test, &|part| !is_deterministic(part)))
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
