//! DataFusion computes VALUES while it plans, so they cannot hold a subquery. A union of one-row queries can.

use std::sync::Arc;

use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Union, Values, cast, ident, lit};
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, Result};
use itertools::Itertools;

const PLACE: &str = "place of the row";

pub fn mend_values(plan: LogicalPlan) -> Result<LogicalPlan> {
    let is_insert = matches!(plan, LogicalPlan::Dml(_));
    let rewritten = plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::Values(values) if values.values.iter().flatten().any(has_subquery) => {
            as_union(values).map(Transformed::yes)
        }
        // Those of an INSERT have its table's NOT NULL, which the edit checks with a better message.
        LogicalPlan::Values(Values { schema, values })
            if schema.fields().iter().any(|field| !field.is_nullable()) && is_insert =>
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

fn as_union(Values { schema, values }: Values) -> Result<LogicalPlan> {
    let query = |(row, place): (Vec<Expr>, u64)| {
        let cells = row.into_iter().zip(schema.fields());
        let cells = cells.map(|(cell, field)| cast(cell, field.data_type().clone()).alias(field.name()));
        LogicalPlanBuilder::empty(true).project(cells.chain([lit(place).alias(PLACE)]))?.build().map(Arc::new)
    };
    let rows: Vec<_> = values.into_iter().zip(0..).map(query).try_collect()?;
    let all = match &rows[..] {
        [only] => LogicalPlanBuilder::from(Arc::clone(only)),
        _ => LogicalPlanBuilder::from(LogicalPlan::Union(Union::try_new_with_loose_types(rows)?))
            .sort_by([ident(PLACE)])?,
    };
    all.project(schema.fields().iter().map(|field| ident(field.name())))?.build()
}
