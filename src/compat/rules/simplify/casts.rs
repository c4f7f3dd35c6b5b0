//! Keeps DataFusion from reasoning through a cast that loses information or changes the order.
//!
//! It does so in four places. The simplifier drops a cast from a comparison with a literal, and the Parquet reader
//! does that again. Pruning and MIN and MAX cast the bounds in a file's statistics. And a sort is skipped if its key
//! is a cast of a sorted column. So `CAST(price AS DECIMAL(9, 2)) = 7.12` misses the price 7.1234, and
//! `max(CAST(text AS INT))` is 9 where there is a '10'.
//!
//! Any cast that is not known to be safe in all four is wrapped in [`opaque`], which stays in the plan. The casts
//! that coercion adds are safe, so a comparison of a column with a constant still prunes.
//!
//! Upstream: <https://github.com/apache/datafusion/issues/23095>, <https://github.com/apache/datafusion/issues/22142>,
//! <https://github.com/apache/datafusion/issues/25095>

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, Operator};
use datafusion_common::{Result, ScalarValue};

use super::hazards::as_comparison;
use super::hide;
use crate::compat::functions::opaque;
use crate::compat::rules::walk::{reads_data, wrap};

/// Protects `expr` if it is an unsafe cast, or compares a timestamp that is cast to a finer unit.
pub fn protect(expr: &mut Expr, context: &SimplifyContext) -> Result<()> {
    let (operand, target, is_try_cast) = match &*expr {
        Expr::Cast(cast) => (&cast.expr, cast.field.data_type(), false),
        Expr::TryCast(cast) => (&cast.expr, cast.field.data_type(), true),
        _ => return align_timestamps(expr, context),
    };
    if !is_safe(&context.get_data_type(operand)?, target, is_try_cast) {
        wrap(expr, opaque);
    }
    Ok(())
}

/// Whether the cast keeps the order of values, and DataFusion either drops it correctly or never drops it.
fn is_safe(from: &DataType, to: &DataType, is_try_cast: bool) -> bool {
    use DataType::{Date32, Date64, Dictionary, Duration, Null, Time32, Time64, Timestamp};
    let is_bytes = |data_type: &DataType| data_type.is_string() || data_type.is_binary();
    match (from, to) {
        (Dictionary(_, values), _) => is_safe(values, to, is_try_cast),
        (_, Dictionary(_, values)) => is_safe(from, values, is_try_cast),
        (Null, _) => true,
        _ if from == to || from.is_nested() || to.is_nested() => true,
        _ if is_bytes(from) && is_bytes(to) => true,
        _ if from.is_numeric() && to.is_numeric() => is_safe_between_numbers(from, to, is_try_cast),

        // Between times, TRY_CAST turns an overflow into NULL.
        _ if is_try_cast => false,
        // Giving a zone to a clock time moves the instant.
        (Timestamp(_, None), Timestamp(_, Some(zone))) => matches!(zone.as_ref(), "UTC" | "Z" | "+00:00"),
        (Date32 | Date64 | Timestamp(..), Date32 | Date64 | Timestamp(..)) => true,
        (Time32(_) | Time64(_), Time32(_) | Time64(_)) | (Duration(_), Duration(_)) => true,
        _ => false,
    }
}

fn is_safe_between_numbers(from: &DataType, to: &DataType, is_try_cast: bool) -> bool {
    // A cast from or to a float is never dropped.
    let (Some((from_digits, from_scale)), Some((to_digits, to_scale))) = (digits(from), digits(to)) else {
        return true;
    };
    // DataFusion overflows when it scales a literal by a negative scale.
    if from_scale < 0 || to_scale < from_scale {
        return false;
    }
    if to.is_decimal() {
        // Coercion has only 38 digits, so it may give up whole digits for a larger scale. That cast is exact or fails.
        return to_digits >= from_digits || !is_try_cast;
    }
    let keeps_sign = to.is_signed_integer() || from.is_unsigned_integer();
    from.is_integer() && keeps_sign && to.primitive_width() > from.primitive_width()
}

/// The most digits that an integer or a decimal has before the point, and its digits after the point.
fn digits(data_type: &DataType) -> Option<(i16, i8)> {
    use DataType::*;
    Some(match *data_type {
        Int8 | UInt8 => (3, 0),
        Int16 | UInt16 => (5, 0),
        Int32 | UInt32 => (10, 0),
        Int64 => (19, 0),
        UInt64 => (20, 0),
        Decimal32(precision, scale)
        | Decimal64(precision, scale)
        | Decimal128(precision, scale)
        | Decimal256(precision, scale) => (i16::from(precision) - i16::from(scale), scale),
        _ => return None,
    })
}

/// Rounds the literals that a widened timestamp is compared with to whole units of that timestamp.
///
/// When DataFusion drops the cast, it cuts the literal's fraction off. For `t` in seconds, `t < 10.5` would become
/// `t < 10`. It is made `t < 11.0` first, which is the same test, and which still prunes.
fn align_timestamps(expr: &mut Expr, context: &SimplifyContext) -> Result<()> {
    let Some((subject, bounds)) = as_comparison(expr) else { return Ok(()) };
    let Some(step) = step_between_values(subject, context)? else { return Ok(()) };
    let mut is_aligned = true;
    for (op, bound) in bounds {
        if let Expr::Literal(value, _) = bound {
            is_aligned &= align(value, op, step);
        } else if !reads_data(bound) {
            // The simplifier has yet to fold this constant. The next round sees the literal.
            hide(bound);
        }
    }
    if !is_aligned {
        wrap(subject, opaque);
    }
    Ok(())
}

/// If `expr` casts a timestamp to a finer unit, returns how many fine units make one of the coarsest unit under it.
fn step_between_values(expr: &Expr, context: &SimplifyContext) -> Result<Option<i64>> {
    let per_second = |data_type: &DataType| match data_type {
        DataType::Timestamp(TimeUnit::Second, _) => Some(1),
        DataType::Timestamp(TimeUnit::Millisecond, _) => Some(1_000),
        DataType::Timestamp(TimeUnit::Microsecond, _) => Some(1_000_000),
        DataType::Timestamp(TimeUnit::Nanosecond, _) => Some(1_000_000_000),
        _ => None,
    };
    let Expr::Cast(outermost) = expr else { return Ok(None) };
    let Some(fine) = per_second(outermost.field.data_type()) else { return Ok(None) };
    let (mut coarse, mut operand) = (fine, expr);
    while let Expr::Cast(cast) = operand
        && let Some(units) = per_second(&context.get_data_type(&cast.expr)?)
    {
        coarse = coarse.min(units);
        operand = &cast.expr;
    }
    Ok(if coarse < fine { Some(fine / coarse) } else { None })
}

/// Makes `bound` a multiple of `step`, without changing `x op bound` for any multiple `x`. Returns false if it cannot.
fn align(bound: &mut ScalarValue, op: Operator, step: i64) -> bool {
    let (ScalarValue::TimestampMillisecond(Some(value), _)
    | ScalarValue::TimestampMicrosecond(Some(value), _)
    | ScalarValue::TimestampNanosecond(Some(value), _)) = bound
    else {
        return bound.is_null();
    };
    let excess = value.rem_euclid(step);
    let aligned = match op {
        _ if excess == 0 => Some(*value),
        Operator::LtEq | Operator::Gt => value.checked_sub(excess),
        Operator::Lt | Operator::GtEq => value.checked_add(step - excess),
        _ => None,
    };
    let Some(aligned) = aligned else { return false };
    *value = aligned;
    true
}
