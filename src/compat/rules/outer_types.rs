//! Gives each outer reference the type that its column will have.
//!
//! The binder types a UNION or a CASE by its first branch, and coercion widens it later. An outer reference keeps the
//! first type, so that `2.5` would be compared as an integer.

use std::sync::Arc;

use datafusion::logical_expr::{Expr, Join, LogicalPlan};
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_common::{DFSchemaRef, Result};

use super::walk::Rewritten;
use crate::compat::scalars::coerce;
use crate::logical::any_node_with_subqueries;

pub fn refresh(plan: LogicalPlan) -> Result<LogicalPlan> {
    if any_node_with_subqueries(&plan, &LogicalPlan::contains_outer_reference) {
        Ok(refresh_in(plan, &[])?.data)
    } else {
        Ok(plan)
    }
}

/// Retypes the outer references in `plan`. `scopes` has the schemas of the enclosing queries, outermost first.
#[recursive::recursive]
fn refresh_in(plan: LogicalPlan, scopes: &[DFSchemaRef]) -> Rewritten {
    // The right side of a lateral join also sees the left side.
    let plan = match plan {
        LogicalPlan::Join(join) if is_lateral(&join.right) => {
            let left = refresh_in(Arc::unwrap_or_clone(join.left), scopes)?;
            let right = refresh_in(Arc::unwrap_or_clone(join.right), &[scopes, &[coerced(&left.data)]].concat())?;
            let has_changed = left.transformed || right.transformed;
            let join = Join { left: left.data.into(), right: right.data.into(), ..join };
            Transformed::new_transformed(LogicalPlan::Join(join), has_changed)
        }
        other => other.map_children(|input| refresh_in(input, scopes))?,
    };

    // The subqueries of this node also see its inputs.
    let mut has_subquery = false;
    plan.data.apply_subqueries(|_| {
        has_subquery = true;
        Ok(TreeNodeRecursion::Continue)
    })?;
    let mut inner_scopes = scopes.to_vec();
    if has_subquery {
        // ORDER BY may read what is not in the select list.
        if let LogicalPlan::Sort(sort) = &plan.data
            && let LogicalPlan::Projection(list) = sort.input.as_ref()
        {
            inner_scopes.push(coerced(&list.input));
        }
        inner_scopes.extend(plan.data.inputs().into_iter().map(coerced));
    }

    plan.transform_data(|node| node.map_subqueries(|subquery| refresh_in(subquery, &inner_scopes)))?
        .transform_data(|node| node.map_expressions(|expr| expr.transform_up(|part| Ok(retyped(part, scopes)))))
}

fn is_lateral(side: &LogicalPlan) -> bool {
    match side {
        LogicalPlan::SubqueryAlias(alias) => is_lateral(&alias.input),
        LogicalPlan::Projection(renaming) => is_lateral(&renaming.input),
        other => matches!(other, LogicalPlan::Subquery(_)),
    }
}

/// The schema that `plan` will have when its types have been coerced.
fn coerced(plan: &LogicalPlan) -> DFSchemaRef {
    use LogicalPlan::{Filter, Join, SubqueryAlias, TableScan};
    let computes =
        any_node_with_subqueries(plan, &|node| !matches!(node, TableScan(_) | SubqueryAlias(_) | Join(_) | Filter(_)));
    // A plan that cannot be coerced is reported later, by the analyzer.
    if computes && let Ok(coerced) = coerce(plan.clone()) {
        return Arc::clone(coerced.schema());
    }
    Arc::clone(plan.schema())
}

/// If `expr` is an outer reference, gives it the type of its column in the innermost scope that has one.
fn retyped(mut expr: Expr, scopes: &[DFSchemaRef]) -> Transformed<Expr> {
    if let Expr::OuterReferenceColumn(field, column) = &mut expr
        && let Some((_, actual)) = (scopes.iter().rev().flat_map(|scope| scope.iter()))
            .find(|(table, field)| *table == column.relation.as_ref() && *field.name() == column.name)
        && actual.data_type() != field.data_type()
    {
        Arc::make_mut(field).set_data_type(actual.data_type().clone());
        return Transformed::yes(expr);
    }
    Transformed::no(expr)
}
