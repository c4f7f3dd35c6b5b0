//! Builds window functions.

use datafusion::logical_expr::expr::{WindowFunction, WindowFunctionDefinition};
use datafusion::logical_expr::{Expr, LogicalPlan, SortExpr, Window, WindowFrame, ident};
use datafusion_common::Result;

/// An OVER clause.
pub struct Over<'a> {
    pub partition: &'a [Expr],
    pub order: &'a [SortExpr],
    pub frame: WindowFrame,
}

impl Over<'_> {
    /// Adds `function(arguments) OVER (…)` to `input` as the column `name`. Returns the wider plan, and that column.
    pub fn add_to(
        &self,
        input: LogicalPlan,
        function: impl Into<WindowFunctionDefinition>,
        arguments: Vec<Expr>,
        name: &str,
    ) -> Result<(LogicalPlan, Expr)> {
        let mut call = WindowFunction::new(function, arguments);
        call.params.partition_by = self.partition.to_vec();
        call.params.order_by = self.order.to_vec();
        call.params.window_frame = self.frame.clone();
        let window = Window::try_new(vec![Expr::from(call).alias(name)], input.into())?;
        Ok((LogicalPlan::Window(window), ident(name)))
    }
}
