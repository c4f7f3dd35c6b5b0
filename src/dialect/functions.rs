//! Tells what kind of function a call in the syntax tree means.

use datafusion::execution::SessionState;
use datafusion::logical_expr::Volatility;
use datafusion_common::Result;
use sqlparser::ast::{Expr, VisitMut};

use crate::compat::syntax::build::simple_name;
use crate::compat::syntax::visit::any_expr;

/// Whether `expr` is a call of an aggregate without OVER.
pub fn is_aggregate(expr: &Expr, state: &SessionState) -> bool {
    let Expr::Function(call) = expr else { return false };
    call.over.is_none() && state.aggregate_functions().contains_key(&simple_name(&call.name))
}

/// Whether `expr` is a call with OVER.
pub fn is_window(expr: &Expr) -> bool {
    matches!(expr, Expr::Function(call) if call.over.is_some())
}

/// Whether `node` calls a function such as `random()`, so that a copy of it would give other values.
pub fn is_volatile(node: &mut impl VisitMut, state: &SessionState) -> Result<bool> {
    any_expr(node, &|expr| {
        let Expr::Function(call) = expr else { return false };
        let function = state.scalar_functions().get(&simple_name(&call.name));
        function.is_some_and(|function| function.signature().volatility == Volatility::Volatile)
    })
}
