//! Handles outer columns that the binder lets a subquery read, but that are not in the input of the node above it.

use datafusion::logical_expr::{Expr, LogicalPlan, Sort};
use datafusion_common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion_common::{Column, Result, plan_err};

use crate::logical::{columns_of, has_call, index_or_push, project, replace};

/// Returns the outer columns that `plan` reads. Its subqueries must already be calls.
pub fn outer_columns(plan: &LogicalPlan) -> Result<Vec<Column>> {
    let mut found = Vec::new();
    let mut note = |part: &Expr| {
        if let Expr::OuterReferenceColumn(_, column) = part {
            index_or_push(&mut found, column);
        }
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply(|node| node.apply_expressions(|expr| expr.apply(&mut note)))?;
    Ok(found)
}

/// Lets a subquery in ORDER BY read a column that is not in the select list, by adding that column to the list until
/// the sort is done. An example is `SELECT name FROM t ORDER BY (SELECT … WHERE s.k = t.k)`.
pub fn expose_unselected_columns(mut sort: Sort) -> Result<LogicalPlan> {
    let LogicalPlan::Projection(list) = sort.input.as_ref().clone() else { return Ok(LogicalPlan::Sort(sort)) };
    let mut missing = Vec::new();
    for key in sort.expr.iter_mut().filter(|key| has_call(&key.expr)) {
        key.expr = replace(std::mem::take(&mut key.expr), |part| {
            Ok(match part {
                Expr::OuterReferenceColumn(_, column) if list.input.schema().columns().contains(column) => {
                    Some(Expr::Column(unselected(index_or_push(&mut missing, column))))
                }
                _ => None,
            })
        })?;
    }
    if missing.is_empty() {
        return Ok(LogicalPlan::Sort(sort));
    }
    let added = missing.into_iter().enumerate().map(|(at, column)| Expr::Column(column).alias(unselected(at).name));
    sort.input = project(list.input.as_ref().clone(), list.expr.into_iter().chain(added))?.into();
    project(LogicalPlan::Sort(sort), columns_of(&list.schema))
}

/// Returns the name of the added column number `at`.
fn unselected(at: usize) -> Column {
    Column::new_unqualified(format!("unselected {}", at + 1))
}

/// Fails if a whole statement still has an outer column. That happens when a subquery reads a column that GROUP BY has
/// removed.
pub fn check_no_outer_columns(plan: &LogicalPlan) -> Result<()> {
    match outer_columns(plan)?.first() {
        Some(column) => plan_err!("a subquery reads {column}, which must then be in GROUP BY or in an aggregate"),
        None => Ok(()),
    }
}
