//! The outer columns of a subquery that the binder has let it read, but has not put in its reach.

use datafusion::logical_expr::{Expr, LogicalPlan, Sort};
use datafusion_common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion_common::{Column, Result, plan_err};

use crate::logical::has_call;
use crate::logical::{columns_of, place_in, project, replace};

/// The outer columns that `plan` reads, once its subqueries are calls.
pub fn outer_columns(plan: &LogicalPlan) -> Result<Vec<Column>> {
    let mut found = Vec::new();
    let mut note = |part: &Expr| {
        if let Expr::OuterReferenceColumn(_, column) = part {
            place_in(&mut found, column);
        }
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply(|node| node.apply_expressions(|expr| expr.apply(&mut note)))?;
    Ok(found)
}

/// A subquery in ORDER BY may read a column that is not in the select list.
pub fn reach_unselected(mut sort: Sort) -> Result<LogicalPlan> {
    let LogicalPlan::Projection(list) = sort.input.as_ref().clone() else { return Ok(LogicalPlan::Sort(sort)) };
    let mut wanted = Vec::new();
    for key in sort.expr.iter_mut().filter(|key| has_call(&key.expr)) {
        key.expr = replace(std::mem::take(&mut key.expr), |part| {
            Ok(match part {
                Expr::OuterReferenceColumn(_, column) if list.input.schema().columns().contains(column) => {
                    Some(Expr::Column(unselected(place_in(&mut wanted, column))))
                }
                _ => None,
            })
        })?;
    }
    if wanted.is_empty() {
        return Ok(LogicalPlan::Sort(sort));
    }
    let added = wanted.into_iter().enumerate().map(|(at, column)| Expr::Column(column).alias(unselected(at).name));
    sort.input = project(list.input.as_ref().clone(), list.expr.into_iter().chain(added))?.into();
    project(LogicalPlan::Sort(sort), columns_of(&list.schema))
}

fn unselected(at: usize) -> Column {
    Column::new_unqualified(format!("unselected {}", at + 1))
}

/// In a whole statement, an outer column that is left is one that grouping has taken away.
pub fn check_closed(plan: &LogicalPlan) -> Result<()> {
    match outer_columns(plan)?.first() {
        Some(column) => plan_err!("a subquery reads {column}, which must then be in GROUP BY or in an aggregate"),
        None => Ok(()),
    }
}
