//! Fills in the DEFAULTs of an INSERT or an UPDATE, and rewrites the VALUES that DataFusion cannot compute.

use std::sync::Arc;

use datafusion::logical_expr::{
    DmlStatement, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, TableSource, Union, Values, cast, ident, lit,
};
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, Result, ScalarValue};

use crate::compat::syntax::markers::defaulted_column;

/// The name of the column that keeps the rows of a rewritten VALUES in order.
const POSITION: &str = "position of the row";

/// Replaces each DEFAULT in an INSERT or an UPDATE by the column's default, or by NULL if it has none.
pub fn fill_defaults(plan: LogicalPlan) -> Result<LogicalPlan> {
    let filled = plan.transform_down(|node| {
        let LogicalPlan::Dml(change) = node else { return Ok(Transformed::no(node)) };
        let fill = |expr: Expr| expr.transform_up(|part| fill_default(part, change.target.as_ref()));
        let input = Arc::unwrap_or_clone(change.input).transform_up(|node| node.map_expressions(fill))?;
        Ok(input.update_data(|input| LogicalPlan::Dml(DmlStatement { input: input.into(), ..change })))
    });
    Ok(filled?.data)
}

fn fill_default(expr: Expr, table: &dyn TableSource) -> Result<Transformed<Expr>> {
    let Some(column) = defaulted_column(&expr) else { return Ok(Transformed::no(expr)) };
    let default = table.get_column_default(column).cloned().unwrap_or(lit(ScalarValue::Null));
    let schema = table.schema();
    default.cast_to(schema.field_with_name(column)?.data_type(), &DFSchema::empty()).map(Transformed::yes)
}

/// Rewrites each VALUES that DataFusion would fail to compute.
pub fn rewrite_values(plan: LogicalPlan) -> Result<LogicalPlan> {
    let is_change = matches!(plan, LogicalPlan::Dml(_));
    let rewritten = plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::Values(values) if values.values.iter().flatten().any(has_subquery) => {
            as_union(values).map(Transformed::yes)
        }
        // The VALUES of an INSERT inherits the table's NOT NULL constraints. Drop them here, because `Edit` checks them
        // later and gives a better message.
        LogicalPlan::Values(Values { schema, values })
            if is_change && schema.fields().iter().any(|field| !field.is_nullable()) =>
        {
            let fields = schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true));
            let schema = Arc::new(DFSchema::from_unqualified_fields(fields.collect(), Default::default())?);
            Ok(Transformed::yes(LogicalPlan::Values(Values { schema, values })))
        }
        other => Ok(Transformed::no(other)),
    });
    Ok(rewritten?.data)
}

fn has_subquery(expr: &Expr) -> bool {
    let is_subquery = |part: &Expr| {
        Ok(matches!(part, Expr::ScalarSubquery(_) | Expr::Exists(_) | Expr::InSubquery(_) | Expr::SetComparison(_)))
    };
    expr.exists(is_subquery).unwrap_or(false)
}

/// Rewrites `VALUES (a), (b)` as `SELECT a UNION ALL SELECT b`, with the rows in the same order.
///
/// DataFusion computes VALUES while it plans, so they cannot hold a subquery. A union of one-row queries can.
fn as_union(Values { schema, values }: Values) -> Result<LogicalPlan> {
    let mut queries = Vec::new();
    for (row, position) in values.into_iter().zip(0u64..) {
        let cells = row.into_iter().zip(schema.fields());
        let cells = cells.map(|(cell, field)| cast(cell, field.data_type().clone()).alias(field.name()));
        let query = LogicalPlanBuilder::empty(true).project(cells.chain([lit(position).alias(POSITION)]))?;
        queries.push(Arc::new(query.build()?));
    }
    let rows = if let [only] = &queries[..] {
        LogicalPlanBuilder::from(Arc::clone(only))
    } else {
        let union = LogicalPlan::Union(Union::try_new_with_loose_types(queries)?);
        LogicalPlanBuilder::from(union).sort_by([ident(POSITION)])?
    };
    rows.project(schema.fields().iter().map(|field| ident(field.name())))?.build()
}
