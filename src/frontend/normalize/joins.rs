//! Semi, anti and lateral joins and set operations, as calls of subqueries.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, DFSchema, NullEquality, Result, plan_err};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Distinct, EmptyRelation, Expr, ExprFunctionExt, Join, JoinType, LogicalPlan, LogicalPlanBuilder, Operator,
    binary_expr,
};

use crate::frontend::expr::{columns_of, filter, inline, join, named, named_as, project, qualified, replace_columns};
use crate::frontend::subquery::{Kind, call, has_call, parameter};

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
    let is_lateral = |plan: &LogicalPlan| match plan {
        LogicalPlan::SubqueryAlias(alias) => matches!(*alias.input, LogicalPlan::Subquery(_)),
        other => matches!(other, LogicalPlan::Subquery(_)),
    };
    let correlated_call = conditions.iter().any(has_call);
    let plan = match join.join_type {
        _ if join.null_aware => return Ok(Transformed::no(LogicalPlan::Join(join))),
        JoinType::LeftSemi | JoinType::LeftAnti => {
            let is_set_operation = !optimized
                && join.null_equality == NullEquality::NullEqualsNull
                && join.filter.is_none()
                && join.on.len() == left.schema().fields().len();
            let anti = join.join_type == JoinType::LeftAnti;
            match left {
                // DISTINCT goes on top, where it and the filter are one block.
                LogicalPlan::Distinct(Distinct::All(input)) => {
                    LogicalPlanBuilder::new(semi_join(input.as_ref().clone(), right, conditions, anti)?)
                        .distinct()?
                        .build()?
                }
                _ if is_set_operation => bag_operation(left, right, conditions, anti)?,
                _ => semi_join(left, right, conditions, anti)?,
            }
        }
        JoinType::RightSemi | JoinType::RightAnti => {
            semi_join(right, left, conditions, join.join_type == JoinType::RightAnti)?
        }
        JoinType::Inner | JoinType::Left if is_lateral(&right) => {
            lateral(left, right, conditions, join.join_type, true)?
        }
        _ if is_lateral(&right) => return plan_err!("LATERAL can only be joined by an inner, cross or left join"),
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

/// A call of `right` under `conditions`, whose columns of `left` become parameters. With
/// `sees_left`, outer references in `right` itself may name them too.
fn correlated(kind: Kind, left: &DFSchema, right: LogicalPlan, conditions: Vec<Expr>, sees_left: bool) -> Result<Expr> {
    let mut given = Vec::new();
    let mut outer = |column: &Column| {
        left.has_column(column).then(|| parameter(Expr::Column(column.clone()), left, &mut given)).transpose()
    };
    let conditions =
        conditions.into_iter().map(|condition| replace_columns(condition, &mut outer)).collect::<Result<Vec<_>>>()?;
    call(kind, filter(right, conditions)?, if sees_left { left } else { DFSchema::empty_ref() }, &given)
}

/// `left` where a row of `right` passes `conditions`, or if `anti` where none does.
fn semi_join(left: LogicalPlan, right: LogicalPlan, conditions: Vec<Expr>, anti: bool) -> Result<LogicalPlan> {
    let exists = exists(left.schema(), right, conditions)?;
    filter(left, [if anti { !exists } else { exists }])
}

/// Whether a row of `right` passes `conditions`, which also read `left`.
pub fn exists(left: &DFSchema, right: LogicalPlan, conditions: Vec<Expr>) -> Result<Expr> {
    correlated(Kind::Exists, left, right, conditions, false)
}

/// A join with an empty stand-in for `right`, whose only condition is a call that gives its rows.
fn lateral(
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
        Ok::<_, datafusion::common::DataFusionError>((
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
    project(semi_join(left, right, conditions, anti)?, named_as(lefts, &schema))
}
