//! Replaces casts and functions of time and text by our kernels, once coercion has added all its casts.
//!
//! No replacement changes a type or a column name.

use std::sync::Arc;

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{Expr, ExprSchemable, cast, lit, when};
use datafusion_common::config::ConfigOptions;
use datafusion_common::tree_node::Transformed;
use datafusion_common::{DFSchema, Result, ScalarValue};

use super::kernels::{
    CONVERT, DATE_PART, DATE_TRUNC, Kernel, SHIFT_BACK, SHIFT_FORWARD, TO_CHAR, TO_DATE, TO_TIMESTAMP, TRY_CONVERT,
    is_utc,
};
use super::types::{INTERVAL, is_date, is_point_in_time, is_span, is_timestamp, type_of, zone_of};
use super::zones::relabelled;
use crate::logical::constant;

/// Replaces expressions over the columns of `schema`.
pub struct Replacer<'a> {
    pub schema: &'a DFSchema,
    /// The session's zone, or `None` where each timestamp is read in the zone of its own type.
    pub zone: Option<&'a Arc<str>>,
}

impl Replacer<'_> {
    /// Replaces `expr` itself, but not its operands.
    pub fn replace(&self, expr: Expr) -> Result<Transformed<Expr>> {
        let replaced = match &expr {
            Expr::Cast(cast) => self.cast(&cast.expr, cast.field.data_type(), &CONVERT)?,
            Expr::TryCast(cast) => self.cast(&cast.expr, cast.field.data_type(), &TRY_CONVERT)?,
            Expr::ScalarFunction(call) => self.call(&expr, call)?,
            _ => None,
        };
        Ok(replaced.map_or(Transformed::no(expr), Transformed::yes))
    }

    /// Returns `data_type` with the session's zone, if it has a zone.
    fn local(&self, data_type: &DataType) -> DataType {
        self.zone.map_or_else(|| data_type.clone(), |zone| relabelled(data_type, zone))
    }

    fn localize(&self, expr: &Expr) -> Result<Expr> {
        let data_type = expr.get_type(self.schema)?;
        expr.clone().cast_to(&self.local(&data_type), self.schema)
    }

    fn cast(&self, operand: &Expr, to: &DataType, kernel: &'static Kernel) -> Result<Option<Expr>> {
        if !(to.is_temporal() || to.is_string() || to.is_decimal()) {
            return Ok(None);
        }
        let from = type_of(operand, self.schema)?;
        let is_ours = match (&from, to) {
            (from, to) if from.is_string() => is_point_in_time(to) || *to == INTERVAL || to.is_decimal(),
            (from, to) if to.is_string() => from.is_temporal() && !is_date(from),
            (DataType::Duration(_), to) => *to == INTERVAL,
            // Arrow's message on overflow names neither the value nor a remedy.
            (DataType::Timestamp(unit, None), DataType::Timestamp(TimeUnit::Nanosecond, None)) => {
                *unit < TimeUnit::Nanosecond
            }
            (from, to) => self.crosses_zones(from, to),
        };
        if !is_ours {
            return Ok(None);
        }
        let converted = kernel.call([self.localize(operand)?], &self.local(to))?;
        converted.cast_to(to, self.schema).map(Some)
    }

    /// Whether a cast goes between an instant and a clock time, date or time of day, and not simply in UTC.
    fn crosses_zones(&self, from: &DataType, to: &DataType) -> bool {
        let is_local = |own: &DataType| own.is_temporal() && !is_span(own);
        match (self.zone, zone_of(from), zone_of(to)) {
            (Some(session), Some(own), None) | (Some(session), None, Some(own)) => {
                is_local(from) && is_local(to) && !(is_utc(session) && is_utc(own))
            }
            _ => false,
        }
    }

    fn call(&self, expr: &Expr, call: &ScalarFunction) -> Result<Option<Expr>> {
        let shift = [&SHIFT_FORWARD, &SHIFT_BACK].into_iter().find_map(|shift| Some((shift, shift.arguments(expr)?)));
        let reads_calendar =
            matches!(call.name(), "date_part" | "date_trunc" | "to_char" | "to_date" | "generate_series" | "range");
        if shift.is_none() && !reads_calendar && !call.name().starts_with("to_timestamp") {
            return Ok(None);
        }

        let result = expr.get_type(self.schema)?;
        let written = shift.map_or(&call.args[..], |(_, operands)| operands);
        let arguments = written.iter().map(|argument| self.localize(argument)).collect::<Result<Vec<_>>>()?;
        let local = match shift {
            Some((shift, _)) => shift.call(arguments, &self.local(&result))?,
            None => self.function(call, arguments, &self.local(&result))?,
        };
        local.cast_to(&result, self.schema).map(Some)
    }

    /// Returns a call that does what `call` should, on `arguments` that are in the session's zone.
    fn function(&self, call: &ScalarFunction, arguments: Vec<Expr>, result: &DataType) -> Result<Expr> {
        let types = arguments.iter().map(|argument| type_of(argument, self.schema)).collect::<Result<Vec<_>>>()?;
        let text = |index: usize| constant(&arguments[index], &DataType::Utf8)?.try_as_str()?.map(str::to_lowercase);
        let is_long_period =
            || text(0).is_some_and(|part| ["decade", "centur", "millenni"].iter().any(|long| part.starts_with(long)));

        let kernel = match (call.name(), types.as_slice()) {
            ("date_part", [_, value]) if is_span(value) || is_long_period() => &DATE_PART,
            ("date_trunc", [_, value]) if is_timestamp(value) => &DATE_TRUNC,
            // These two names are DataFusion's formats for a duration.
            ("to_char", [value, _]) if is_span(value) && matches!(text(1).as_deref(), Some("pretty" | "iso8601")) => {
                return Ok(call.func.call(arguments));
            }
            ("to_char", [_, _]) => return by_template(call, arguments, &TO_CHAR, result),
            ("to_date", [value, _]) if value.is_string() => return by_template(call, arguments, &TO_DATE, result),
            ("to_timestamp", [value, _]) if value.is_string() => {
                return by_template(call, arguments, &TO_TIMESTAMP, result);
            }
            (name, [value]) if name.starts_with("to_timestamp") && value.is_numeric() => {
                return Ok(from_epoch(call, arguments));
            }
            _ => return Ok(call.func.call(arguments)),
        };
        kernel.call(arguments, result)
    }
}

/// Leaves a format with a `%` to DataFusion, whose formats are those of `strftime`, and gives any other to `kernel`.
fn by_template(
    call: &ScalarFunction,
    arguments: Vec<Expr>,
    kernel: &'static Kernel,
    result: &DataType,
) -> Result<Expr> {
    let format = &arguments[1];
    match constant(format, &DataType::Utf8) {
        Some(ScalarValue::Utf8(Some(format))) if !format.contains('%') => kernel.call(arguments, result),
        Some(_) => Ok(call.func.call(arguments)),
        None => {
            let has_percent = cast(format.clone(), DataType::Utf8).like(lit(r"%\%%"));
            when(has_percent, call.func.call(arguments.clone())).otherwise(kernel.call(arguments, result)?)
        }
    }
}

/// Counts seconds since 1970 in UTC. DataFusion would count them from that date in the session's zone
/// (<https://github.com/apache/datafusion/issues/10308>).
fn from_epoch(call: &ScalarFunction, arguments: Vec<Expr>) -> Expr {
    let mut in_utc = ConfigOptions::default();
    in_utc.execution.time_zone = Some("+00:00".into());
    match call.func.inner().with_updated_config(&in_utc) {
        Some(function) => function.call(arguments),
        None => call.func.call(arguments),
    }
}
