//! Hides the operands of the simplifier's smaller unsound rewrites.
//!
//! Upstream: <https://github.com/apache/datafusion/pull/24763>

use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{BinaryExpr, Case, Expr, Operator, lit};
use datafusion_common::Result;
use datafusion_common::utils::normalize_float_zero_scalar;

use super::hide;
use crate::compat::rules::fallible::may_fail;
use crate::compat::rules::walk::reads_data;

/// Hides an operand of `expr` if the simplifier might rewrite `expr` wrongly.
pub fn hide_operands(expr: &mut Expr, context: &SimplifyContext) -> Result<()> {
    match expr {
        Expr::BinaryExpr(binary) => hide_in_operator(binary, context)?,
        Expr::Case(case) => keep_case_lazy(case, context)?,
        Expr::ScalarFunction(call) => match (call.func.name(), &mut call.args[..]) {
            ("regexp_like", [_, pattern, ..]) if !is_safe_pattern(pattern) => hide(pattern),
            // `log(b, b)`, `log(b, power(b, x))` and `power(b, log(b, x))` cancel, even where `log` is undefined.
            ("log", [.., number]) => hide(number),
            ("power", [_, exponent]) if reads_data(exponent) => hide(exponent),
            _ => {}
        },
        _ => {}
    }
    Ok(())
}

fn hide_in_operator(binary: &mut BinaryExpr, context: &SimplifyContext) -> Result<()> {
    use Operator::{BitwiseXor, Modulo, Multiply, RegexIMatch, RegexMatch, RegexNotIMatch, RegexNotMatch};
    match binary.op {
        // `x ^ x` becomes 0, even where `x` is NULL.
        BitwiseXor => hide(&mut binary.right),
        // For a decimal, `x % 1` becomes 0, and `x * 0` loses its type.
        Multiply | Modulo => {
            for operand in [&mut binary.left, &mut binary.right] {
                if !reads_data(operand) && context.get_data_type(operand)?.is_decimal() {
                    hide(operand);
                }
            }
        }
        RegexMatch | RegexIMatch | RegexNotMatch | RegexNotIMatch if !is_safe_pattern(&binary.right) => {
            hide(&mut binary.right);
        }
        _ => normalize_comparison(binary),
    }
    Ok(())
}

/// `s ~ '.*'` becomes false for NULL, and a pattern that matches a backslash becomes a LIKE in which it escapes.
fn is_safe_pattern(pattern: &Expr) -> bool {
    let Some(pattern) = pattern.as_literal().and_then(|value| value.try_as_str().flatten()) else { return false };
    let spellings_of_a_backslash = [r"\\", r"\x", r"\u", r"\U"];
    pattern != ".*" && !spellings_of_a_backslash.iter().any(|spelling| pattern.contains(spelling))
}

fn is_comparison(op: Operator) -> bool {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq};
    matches!(op, Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom)
}

/// Puts the literal of a comparison on the right, and makes −0.0 there 0.0.
///
/// DataFusion compares conditions as they are written. It takes `s = 'a'` and `'a' = s` for a contradiction, and so
/// too `x = 0.0` and `x = -0.0`.
pub fn normalize_comparison(binary: &mut BinaryExpr) {
    if !is_comparison(binary.op) {
        return;
    }
    if let Some(swapped) = binary.op.swap()
        && binary.right.as_literal().is_none()
        && !reads_data(&binary.left)
        && reads_data(&binary.right)
    {
        std::mem::swap(&mut binary.left, &mut binary.right);
        binary.op = swapped;
    }
    if let Expr::Literal(value, metadata) = binary.right.as_mut() {
        if value.data_type().is_floating() {
            *value = normalize_float_zero_scalar(value.clone());
        }
        *metadata = None;
    }
}

/// A value, and what it is compared with under which operator.
type Comparison<'a> = (&'a mut Expr, Vec<(Operator, &'a mut Expr)>);

/// Takes a comparison, a BETWEEN or an IN list apart.
pub fn as_comparison(expr: &mut Expr) -> Option<Comparison<'_>> {
    match expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_comparison(*op) => Some((left, vec![(*op, right)])),
        Expr::Between(range) => {
            Some((&mut range.expr, vec![(Operator::GtEq, &mut range.low), (Operator::LtEq, &mut range.high)]))
        }
        Expr::InList(test) => Some((&mut test.expr, test.list.iter_mut().map(|item| (Operator::Eq, item)).collect())),
        _ => None,
    }
}

/// Keeps a CASE from becoming AND and OR if it guards something that may fail.
///
/// Those evaluate both sides, so `CASE WHEN d <> 0 THEN 10 / d > 2 END` would divide by zero. A CASE of constants is
/// at risk too, because comparing it with a literal makes it Boolean. The simplifier leaves `CASE true WHEN …` alone.
fn keep_case_lazy(case: &mut Case, context: &SimplifyContext) -> Result<()> {
    let (None, [(_, first_result), ..]) = (&case.expr, &case.when_then_expr[..]) else { return Ok(()) };
    let results = || case.when_then_expr.iter().map(|(_, result)| result).chain(&case.else_expr);
    let later_conditions = case.when_then_expr.iter().skip(1).map(|(condition, _)| condition);

    if results().chain(later_conditions).any(|guarded| may_fail(guarded))
        && (!results().any(|result| reads_data(result)) || context.is_boolean_type(first_result)?)
    {
        case.expr = Some(Box::new(lit(true)));
    }
    Ok(())
}

/// Undoes [`keep_case_lazy`].
pub fn restore_case(case: &mut Case) {
    if case.expr.as_deref() == Some(&lit(true)) {
        case.expr = None;
    }
}
