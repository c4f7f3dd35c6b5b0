//! Gives aggregates the values of a run-end encoded argument, which DataFusion's accumulators cannot read.
//!
//! Tables are decoded as they are read, so only `arrow_cast` makes such a value.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast};
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, Result};

use super::walk::rewrite_up;
use crate::logical::{rewrite_expressions, with_fresh_schema};

pub fn decode_arguments(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut has_changed = false;
    let decoded = rewrite_up(plan, &mut |node| {
        let node = match node {
            LogicalPlan::Aggregate(_) | LogicalPlan::Window(_) => rewrite_expressions(node, &mut decode)?,
            other => Transformed::no(other),
        };
        // A new type may show in any node above.
        has_changed |= node.transformed;
        if has_changed { with_fresh_schema(node.data).map(Transformed::yes) } else { Ok(node) }
    });
    Ok(decoded?.data)
}

fn decode(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    expr.transform_up(|mut call| {
        let arguments = match &mut call {
            Expr::AggregateFunction(call) => &mut call.params.args[..],
            Expr::WindowFunction(call) => &mut call.params.args[..],
            _ => &mut [],
        };
        let mut has_changed = false;
        for argument in arguments {
            if let Ok(DataType::RunEndEncoded(_, values)) = argument.get_type(schema) {
                *argument = cast(std::mem::take(argument), values.data_type().clone());
                has_changed = true;
            }
        }
        Ok(Transformed::new_transformed(call, has_changed))
    })
}
