//! Computes subqueries in a projection below a node that cannot hold them.

use datafusion::logical_expr::{Expr, LogicalPlan, Window};
use datafusion_common::Result;

use crate::logical::{as_call, columns_of, has_call, project, qualified, replace};

/// Moves each subquery of `exprs` that reads only `input` into a new column of `input`, qualified by `table`. Returns
/// the wider input, and `exprs` in terms of its columns.
pub fn hoist_subqueries(table: &str, input: LogicalPlan, exprs: Vec<Expr>) -> Result<(LogicalPlan, Vec<Expr>)> {
    let mut columns = columns_of(input.schema());
    let mut column_for = |part: &Expr| {
        let is_own =
            as_call(part).is_some() && part.column_refs().iter().all(|column| input.schema().has_column(column));
        if !is_own {
            return Ok(None);
        }
        let column = qualified(table, &columns.len().to_string());
        columns.push(part.clone().alias_qualified(column.relation.clone(), &column.name));
        Ok(Some(Expr::Column(column)))
    };
    let exprs = exprs.into_iter().map(|expr| replace(expr, &mut column_for)).collect::<Result<_>>()?;
    Ok((project(input, columns)?, exprs))
}

/// Moves the subqueries out of `window`, because DataFusion cannot partition or sort by a subquery. The window's calls
/// already have aliases, so its columns keep their names.
pub fn hoist_from_window(window: Window) -> Result<LogicalPlan> {
    if !window.window_expr.iter().any(has_call) {
        return Ok(LogicalPlan::Window(window));
    }
    let (input, calls) = hoist_subqueries("window subqueries", window.input.as_ref().clone(), window.window_expr)?;
    project(LogicalPlan::Window(Window::try_new(calls, input.into())?), columns_of(&window.schema))
}
