//! Plans arithmetic on dates, timestamps and intervals, and AT TIME ZONE.
//!
//! These decide the type of their result, which the binder must know. So they are planned while binding, and again
//! during coercion, when the types of their operands are final.
//!
//! DataFusion drops the hours that are added to a date ([#19527]), cannot multiply an interval, and takes AT TIME ZONE
//! for a cast ([#25175]).
//!
//! [#19527]: https://github.com/apache/datafusion/issues/19527
//! [#25175]: https://github.com/apache/datafusion/issues/25175

use std::sync::Arc;

use arrow::datatypes::{DataType, IntervalMonthDayNano, IntervalUnit, TimeUnit};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, binary_expr, lit};
use datafusion_common::{DFSchema, Result, ScalarValue, plan_err};

use super::branches::branches;
use super::exact::mark_casts;
use super::kernels::{
    AT_TIME_ZONE, CONVERT, DIVIDE_INTERVAL, MULTIPLY_INTERVAL, Moment, SHIFT_BACK, SHIFT_FORWARD, is_utc,
};
use super::timestamps::{avoid_nanoseconds, is_far_constant};
use super::types::{INTERVAL, is_date, is_point_in_time, is_span, is_timestamp, type_of, with_zone, zone_of};
use super::zones::DEFAULT_ZONE;
use crate::logical::constant;

/// Coerces the operands of `expr`, if it is arithmetic.
pub fn coerce_arithmetic(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    if let Some([point, zone]) = AT_TIME_ZONE.arguments(&expr) {
        return at_time_zone(point.clone(), zone.clone(), schema);
    }
    let (mut left, op, mut right) = match expr {
        _ if let Some([left, right]) = SHIFT_FORWARD.arguments(&expr) => (left.clone(), Operator::Plus, right.clone()),
        _ if let Some([left, right]) = SHIFT_BACK.arguments(&expr) => (left.clone(), Operator::Minus, right.clone()),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if op.is_numerical_operators() => (*left, op, *right),
        other => return Ok(other),
    };

    let types = [type_of(&left, schema)?, type_of(&right, schema)?];
    if let Some(planned) = temporal_arithmetic([&left, &right], &types, op, schema)? {
        return Ok(planned);
    }
    // DataFusion takes the bounds on a difference of dates for a duration, and then fails to compare them with a number.
    if op == Operator::Minus && types.iter().all(is_date) {
        let day_number = |date: Expr| date.cast_to(&DataType::Date32, schema)?.cast_to(&DataType::Int64, schema);
        return Ok(day_number(left)? - day_number(right)?);
    }
    if types.contains(&DataType::Float64) && types.iter().all(DataType::is_numeric) {
        mark_casts(vec![&mut left, &mut right], schema)?;
    }
    Ok(binary_expr(left, op, right))
}

/// Returns our plan for an operator whose operands have `types`, or `None` if DataFusion's is right.
pub fn temporal_arithmetic(
    operands: [&Expr; 2],
    types: &[DataType; 2],
    op: Operator,
    schema: &DFSchema,
) -> Result<Option<Expr>> {
    let is_step = |point: &DataType, step: &DataType| {
        is_point_in_time(point) && (is_span(step) || is_date(point) && step.is_integer())
    };
    let ([left, right], [left_type, right_type]) = (operands, types);
    let both = || [left.clone(), right.clone()];
    let planned = match op {
        Operator::Plus if is_step(left_type, right_type) => {
            SHIFT_FORWARD.call(both(), &shifted_type(left_type, right, schema)?)
        }
        Operator::Plus if is_step(right_type, left_type) => {
            SHIFT_FORWARD.call(both(), &shifted_type(right_type, left, schema)?)
        }
        Operator::Minus if is_step(left_type, right_type) => {
            SHIFT_BACK.call(both(), &shifted_type(left_type, right, schema)?)
        }
        Operator::Plus if is_timestamp(left_type) && right_type.is_string() => {
            SHIFT_FORWARD.call([left.clone(), right.clone().cast_to(&INTERVAL, schema)?], left_type)
        }
        Operator::Minus if types.iter().all(is_point_in_time) && types.iter().any(is_timestamp) => {
            return difference(both(), types, schema);
        }
        Operator::Multiply
            if types.iter().any(is_span) && types.iter().any(|own| own.is_numeric() || own.is_null()) =>
        {
            MULTIPLY_INTERVAL.call(both(), &INTERVAL)
        }
        Operator::Divide if is_span(left_type) && (right_type.is_numeric() || right_type.is_null()) => {
            DIVIDE_INTERVAL.call(both(), &INTERVAL)
        }
        _ => return Ok(None),
    };
    planned.map(Some)
}

/// Plans `-operand`, which DataFusion refuses for a difference of timestamps.
pub fn negate(operand: Expr, schema: &DFSchema) -> Result<Expr> {
    match type_of(&operand, schema) {
        Ok(duration @ DataType::Duration(_)) => Ok(lit(ScalarValue::new_zero(&duration)?) - operand),
        _ => Ok(-operand),
    }
}

/// Returns the type of a date or a timestamp after `step` is added to it.
fn shifted_type(point: &DataType, step: &Expr, schema: &DFSchema) -> Result<DataType> {
    let step_unit = match type_of(step, schema)? {
        DataType::Duration(unit) => unit,
        _ if is_whole_days(step, schema) => return Ok(point.clone()),
        _ => match constant_interval(step) {
            Some(interval) => Moment { seconds: 0, nanos: 0 }.plus_nanos(interval.nanoseconds).unit(),
            None => TimeUnit::Second,
        },
    };
    Ok(match point {
        DataType::Timestamp(unit, zone) => {
            DataType::Timestamp(step_unit.min(TimeUnit::Microsecond).max(*unit), zone.clone())
        }
        // Microseconds reach the year 9999, which nanoseconds do not.
        _ => DataType::Timestamp(TimeUnit::Microsecond, None),
    })
}

fn constant_interval(expr: &Expr) -> Option<IntervalMonthDayNano> {
    match constant(expr, &INTERVAL)? {
        ScalarValue::IntervalMonthDayNano(interval) => Some(interval.unwrap_or_default()),
        _ => None,
    }
}

/// Whether `step` is an integer, or an interval that is seen to have no hours, as `n * INTERVAL '1 week'` has none.
#[recursive::recursive]
fn is_whole_days(step: &Expr, schema: &DFSchema) -> bool {
    match type_of(step, schema) {
        Ok(data_type) if data_type.is_integer() || data_type.is_null() => return true,
        Ok(DataType::Interval(IntervalUnit::YearMonth)) => return true,
        Ok(DataType::Interval(_)) => {}
        _ => return false,
    }
    if let Some(interval) = constant_interval(step) {
        return interval.nanoseconds == 0;
    }
    let parts = match step {
        _ if let Some(operands) = MULTIPLY_INTERVAL.arguments(step) => operands.iter().collect(),
        Expr::Alias(alias) => vec![alias.expr.as_ref()],
        Expr::Negative(operand) => vec![operand.as_ref()],
        Expr::BinaryExpr(BinaryExpr { left, right, .. }) => vec![left.as_ref(), right.as_ref()],
        Expr::Cast(cast) => return ends_in_days(&cast.expr),
        other => branches(other),
    };
    !parts.is_empty() && parts.into_iter().all(|part| is_whole_days(part, schema))
}

/// Whether `text` is built as `n || ' days'` is, or with a longer unit.
fn ends_in_days(text: &Expr) -> bool {
    let unit = match text {
        Expr::BinaryExpr(BinaryExpr { op: Operator::StringConcat, right, .. }) => right,
        Expr::ScalarFunction(call) if call.name() == "concat" && call.args.len() == 2 => &call.args[1],
        _ => return false,
    };
    let Some(ScalarValue::Utf8(Some(unit))) = constant(unit, &DataType::Utf8) else { return false };
    matches!(unit.trim().to_lowercase().trim_end_matches('s'), "day" | "week" | "month" | "year")
}

/// Gives the operands of `timestamp - timestamp` one type, where DataFusion would refuse them, drop a zone or overflow.
fn difference(mut operands: [Expr; 2], types: &[DataType; 2], schema: &DFSchema) -> Result<Option<Expr>> {
    let zone = types.iter().find_map(zone_of);
    let is_far = operands.iter().any(is_far_constant);
    if !is_far && (zone.is_none() || zone_of(&types[0]) == zone_of(&types[1])) {
        return Ok(None);
    }
    let unit =
        |data_type: &DataType| if let DataType::Timestamp(unit, _) = data_type { *unit } else { TimeUnit::Nanosecond };
    let unit = if is_far { TimeUnit::Microsecond } else { unit(&types[0]).max(unit(&types[1])) };
    for operand in &mut operands {
        *operand = std::mem::take(operand).cast_to(&DataType::Timestamp(unit, zone.cloned()), schema)?;
    }
    let [left, right] = operands;
    Ok(Some(left - right))
}

/// Plans `point AT TIME ZONE zone`. It turns a TIMESTAMPTZ into a TIMESTAMP, and anything else into a TIMESTAMPTZ.
pub fn at_time_zone(mut point: Expr, zone: Expr, schema: &DFSchema) -> Result<Expr> {
    let zone_type = type_of(&zone, schema)?;
    if !zone_type.is_string() && !zone_type.is_null() {
        return plan_err!("AT TIME ZONE takes the name of a zone, such as 'Europe/Berlin'");
    }
    let point_type = type_of(&point, schema)?;
    if zone_of(&point_type).is_some() {
        return AT_TIME_ZONE.call([point, zone], &with_zone(&point_type, None));
    }

    let label: Arc<str> = match zone.as_literal().and_then(|name| name.try_as_str()?) {
        Some(name) if is_utc(name) && !name.starts_with('+') => "UTC".into(),
        Some(name) => name.into(),
        None => DEFAULT_ZONE.into(),
    };
    let unit = if is_far_constant(&point) { TimeUnit::Microsecond } else { TimeUnit::Nanosecond };
    let result = DataType::Timestamp(unit, Some(label));
    if point_type.is_string() && zone.as_literal().is_some() {
        // The text may have an offset of its own, which the parser then prefers to the zone.
        return CONVERT.call([point], &result);
    }
    if !is_point_in_time(&point_type) && !point_type.is_null() {
        point = point.cast_to(&with_zone(&result, None), schema)?;
    }
    avoid_nanoseconds(&mut point, schema)?;
    AT_TIME_ZONE.call([point, zone], &result)
}
