//! Answers questions about expressions and plans.

use std::collections::BTreeSet;

use arrow::datatypes::DataType;
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion_common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion_common::{ScalarValue, TableReference};

use super::has_call;

/// Returns the aliases of the tables that `expr` reads.
pub fn tables_of(expr: &Expr) -> BTreeSet<&str> {
    expr.column_refs().into_iter().filter_map(|column| column.relation.as_ref()).map(TableReference::table).collect()
}

/// Returns the alias of the table that `expr` reads, if it reads exactly one.
pub fn table_of(expr: &Expr) -> Option<&str> {
    let tables = tables_of(expr);
    if tables.len() == 1 { tables.first().copied() } else { None }
}

/// Returns whether `expr` reads one table at most.
pub fn is_local(expr: &Expr) -> bool {
    tables_of(expr).len() <= 1
}

/// Returns whether `expr` or any part of it passes `test`.
pub fn contains(expr: &Expr, test: &dyn Fn(&Expr) -> bool) -> bool {
    expr.exists(|part| Ok(test(part))).unwrap_or(false)
}

/// Returns whether any part of the expressions of `node` passes `test`. It does not look at the node's inputs.
pub fn node_contains(node: &LogicalPlan, test: &dyn Fn(&Expr) -> bool) -> bool {
    let visit = node.apply_expressions(|expr| {
        Ok(if contains(expr, test) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    visit.is_ok_and(|end| end == TreeNodeRecursion::Stop)
}

/// Returns whether any node of `plan` passes `test`. It does not look inside subqueries.
pub fn any_node(plan: &LogicalPlan, test: &dyn Fn(&LogicalPlan) -> bool) -> bool {
    plan.exists(|node| Ok(test(node))).unwrap_or(false)
}

/// Works like [`any_node`], but also looks inside DataFusion's subqueries. It does not look inside calls.
pub fn any_node_with_subqueries(plan: &LogicalPlan, test: &dyn Fn(&LogicalPlan) -> bool) -> bool {
    let visit = |node: &LogicalPlan| Ok(if test(node) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue });
    plan.apply_with_subqueries(visit).is_ok_and(|end| end == TreeNodeRecursion::Stop)
}

pub fn is_outer_reference(expr: &Expr) -> bool {
    matches!(expr, Expr::OuterReferenceColumn(..))
}

/// Returns whether `plan` reads a column of an outer query.
pub fn is_correlated(plan: &LogicalPlan) -> bool {
    any_node(plan, &|node| node_contains(node, &is_outer_reference))
}

/// Returns whether `node` is the scan by which a recursive CTE reads its own rows.
pub fn is_work_table(node: &LogicalPlan) -> bool {
    matches!(node, LogicalPlan::TableScan(scan) if source_as_provider(&scan.source).is_ok_and(|table| table.is::<CteWorkTable>()))
}

/// Returns the value of `expr` cast to `data_type`, if `expr` is a constant and the cast succeeds.
pub fn constant(expr: &Expr, data_type: &DataType) -> Option<ScalarValue> {
    let value = match expr {
        Expr::Literal(..) => expr.clone(),
        _ if expr.any_column_refs() || has_call(expr) => return None,
        _ => ExprSimplifier::new(SimplifyContext::builder().build()).simplify(expr.clone()).ok()?,
    };
    value.unalias().as_literal()?.cast_to(data_type).ok()
}
