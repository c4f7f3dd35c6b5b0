//! Rewrites expressions and single plan nodes.
//!
//! DataFusion's tree walks are compiled again for each type of closure, so these functions pass them `dyn` closures.

use std::sync::Arc;

use arrow::datatypes::FieldRef;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, LogicalPlan, Union};
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_common::{Column, DFSchema, Result, TableReference};

type ExprRewrite<'a> = dyn FnMut(Expr) -> Result<Transformed<Expr>> + 'a;

/// Replaces each part of `expr` for which `replacement` returns something. It works from the top down, and does not
/// look inside a replaced part.
pub fn replace(expr: Expr, mut replacement: impl FnMut(&Expr) -> Result<Option<Expr>>) -> Result<Expr> {
    let rewrite: &mut ExprRewrite = &mut |part| {
        Ok(match replacement(&part)? {
            Some(new) => Transformed::new(new, true, TreeNodeRecursion::Jump),
            None => Transformed::no(part),
        })
    };
    Ok(expr.transform_down(rewrite)?.data)
}

/// Replaces each column of `expr` for which `replacement` returns something.
pub fn replace_columns(expr: Expr, mut replacement: impl FnMut(&Column) -> Result<Option<Expr>>) -> Result<Expr> {
    replace(expr, |part| part.try_as_col().map_or(Ok(None), &mut replacement))
}

/// Replaces each column of `expr`, which reads `schema`, by the expression at that column's position in `columns`. Over
/// `SELECT a + 1 AS x`, it turns `x * 2` into `(a + 1) * 2`.
pub fn inline(expr: &Expr, schema: &DFSchema, columns: &[Expr]) -> Result<Expr> {
    replace_columns(expr.clone().unalias_nested().data, |column| {
        Ok(Some(columns[schema.index_of_column(column)?].clone()))
    })
}

/// Replaces each input of `node` by what `rewrite` returns for it. The node keeps its schema.
pub fn map_inputs(
    node: LogicalPlan,
    rewrite: &mut dyn FnMut(LogicalPlan) -> Result<LogicalPlan>,
) -> Result<LogicalPlan> {
    Ok(node.map_children(|input| rewrite(input).map(Transformed::yes))?.data)
}

/// Rewrites the expressions of one node, whose output columns keep their names. `rewrite` also gets the schema that the
/// expressions read.
pub fn rewrite_expressions(
    node: LogicalPlan,
    rewrite: &mut dyn FnMut(Expr, &DFSchema) -> Result<Transformed<Expr>>,
) -> Result<Transformed<LogicalPlan>> {
    let (schema, names) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
    let keeps_names = !matches!(node, LogicalPlan::Sort(_) | LogicalPlan::Values(_));
    node.map_expressions(|expr| match expr {
        // A grouping set cannot be aliased as a whole.
        Expr::GroupingSet(_) => expr.map_children(|part| {
            let name = names.save(&part);
            Ok(rewrite(part, &schema)?.update_data(|part| name.restore(part)))
        }),
        _ if keeps_names => {
            let name = names.save(&expr);
            Ok(rewrite(expr, &schema)?.update_data(|expr| name.restore(expr)))
        }
        _ => rewrite(expr, &schema),
    })
}

/// Computes the schema of `node` again, from its inputs. It also updates the nullability of a union, which DataFusion
/// would leave as it was.
pub fn with_fresh_schema(node: LogicalPlan) -> Result<LogicalPlan> {
    match node {
        LogicalPlan::Union(union) => {
            let may_be_null = |i: usize| union.inputs.iter().any(|input| input.schema().field(i).is_nullable());
            let field = |(i, (table, field)): (usize, (Option<&TableReference>, &FieldRef))| {
                (table.cloned(), Arc::new(field.as_ref().clone().with_nullable(field.is_nullable() || may_be_null(i))))
            };
            let schema = DFSchema::new_with_metadata(
                union.schema.iter().enumerate().map(field).collect(),
                union.schema.metadata().clone(),
            )?;
            Ok(LogicalPlan::Union(Union { schema: Arc::new(schema), ..union }))
        }
        other => other.recompute_schema(),
    }
}
