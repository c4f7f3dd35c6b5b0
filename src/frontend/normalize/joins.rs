//! Rewrites semi joins, anti joins, lateral joins and set operations as calls of subqueries.

use std::sync::Arc;

use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Distinct, EmptyRelation, Expr, ExprFunctionExt, Join, JoinType, LogicalPlan, LogicalPlanBuilder, Operator,
    binary_expr,
};
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{Column, DFSchema, NullEquality, Result, plan_err};

use super::full_join::{full_join, has_correlated_call};
use super::outer_columns::outer_columns;
use crate::logical::{
    Kind, as_call, call, columns_of, filter, has_call, inline, join, named, named_as, parameter, project, qualified,
    replace_columns,
};

/// Returns all the conditions of `join`: its equal keys, and its filter.
pub fn join_conditions(join: &Join) -> Vec<Expr> {
    let op =
        if join.null_equality == NullEquality::NullEqualsNull { Operator::IsNotDistinctFrom } else { Operator::Eq };
    join.on
        .iter()
        .map(|(left, right)| binary_expr(left.clone(), op, right.clone()))
        .chain(join.filter.clone())
        .collect()
}

/// Rewrites `join` if it is a semi, anti or lateral join, or has a subquery in its ON. `optimized` says whether
/// DataFusion's optimizer has already run on the plan.
pub fn normalize_join(join: Join, optimized: bool) -> Result<Transformed<LogicalPlan>> {
    let (left, right) = (join.left.as_ref().clone(), join.right.as_ref().clone());
    let conditions = join_conditions(&join);
    let reads_left =
        is_lateral(&right) && outer_columns(&right)?.iter().any(|column| left.schema().columns().contains(column));
    let has_subquery = conditions.iter().any(has_call);

    let plan = match join.join_type {
        _ if join.null_aware => return Ok(Transformed::no(LogicalPlan::Join(join))),
        JoinType::Right | JoinType::Full | JoinType::RightSemi | JoinType::RightAnti if reads_left => {
            return plan_err!("the right side of a RIGHT or FULL join cannot read the left side");
        }
        JoinType::LeftSemi | JoinType::LeftAnti => {
            // The binder writes INTERSECT and EXCEPT as null-safe semi and anti joins on all the columns.
            let is_set_operation = !optimized
                && join.null_equality == NullEquality::NullEqualsNull
                && join.filter.is_none()
                && join.on.len() == left.schema().fields().len();
            let anti = join.join_type == JoinType::LeftAnti;
            match left {
                // Without ALL, the binder puts a DISTINCT below the join. Moving it to the top makes it one block with
                // the filter.
                LogicalPlan::Distinct(Distinct::All(input)) => {
                    LogicalPlanBuilder::new(semi_join(input.as_ref().clone(), right, conditions, anti, reads_left)?)
                        .distinct()?
                        .build()?
                }
                _ if is_set_operation => bag_operation(left, right, conditions, anti)?,
                _ => semi_join(left, right, conditions, anti, reads_left)?,
            }
        }
        JoinType::RightSemi | JoinType::RightAnti => {
            semi_join(right, left, conditions, join.join_type == JoinType::RightAnti, false)?
        }
        JoinType::Inner | JoinType::Left if reads_left => lateral(left, right, conditions, join.join_type, true)?,
        JoinType::Full if conditions.iter().any(has_correlated_call) => full_join(left, right, conditions)?,
        JoinType::Inner if has_subquery => {
            filter(LogicalPlanBuilder::new(left).cross_join(right)?.build()?, conditions)?
        }
        JoinType::Left if has_subquery => lateral(left, right, conditions, JoinType::Left, false)?,
        JoinType::Right if has_subquery => {
            project(lateral(right, left, conditions, JoinType::Left, false)?, columns_of(&join.schema))?
        }
        _ => return Ok(Transformed::no(LogicalPlan::Join(join))),
    };
    Ok(Transformed::yes(plan))
}

/// Returns whether `side` of a join is LATERAL, or is a join that has a LATERAL table. The binder marks such a table
/// with a `Subquery` node.
#[recursive::recursive]
fn is_lateral(side: &LogicalPlan) -> bool {
    match side {
        LogicalPlan::Subquery(_) => true,
        LogicalPlan::Join(join)
            if join.filter.as_ref().and_then(as_call).is_some_and(|call| call.subquery.kind == Kind::Rows) =>
        {
            true
        }
        LogicalPlan::Join(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => {
            side.inputs().into_iter().any(is_lateral)
        }
        _ => false,
    }
}

/// Removes the `Subquery` nodes with which the binder marks LATERAL tables.
pub fn without_lateral_marks(plan: LogicalPlan) -> Result<LogicalPlan> {
    let removed = plan.transform_up(|node| match node {
        LogicalPlan::Subquery(mark) => Ok(Transformed::yes(Arc::unwrap_or_clone(mark.subquery))),
        other => Ok(Transformed::no(other)),
    });
    Ok(removed?.data)
}

/// Returns a call of the subquery `SELECT * FROM right WHERE conditions`. The columns of `left` in `conditions` become
/// its parameters. If `reads_left` is set, the outer references inside `right` may name columns of `left` too.
fn correlated(
    kind: Kind,
    left: &DFSchema,
    right: LogicalPlan,
    conditions: Vec<Expr>,
    reads_left: bool,
) -> Result<Expr> {
    let mut given = Vec::new();
    let mut outer = |column: &Column| {
        if left.has_column(column) {
            parameter(Expr::Column(column.clone()), left, &mut given).map(Some)
        } else {
            Ok(None)
        }
    };
    let conditions =
        conditions.into_iter().map(|condition| replace_columns(condition, &mut outer)).collect::<Result<Vec<_>>>()?;
    call(
        kind,
        filter(without_lateral_marks(right)?, conditions)?,
        if reads_left { left } else { DFSchema::empty_ref() },
        &given,
    )
}

/// Returns the rows of `left` for which some row of `right` passes `conditions`, or if `anti` is set, for which none
/// does.
pub fn semi_join(
    left: LogicalPlan,
    right: LogicalPlan,
    conditions: Vec<Expr>,
    anti: bool,
    reads_left: bool,
) -> Result<LogicalPlan> {
    let exists = correlated(Kind::Exists, left.schema(), right, conditions, reads_left)?;
    filter(left, [if anti { !exists } else { exists }])
}

/// Returns `EXISTS (SELECT * FROM right WHERE conditions)`, where `conditions` may also read the columns `left`.
pub fn exists(left: &DFSchema, right: LogicalPlan, conditions: Vec<Expr>) -> Result<Expr> {
    correlated(Kind::Exists, left, right, conditions, false)
}

/// Returns `left LEFT JOIN right ON conditions`, where `conditions` may have subqueries.
pub fn left_join(left: LogicalPlan, right: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
    lateral(left, right, conditions, JoinType::Left, false)
}

/// Returns a lateral join in its normal form. The right input is an empty placeholder with the schema of `right`, and
/// the only condition is a call that gives the right rows for each left row.
pub fn lateral(
    left: LogicalPlan,
    right: LogicalPlan,
    conditions: Vec<Expr>,
    join_type: JoinType,
    reads_left: bool,
) -> Result<LogicalPlan> {
    let placeholder =
        LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: false, schema: Arc::clone(right.schema()) });
    let rows = correlated(Kind::Rows, left.schema(), right, conditions, reads_left)?;
    join(left, placeholder, join_type, Some(rows))
}

/// Returns `left EXCEPT ALL right` if `anti` is set, and otherwise `left INTERSECT ALL right`. The copies of each row
/// are numbered, so that the `n`th copy on the left matches only the `n`th copy on the right.
fn bag_operation(left: LogicalPlan, right: LogicalPlan, conditions: Vec<Expr>, anti: bool) -> Result<LogicalPlan> {
    let (schema, both) = (Arc::clone(left.schema()), left.schema().join(right.schema())?);
    let (left, mut left_columns) = number_copies(left, "left copies")?;
    let (right, mut right_columns) = number_copies(right, "right copies")?;
    let copy_numbers = left_columns.pop().zip(right_columns.pop());

    let columns = [&left_columns[..], &right_columns].concat();
    let mut conditions =
        conditions.iter().map(|condition| inline(condition, &both, &columns)).collect::<Result<Vec<_>>>()?;
    if let Some((left_copy, right_copy)) = copy_numbers {
        conditions.push(binary_expr(left_copy, Operator::IsNotDistinctFrom, right_copy));
    }
    project(semi_join(left, right, conditions, anti, false)?, named_as(left_columns, &schema))
}

/// Adds a last column that numbers the copies of each row of `plan`. Returns the plan and its columns, which are named
/// by position and qualified by `table`.
fn number_copies(plan: LogicalPlan, table: &str) -> Result<(LogicalPlan, Vec<Expr>)> {
    let columns = columns_of(plan.schema());
    let plan = LogicalPlanBuilder::new(plan).window([row_number().partition_by(columns).build()?])?.build()?;
    let names: Vec<_> = (0..plan.schema().fields().len()).map(|i| qualified(table, &i.to_string())).collect();
    let renamed = columns_of(plan.schema()).into_iter().zip(&names).map(|(column, name)| named(column, name.clone()));
    Ok((project(plan, renamed)?, names.into_iter().map(Expr::Column).collect()))
}
