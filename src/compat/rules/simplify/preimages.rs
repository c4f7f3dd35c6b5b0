//! Lets the simplifier replace `f(x) < c` by a range of `x` only where it can compute that range.
//!
//! It turns `extract(year FROM t) < 2024` into `t < '2024-01-01'`, which prunes. But a bound that the type of `t`
//! cannot hold, as the year 9999 in nanoseconds, becomes NULL, and then no row passes. So such a call is hidden, and a
//! comparison shows it again if the range of each of its literals is right.
//!
//! Upstream: <https://github.com/apache/datafusion/issues/25140>

use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::preimage::PreimageResult;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, lit};
use datafusion_common::Result;

use super::hazards::as_comparison;
use super::hide;
use crate::compat::functions::is_hidden;

/// The functions of DataFusion that have a preimage.
const WITH_PREIMAGE: [&str; 2] = ["date_part", "floor"];

pub fn restrict(expr: &mut Expr, context: &SimplifyContext) -> Result<()> {
    if matches!(expr, Expr::ScalarFunction(call) if WITH_PREIMAGE.contains(&call.name())) {
        hide(expr);
        return Ok(());
    }
    let Some((mut subject, bounds)) = as_comparison(expr) else { return Ok(()) };
    // The simplifier will drop the cast that coercion has put on the call.
    while let Expr::Cast(cast) = subject {
        subject = &mut cast.expr;
    }
    if let Expr::ScalarFunction(wrapper) = subject
        && is_hidden(wrapper)
        && let Expr::ScalarFunction(call) = &wrapper.args[0]
        && WITH_PREIMAGE.contains(&call.name())
    {
        for (_, bound) in bounds {
            if !has_right_preimage(call, bound, context)? {
                return Ok(());
            }
        }
        *subject = wrapper.args.remove(0);
    }
    Ok(())
}

/// Whether the values for which `call` equals `bound` have two known ends, of the type of those values.
fn has_right_preimage(call: &ScalarFunction, bound: &Expr, context: &SimplifyContext) -> Result<bool> {
    let Expr::Literal(value, _) = bound else { return Ok(false) };
    let result_type = context.get_data_type(&Expr::ScalarFunction(call.clone()))?;
    let Ok(value) = value.cast_to(&result_type) else { return Ok(false) };
    let Ok(PreimageResult::Range { expr, interval }) = call.func.preimage(&call.args, &lit(value), context) else {
        return Ok(false);
    };
    let has_both_ends = !interval.lower().is_null() && !interval.upper().is_null();
    Ok(has_both_ends && interval.data_type() == context.get_data_type(&expr)?)
}
