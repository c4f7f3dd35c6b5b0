//! Makes window frames work over every type of key, and `lag` and `lead` with any offset and default.

use std::sync::Arc;

use arrow::compute::kernels::cast_utils::parse_interval_month_day_nano;
use arrow::datatypes::{DataType, TimeUnit};
use datafusion::logical_expr::expr::{NullTreatment, WindowFunctionDefinition, WindowFunctionParams};
use datafusion::logical_expr::{
    Expr, ExprSchemable, LogicalPlan, Window, WindowFrame, WindowFrameBound, WindowFrameUnits, cast,
};
use datafusion::optimizer::OptimizerConfig;
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, Result, ScalarValue, plan_err};

use super::walk::{Rewritten, rewrite_up, unaliased, wrap};
use crate::compat::functions::shift_by_column;
use crate::logical::{any_node_with_subqueries, node_contains, rewrite_expressions};

/// More rows than any partition has, and few enough that adding a row's number cannot overflow.
const MOST_ROWS: u64 = 1 << 62;

/// Rewrites the frames that DataFusion would fail on. It runs before types are coerced, while a RANGE's offset is text.
pub fn adapt_frames(plan: LogicalPlan) -> Result<LogicalPlan> {
    let is_window = |node: &LogicalPlan| matches!(node, LogicalPlan::Window(_));
    if !any_node_with_subqueries(&plan, &is_window) {
        return Ok(plan);
    }
    let adapted =
        rewrite_up(plan, &mut |node| if is_window(&node) { adapt_node(node) } else { Ok(Transformed::no(node)) });
    Ok(adapted?.data)
}

fn adapt_node(node: LogicalPlan) -> Rewritten {
    let mut has_new_key = false;
    let adapted = rewrite_expressions(node, &mut |expr, schema| {
        expr.transform_up(|mut part| {
            let Expr::WindowFunction(call) = &mut part else { return Ok(Transformed::no(part)) };
            let keys = call.params.order_by.clone();
            match call.params.window_frame.units {
                WindowFrameUnits::Range => adapt_range(&mut call.params, schema)?,
                WindowFrameUnits::Rows | WindowFrameUnits::Groups => cap_offsets(&mut call.params.window_frame),
            }
            has_new_key |= call.params.order_by != keys;
            Ok(Transformed::yes(part))
        })
    })?;

    // All the calls of one node must have the same keys, so each call then gets a node of its own.
    match adapted.data {
        LogicalPlan::Window(Window { window_expr: calls, mut input, .. }) if has_new_key => {
            for call in calls {
                input = Arc::new(LogicalPlan::Window(Window::try_new(vec![call], input)?));
            }
            Ok(Transformed::yes(Arc::unwrap_or_clone(input)))
        }
        node => Ok(Transformed::yes(node)),
    }
}

fn adapt_range(params: &mut WindowFunctionParams, schema: &DFSchema) -> Result<()> {
    use DataType::{Date32, Date64, Dictionary, Duration, Interval, Null, Time32, Time64, Timestamp};
    let frame = &mut params.window_frame;
    let Some(key) = params.order_by.first_mut().map(|key| &mut key.expr) else { return Ok(()) };
    let key_type = match key.get_type(schema) {
        Ok(Dictionary(_, values)) => *values,
        // An expression that has no type is reported by coercion.
        other => other.unwrap_or(Null),
    };
    if key_type.is_numeric() || matches!(key_type, Date32 | Date64 | Timestamp(..)) {
        return Ok(());
    }

    // Without an offset, RANGE means the same as GROUPS, which needs no arithmetic on the key.
    if offsets(frame).all(|offset| offset.is_null()) {
        if !key_type.is_string() {
            frame.units = WindowFrameUnits::Groups;
        }
        return Ok(());
    }
    match key_type {
        // `compat::scalars` turns an interval and its offsets into numbers.
        Null | Duration(_) | Interval(_) => {}
        Time32(_) | Time64(_) => {
            wrap(key, |time| cast(cast(time, Time64(TimeUnit::Nanosecond)), DataType::Int64));
            for offset in offsets(frame) {
                if let ScalarValue::Utf8(Some(text)) = offset {
                    *text = offset_in_nanoseconds(text)?.to_string();
                }
            }
        }
        _ => {
            return plan_err!(
                "RANGE with an offset needs ORDER BY a number, a date, a time or an interval, not {key_type}"
            );
        }
    }
    Ok(())
}

/// Reads the offset of a RANGE over times of day, which does not wrap round at midnight.
fn offset_in_nanoseconds(text: &str) -> Result<i64> {
    const DAY: i64 = 86_400_000_000_000;
    if text.parse::<f64>().is_ok() {
        return plan_err!("the offset of a RANGE over times must be an interval, such as INTERVAL '{text} hours'");
    }
    let offset = parse_interval_month_day_nano(text)?;
    if offset.months < 0 || offset.days < 0 || offset.nanoseconds < 0 {
        return plan_err!("the offset of a RANGE cannot be negative, as '{text}' is");
    }
    Ok(if offset.months > 0 || offset.days > 0 { DAY } else { offset.nanoseconds })
}

fn cap_offsets(frame: &mut WindowFrame) {
    for offset in offsets(frame) {
        if let ScalarValue::UInt64(Some(rows)) = offset {
            *rows = MOST_ROWS.min(*rows);
        }
    }
}

/// The offsets of the two ends of `frame`. That of an UNBOUNDED end is NULL.
fn offsets(frame: &mut WindowFrame) -> impl Iterator<Item = &mut ScalarValue> {
    [&mut frame.start_bound, &mut frame.end_bound].into_iter().filter_map(|bound| match bound {
        WindowFrameBound::Preceding(offset) | WindowFrameBound::Following(offset) => Some(offset),
        WindowFrameBound::CurrentRow => None,
    })
}

/// Replaces `lag` and `lead` by ours where DataFusion's would fail or be wrong.
pub fn shift_by_row(node: LogicalPlan, _: &dyn OptimizerConfig) -> Rewritten {
    let replacement = |part: &Expr| {
        let Expr::WindowFunction(call) = part else { return None };
        let WindowFunctionDefinition::WindowUDF(function) = &call.fun else { return None };
        let literal = |position: usize| call.params.args.get(position).map(|argument| unaliased(argument).as_literal());
        let has_plain_offset = literal(1).is_none_or(|offset| offset.is_some_and(|offset| !offset.is_null()));
        let has_plain_default = literal(2).is_none_or(|default| default.is_some());
        let ignores_nulls = call.params.null_treatment == Some(NullTreatment::IgnoreNulls);
        if has_plain_offset && has_plain_default && !ignores_nulls { None } else { shift_by_column(function) }
    };
    if !matches!(node, LogicalPlan::Window(_)) || !node_contains(&node, &|part| replacement(part).is_some()) {
        return Ok(Transformed::no(node));
    }
    rewrite_expressions(node, &mut |expr, _| {
        expr.transform_up(|mut part| match (replacement(&part), &mut part) {
            (Some(function), Expr::WindowFunction(call)) => {
                call.fun = WindowFunctionDefinition::WindowUDF(function);
                Ok(Transformed::yes(part))
            }
            _ => Ok(Transformed::no(part)),
        })
    })
}
