//! Sorts, groups and takes the extremes of intervals by their length, so that `24 hours` equals `1 day`.
//!
//! A key of a sort or of a window is replaced by its length. Where the interval itself is output, as by MIN or as the
//! key of a group, the node works on packed intervals, and a projection above it unpacks them.

use std::sync::Arc;

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::functions_aggregate::expr_fn::min;
use datafusion::logical_expr::expr::{AggregateFunction, WindowFunction};
use datafusion::logical_expr::{
    Aggregate, Distinct, Expr, ExprSchemable, LogicalPlan, SortExpr, Window, WindowFrameBound, WindowFrameUnits, ident,
};
use datafusion_common::{DFSchema, Result, ScalarValue, not_impl_err, plan_datafusion_err, plan_err};
use itertools::Itertools;

use super::kernels::{
    INTERVAL_KEY, KEY_TYPE, PACK_INTERVAL, PACKED_TYPE, UNPACK_INTERVAL, interval_key, parse_interval,
};
use super::types::{INTERVAL, is_date, is_interval, is_point_in_time, is_span, type_of};
use crate::logical::{columns_of, named_as, project};

/// Replaces `key` by its length, if it is an interval.
fn by_length(key: &mut Expr, schema: &DFSchema) -> Result<()> {
    if is_interval(&type_of(key, schema)?) {
        *key = INTERVAL_KEY.call([std::mem::take(key)], &KEY_TYPE)?;
    }
    Ok(())
}

fn sort_by_length(keys: &mut [SortExpr], schema: &DFSchema) -> Result<()> {
    keys.iter_mut().try_for_each(|key| by_length(&mut key.expr, schema))
}

/// Rewrites the ORDER BY of an aggregate, and the argument of `count(DISTINCT …)`.
pub fn coerce_aggregate_keys(call: &mut AggregateFunction, schema: &DFSchema) -> Result<()> {
    if !call.params.distinct {
        return sort_by_length(&mut call.params.order_by, schema);
    }
    if call.func.name() == "count" {
        call.params.args.iter_mut().try_for_each(|argument| by_length(argument, schema))?;
    }
    Ok(())
}

/// Rewrites the keys of a window, and the offsets of a RANGE frame.
pub fn coerce_window_keys(call: &mut WindowFunction, schema: &DFSchema) -> Result<()> {
    let params = &mut call.params;
    if let (WindowFrameUnits::Range, Some(first)) = (params.window_frame.units, params.order_by.first_mut()) {
        let key_type = type_of(&first.expr, schema)?;
        for bound in [&mut params.window_frame.start_bound, &mut params.window_frame.end_bound] {
            if let WindowFrameBound::Preceding(offset) | WindowFrameBound::Following(offset) = bound {
                coerce_offset(offset, &mut first.expr, &key_type, schema)?;
            }
        }
        if is_span(&key_type) {
            first.expr = INTERVAL_KEY.call([std::mem::take(&mut first.expr)], &KEY_TYPE)?;
        }
    }
    params.partition_by.iter_mut().try_for_each(|key| by_length(key, schema))?;
    sort_by_length(&mut params.order_by, schema)
}

/// Reads the offset of a RANGE frame over time. The binder leaves it as text, and DataFusion would take `6` for months.
fn coerce_offset(offset: &mut ScalarValue, key: &mut Expr, key_type: &DataType, schema: &DFSchema) -> Result<()> {
    let Some(Some(text)) = offset.try_as_str() else { return Ok(()) };
    if !is_point_in_time(key_type) && !is_span(key_type) {
        return Ok(());
    }
    let text = match text.parse::<f64>() {
        Ok(_) if is_date(key_type) => format!("{text} days"),
        Ok(_) => {
            return plan_err!("the offset of a RANGE over time must be an interval, such as INTERVAL '{text} days'");
        }
        Err(_) => text.into(),
    };
    let interval = parse_interval(&text).ok_or_else(|| plan_datafusion_err!("'{text}' is not an interval"))?;

    if is_span(key_type) {
        *offset = ScalarValue::from(interval_key(interval).to_string());
        return Ok(());
    }
    if is_date(key_type) && interval.nanoseconds != 0 {
        *key = std::mem::take(key).cast_to(&DataType::Timestamp(TimeUnit::Microsecond, None), schema)?;
    }
    *offset = ScalarValue::IntervalMonthDayNano(Some(interval));
    Ok(())
}

/// Rewrites `node` if it sorts, groups or takes an extreme of intervals. Its columns keep their names and types.
pub fn order_intervals(node: LogicalPlan) -> Result<LogicalPlan> {
    let has_interval = node.schema().fields().iter().any(|field| is_interval(field.data_type()));
    match node {
        LogicalPlan::Sort(mut sort) => {
            sort_by_length(&mut sort.expr, sort.input.schema())?;
            Ok(LogicalPlan::Sort(sort))
        }
        LogicalPlan::Distinct(Distinct::On(mut distinct)) => {
            let schema = Arc::clone(distinct.input.schema());
            distinct.on_expr.iter_mut().try_for_each(|key| by_length(key, &schema))?;
            sort_by_length(distinct.sort_expr.as_deref_mut().unwrap_or_default(), &schema)?;
            Ok(LogicalPlan::Distinct(Distinct::On(distinct)))
        }
        LogicalPlan::Distinct(Distinct::All(input)) if has_interval => {
            let keys = columns_of(input.schema());
            group(Aggregate::try_new(input, keys, Vec::new())?)
        }
        LogicalPlan::Aggregate(aggregate) if has_interval => group(aggregate),
        LogicalPlan::Window(window) => rewrite_window(window),
        other => Ok(other),
    }
}

/// Has `function` work on packed intervals, if it is a MIN or a MAX of intervals. Returns whether it was.
fn pack_extreme(function: &mut Expr, schema: &DFSchema) -> Result<bool> {
    let (name, arguments) = match function {
        Expr::Alias(alias) => return pack_extreme(&mut alias.expr, schema),
        Expr::AggregateFunction(call) => (call.func.name(), &mut call.params.args),
        Expr::WindowFunction(call) => (call.fun.name(), &mut call.params.args),
        _ => return Ok(false),
    };
    match (name, arguments.as_mut_slice()) {
        ("min" | "max", [argument]) if type_of(argument, schema)? == INTERVAL => {
            *argument = PACK_INTERVAL.call([std::mem::take(argument)], &PACKED_TYPE)?;
            Ok(true)
        }
        _ => Ok(false),
    }
}

/// Packs the extremes among `functions`, and unpacks their columns, which are the last ones of `outputs`.
fn pack_extremes(functions: &mut [Expr], outputs: &mut [Expr], schema: &DFSchema) -> Result<bool> {
    let mut has_changed = false;
    for (function, output) in functions.iter_mut().rev().zip(outputs.iter_mut().rev()) {
        if pack_extreme(function, schema)? {
            *output = UNPACK_INTERVAL.call([std::mem::take(output)], &INTERVAL)?;
            has_changed = true;
        }
    }
    Ok(has_changed)
}

fn rewrite_window(mut window: Window) -> Result<LogicalPlan> {
    let mut outputs = columns_of(&window.schema);
    let has_packed = pack_extremes(&mut window.window_expr, &mut outputs, window.input.schema())?;
    let keys = |call: &Expr| match call.clone().unalias() {
        Expr::WindowFunction(call) => call.params.order_by,
        _ => Vec::new(),
    };
    if !has_packed && window.window_expr.iter().map(keys).all_equal() {
        return Ok(LogicalPlan::Window(window));
    }

    // The calls of one node must have the same keys, and a RANGE frame may have changed those of only some.
    let mut plan = Arc::unwrap_or_clone(window.input);
    for call in window.window_expr {
        plan = LogicalPlan::Window(Window::try_new(vec![call], plan.into())?);
    }
    if has_packed { project(plan, named_as(outputs, &window.schema)) } else { Ok(plan) }
}

/// Groups by the length of each interval key. The group shows the one of its intervals that has the fewest months
/// and days.
fn group(mut aggregate: Aggregate) -> Result<LogicalPlan> {
    let schema = Arc::clone(aggregate.input.schema());
    let mut outputs = columns_of(&aggregate.schema);
    let mut has_changed = pack_extremes(&mut aggregate.aggr_expr, &mut outputs, &schema)?;

    for (index, key) in aggregate.group_expr.iter_mut().enumerate() {
        if let Expr::GroupingSet(sets) = key {
            if sets.distinct_expr().into_iter().any(|key| type_of(key, &schema).is_ok_and(|own| own == INTERVAL)) {
                return not_impl_err!(
                    "an INTERVAL as a key of ROLLUP, CUBE or GROUPING SETS; use its extract(epoch …)"
                );
            }
        } else if type_of(key, &schema)? == INTERVAL {
            let (interval, shown) = (std::mem::take(key).unalias(), format!("interval {index}"));
            aggregate.aggr_expr.push(min(PACK_INTERVAL.call([interval.clone()], &PACKED_TYPE)?).alias(&shown));
            *key = INTERVAL_KEY.call([interval], &KEY_TYPE)?.alias(format!("length {index}"));
            outputs[index] = UNPACK_INTERVAL.call([ident(shown)], &INTERVAL)?;
            has_changed = true;
        }
    }

    if !has_changed {
        return Ok(LogicalPlan::Aggregate(aggregate));
    }
    let grouped = Aggregate::try_new(aggregate.input, aggregate.group_expr, aggregate.aggr_expr)?;
    project(LogicalPlan::Aggregate(grouped), named_as(outputs, &aggregate.schema))
}
