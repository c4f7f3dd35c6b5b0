//! Small tools for walking plans and expressions, which the workarounds share.

use std::sync::Arc;

use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, Filter, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_common::Result;
use datafusion_common::tree_node::{Transformed, TreeNodeRecursion};

use crate::logical::contains;

pub type Rewritten = Result<Transformed<LogicalPlan>>;
pub type Operator = Arc<dyn ExecutionPlan>;

/// Visits the nodes of `plan` and of its subqueries.
pub fn each_node(plan: &LogicalPlan, visit: &mut dyn FnMut(&LogicalPlan)) {
    // The walk fails only if the closure does.
    _ = plan.apply_with_subqueries(|node| {
        visit(node);
        Ok(TreeNodeRecursion::Continue)
    });
}

/// Rewrites the nodes of `plan` and of its subqueries, inputs first.
pub fn rewrite_up(plan: LogicalPlan, rewrite: &mut dyn FnMut(LogicalPlan) -> Rewritten) -> Rewritten {
    plan.transform_up_with_subqueries(rewrite)
}

/// Filters `input` by all of `conditions`, if there are any.
pub fn filtered(input: Arc<LogicalPlan>, conditions: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    match conjunction(conditions) {
        Some(predicate) => Filter::try_new(predicate, input).map(LogicalPlan::Filter),
        None => Ok(Arc::unwrap_or_clone(input)),
    }
}

/// Replaces `expr` by what `wrapper` makes of it.
pub fn wrap(expr: &mut Expr, wrapper: impl FnOnce(Expr) -> Expr) {
    *expr = wrapper(std::mem::take(expr));
}

/// Returns the expression under any aliases.
pub fn unaliased(mut expr: &Expr) -> &Expr {
    while let Expr::Alias(alias) = expr {
        expr = &alias.expr;
    }
    expr
}

/// Whether the value of `expr` depends on the data, so that it cannot be folded to a literal.
pub fn reads_data(expr: &Expr) -> bool {
    contains(expr, &|part| {
        matches!(
            part,
            Expr::Column(_) | Expr::OuterReferenceColumn(..) | Expr::ScalarSubquery(_) | Expr::LambdaVariable(_)
        )
    })
}
