//! Writes out each window in full, with what it takes from a named window and with its default frame.
//!
//! DataFusion finds a named window only in the select list, and ignores the `w` of `OVER (w ORDER BY x)`. It also
//! makes the default frame ROWS, which tells tied rows apart, wherever it believes the first key to be unique.

use datafusion::sql::parser::Statement;
use datafusion_common::{DataFusionError, Result, plan_err};
use sqlparser::ast::{
    Expr, Ident, NamedWindowDefinition, NamedWindowExpr, Query, Select, SetExpr, VisitMut, VisitorMut, WindowFrame,
    WindowFrameBound, WindowFrameUnits, WindowSpec, WindowType,
};

use super::ident::normalized;
use super::visit::{Flow, each_expr, flow, visit};

pub fn rewrite(statement: &mut Statement) -> Result<()> {
    visit(statement, &mut Windows)
}

struct Windows;

impl VisitorMut for Windows {
    type Break = Box<DataFusionError>;

    fn pre_visit_query(&mut self, query: &mut Query) -> Flow {
        match query.body.as_ref() {
            SetExpr::Select(select) => flow(inline_windows(&mut query.order_by, &select.named_window)),
            _ => Flow::Continue(()),
        }
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> Flow {
        let definitions = select.named_window.clone();
        flow(inline_windows(select, &definitions))
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        if let Expr::Function(call) = expr
            && let Some(WindowType::WindowSpec(window)) = &mut call.over
            && !window.order_by.is_empty()
        {
            window.window_frame.get_or_insert(WindowFrame {
                units: WindowFrameUnits::Range,
                start_bound: WindowFrameBound::Preceding(None),
                end_bound: Some(WindowFrameBound::CurrentRow),
            });
        }
        Flow::Continue(())
    }
}

fn inline_windows(node: &mut impl VisitMut, definitions: &[NamedWindowDefinition]) -> Result<()> {
    each_expr(node, &mut |expr| {
        if let Expr::Function(call) = expr
            && let Some(over) = &mut call.over
        {
            *over = WindowType::WindowSpec(match over {
                WindowType::NamedWindow(name) => look_up(name, definitions)?,
                WindowType::WindowSpec(window) => complete(window, definitions)?,
            });
        }
        Ok(())
    })
}

/// The window called `name`. A definition can refer only to those before it.
#[recursive::recursive]
fn look_up(name: &Ident, definitions: &[NamedWindowDefinition]) -> Result<WindowSpec> {
    let Some(at) = definitions.iter().position(|definition| normalized(&definition.0) == normalized(name)) else {
        return plan_err!("there is no window {name}");
    };
    match &definitions[at].1 {
        NamedWindowExpr::NamedWindow(earlier) => look_up(earlier, &definitions[..at]),
        NamedWindowExpr::WindowSpec(window) => complete(window, &definitions[..at]),
    }
}

/// `window`, with the clauses of the window that it builds on.
fn complete(window: &WindowSpec, definitions: &[NamedWindowDefinition]) -> Result<WindowSpec> {
    let Some(name) = &window.window_name else { return Ok(window.clone()) };
    let base = look_up(name, definitions)?;
    if !window.partition_by.is_empty() || !window.order_by.is_empty() && !base.order_by.is_empty() {
        return plan_err!("a window that builds on {name} cannot replace its PARTITION BY or ORDER BY");
    }
    Ok(WindowSpec {
        order_by: [base.order_by, window.order_by.clone()].concat(),
        window_frame: window.window_frame.clone().or(base.window_frame),
        ..base
    })
}
