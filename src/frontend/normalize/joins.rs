//! Semi, anti and lateral joins and set operations, as calls of subqueries.

use std::sync::Arc;

use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Distinct, EmptyRelation, Expr, ExprFunctionExt, Join, JoinType, LogicalPlan, LogicalPlanBuilder, Operator,
    binary_expr,
};
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{Column, DFSchema, NullEquality, Result, plan_err};

use super::full_join::{full_join, has_dependent_call};
use super::outer_columns::outer_columns;
use crate::logical::{Kind, as_call, call, has_call, parameter};
use crate::logical::{columns_of, filter, inline, join, named, named_as, project, qualified, replace_columns};

/// All of a join's conditions.
pub fn join_conditions(join: &Join) -> Vec<Expr> {
    let op =
        if join.null_equality == NullEquality::NullEqualsNull { Operator::IsNotDistinctFrom } else { Operator::Eq };
    join.on
        .iter()
        .map(|(left, right)| binary_expr(left.clone(), op, right.clone()))
        .chain(join.filter.clone())
        .collect()
}

pub fn normalize_join(join: Join, optimized: bool) -> Result<Transformed<LogicalPlan>> {
    let (left, right) = (join.left.as_ref().clone(), join.right.as_ref().clone());
    let conditions = join_conditions(&join);
    let sees_left =
        is_lateral(&right) && outer_columns(&right)?.iter().any(|column| left.schema().columns().contains(column));
    let correlated_call = conditions.iter().any(has_call);
    let plan = match join.join_type {
        _ if join.null_aware => return Ok(Transformed::no(LogicalPlan::Join(join))),
        JoinType::Right | JoinType::Full | JoinType::RightSemi | JoinType::RightAnti if sees_left => {
            return plan_err!("the right side of a RIGHT or FULL join cannot read the left side");
        }
        JoinType::LeftSemi | JoinType::LeftAnti => {
            let is_set_operation = !optimized
                && join.null_equality == NullEquality::NullEqualsNull
                && join.filter.is_none()
                && join.on.len() == left.schema().fields().len();
            let anti = join.join_type == JoinType::LeftAnti;
            match left {
                // DISTINCT goes on top, where it and the filter are one block.
                LogicalPlan::Distinct(Distinct::All(input)) => {
                    LogicalPlanBuilder::new(semi_join(input.as_ref().clone(), right, conditions, anti, sees_left)?)
                        .distinct()?
                        .build()?
                }
                _ if is_set_operation => bag_operation(left, right, conditions, anti)?,
                _ => semi_join(left, right, conditions, anti, sees_left)?,
            }
        }
        JoinType::RightSemi | JoinType::RightAnti => {
            semi_join(right, left, conditions, join.join_type == JoinType::RightAnti, false)?
        }
        JoinType::Inner | JoinType::Left if sees_left => lateral(left, right, conditions, join.join_type, true)?,
        JoinType::Full if conditions.iter().any(has_dependent_call) => full_join(left, right, conditions)?,
        JoinType::Inner if correlated_call => {
            filter(LogicalPlanBuilder::new(left).cross_join(right)?.build()?, conditions)?
        }
        JoinType::Left if correlated_call => lateral(left, right, conditions, JoinType::Left, false)?,
        JoinType::Right if correlated_call => {
            project(lateral(right, left, conditions, JoinType::Left, false)?, columns_of(&join.schema))?
        }
        _ => return Ok(Transformed::no(LogicalPlan::Join(join))),
    };
    Ok(Transformed::yes(plan))
}

/// Whether `side` of a join is marked as LATERAL, or is a join of tables of which one is.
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

/// `plan` without the marks of LATERAL.
pub fn unmarked(plan: LogicalPlan) -> Result<LogicalPlan> {
    let unmarked = plan.transform_up(|node| match node {
        LogicalPlan::Subquery(mark) => Ok(Transformed::yes(Arc::unwrap_or_clone(mark.subquery))),
        other => Ok(Transformed::no(other)),
    });
    Ok(unmarked?.data)
}

/// A call of `right` under `conditions`, whose columns of `left` become parameters. With
/// `sees_left`, outer references in `right` itself may name them too.
fn correlated(kind: Kind, left: &DFSchema, right: LogicalPlan, conditions: Vec<Expr>, sees_left: bool) -> Result<Expr> {
    let mut given = Vec::new();
    let mut outer = |column: &Column| {
        left.has_column(column).then(|| parameter(Expr::Column(column.clone()), left, &mut given)).transpose()
    };
    let conditions =
        conditions.into_iter().map(|condition| replace_columns(condition, &mut outer)).collect::<Result<Vec<_>>>()?;
    call(kind, filter(unmarked(right)?, conditions)?, if sees_left { left } else { DFSchema::empty_ref() }, &given)
}

/// `left` where a row of `right` passes `conditions`, or if `anti` where none does.
pub fn semi_join(
    left: LogicalPlan,
    right: LogicalPlan,
    conditions: Vec<Expr>,
    anti: bool,
    sees_left: bool,
) -> Result<LogicalPlan> {
    let exists = correlated(Kind::Exists, left.schema(), right, conditions, sees_left)?;
    filter(left, [if anti { !exists } else { exists }])
}

/// Whether a row of `right` passes `conditions`, which also read `left`.
pub fn exists(left: &DFSchema, right: LogicalPlan, conditions: Vec<Expr>) -> Result<Expr> {
    correlated(Kind::Exists, left, right, conditions, false)
}

/// `left LEFT JOIN right ON conditions`, which may hold calls.
pub fn left_join(left: LogicalPlan, right: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
    lateral(left, right, conditions, JoinType::Left, false)
}

/// A join with an empty stand-in for `right`, whose only condition is a call that gives its rows.
pub fn lateral(
    left: LogicalPlan,
    right: LogicalPlan,
    conditions: Vec<Expr>,
    join_type: JoinType,
    sees_left: bool,
) -> Result<LogicalPlan> {
    let stand_in =
        LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: false, schema: Arc::clone(right.schema()) });
    let rows = correlated(Kind::Rows, left.schema(), right, conditions, sees_left)?;
    join(left, stand_in, join_type, Some(rows))
}

/// EXCEPT ALL or INTERSECT ALL: the `n`th copy of a row on the left meets the `n`th on the right.
fn bag_operation(left: LogicalPlan, right: LogicalPlan, conditions: Vec<Expr>, anti: bool) -> Result<LogicalPlan> {
    let numbered = |plan: LogicalPlan, side: &str| {
        let columns = columns_of(plan.schema());
        let plan = LogicalPlanBuilder::new(plan).window([row_number().partition_by(columns).build()?])?.build()?;
        let names: Vec<_> = (0..plan.schema().fields().len()).map(|i| qualified(side, &i.to_string())).collect();
        let renamed = columns_of(plan.schema())
            .into_iter()
            .zip(&names)
            .map(|(column, name)| named(column, name.clone()))
            .collect::<Vec<_>>();
        Ok::<_, datafusion_common::DataFusionError>((
            project(plan, renamed)?,
            names.into_iter().map(Expr::Column).collect::<Vec<_>>(),
        ))
    };
    let (schema, both) = (Arc::clone(left.schema()), left.schema().join(right.schema())?);
    let ((left, mut lefts), (right, mut rights)) = (numbered(left, "left copies")?, numbered(right, "right copies")?);
    let same_copy =
        lefts.pop().zip(rights.pop()).map(|(left, right)| binary_expr(left, Operator::IsNotDistinctFrom, right));
    let columns = [&lefts[..], &rights].concat();
    let conditions = conditions
        .iter()
        .map(|condition| inline(condition, &both, &columns))
        .chain(same_copy.map(Ok))
        .collect::<Result<_>>()?;
    project(semi_join(left, right, conditions, anti, false)?, named_as(lefts, &schema))
}
