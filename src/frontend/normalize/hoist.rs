//! Computes subqueries below the node that cannot hold them.

use datafusion::logical_expr::{Expr, LogicalPlan, Window};
use datafusion_common::Result;

use crate::logical::{as_call, has_call};
use crate::logical::{columns_of, project, qualified, replace};

/// `input` with a column of `table` for each subquery that reads nothing else, and `exprs` in terms of those.
pub fn compute_on(table: &str, input: LogicalPlan, exprs: Vec<Expr>) -> Result<(LogicalPlan, Vec<Expr>)> {
    let mut columns = columns_of(input.schema());
    let mut column_for = |part: &Expr| {
        let is_own =
            as_call(part).is_some() && part.column_refs().iter().all(|column| input.schema().has_column(column));
        Ok(is_own.then(|| {
            let column = qualified(table, &columns.len().to_string());
            columns.push(part.clone().alias_qualified(column.relation.clone(), &column.name));
            Expr::Column(column)
        }))
    };
    let exprs = exprs.into_iter().map(|expr| replace(expr, &mut column_for)).collect::<Result<_>>()?;
    Ok((project(input, columns)?, exprs))
}

/// DataFusion cannot partition or sort a window by a subquery. The calls of `window` have aliases already.
pub fn hoist_from_window(window: Window) -> Result<LogicalPlan> {
    if !window.window_expr.iter().any(has_call) {
        return Ok(LogicalPlan::Window(window));
    }
    let (input, calls) = compute_on("window subqueries", window.input.as_ref().clone(), window.window_expr)?;
    project(LogicalPlan::Window(Window::try_new(calls, input.into())?), columns_of(&window.schema))
}
