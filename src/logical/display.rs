//! Shows an expression in EXPLAIN and in messages.

use datafusion::logical_expr::{BinaryExpr, Expr, ident};
use datafusion_common::tree_node::{Transformed, TreeNode};

/// Shows `expr` as DataFusion does for people, but with the parentheses that DataFusion drops from `(a - b) / c`.
pub fn display(expr: &Expr) -> String {
    let bracketed = expr.clone().transform_up(|mut part| {
        if let Expr::BinaryExpr(BinaryExpr { left, op, right }) = &mut part {
            bracket_if(left, |inner| inner < op.precedence());
            bracket_if(right, |inner| inner < op.precedence() || inner == op.precedence() && !op.is_logic_operator());
        }
        Ok(Transformed::yes(part))
    });
    bracketed.as_ref().map_or(expr, |bracketed| &bracketed.data).human_display().to_string()
}

/// Puts `operand` in parentheses if it is an operator whose precedence passes `test`. A cast around it is not shown.
fn bracket_if(operand: &mut Expr, test: impl Fn(u8) -> bool) {
    match operand {
        Expr::Cast(cast) => bracket_if(&mut cast.expr, test),
        Expr::BinaryExpr(inner) if test(inner.op.precedence()) => {
            *operand = ident(format!("({})", operand.human_display()))
        }
        _ => {}
    }
}
