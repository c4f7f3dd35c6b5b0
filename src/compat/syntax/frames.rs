//! Writes out the frame that a window with ORDER BY has by default.
//!
//! DataFusion's binder makes it ROWS, and so tells tied rows apart, wherever it takes the first key for unique.

use datafusion::sql::parser::Statement;
use datafusion_common::{DataFusionError, Result};
use sqlparser::ast::{Expr, VisitorMut, WindowFrame, WindowFrameBound, WindowFrameUnits, WindowSpec, WindowType};

use super::visit::{Flow, visit};

/// Named windows must have been written out already.
pub fn mend(statement: &mut Statement) -> Result<()> {
    visit(statement, &mut Frames)
}

struct Frames;

impl VisitorMut for Frames {
    type Break = Box<DataFusionError>;

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        if let Expr::Function(call) = expr
            && let Some(WindowType::WindowSpec(window)) = &mut call.over
        {
            write_frame(window);
        }
        Flow::Continue(())
    }
}

fn write_frame(window: &mut WindowSpec) {
    if !window.order_by.is_empty() {
        window.window_frame.get_or_insert(WindowFrame {
            units: WindowFrameUnits::Range,
            start_bound: WindowFrameBound::Preceding(None),
            end_bound: Some(WindowFrameBound::CurrentRow),
        });
    }
}
