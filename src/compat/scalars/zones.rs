//! The session's time zone.
//!
//! In SQL a TIMESTAMPTZ is an instant, and its hour or date is that in the session's zone. In Arrow each timestamp type
//! carries a zone of its own, and DataFusion uses that. So before any operation that reads the calendar, we relabel its
//! operand with the session's zone, which changes no instant.
//!
//! Where no zone is set, DataFusion makes TIMESTAMPTZ and `now()` plain timestamps, so that AT TIME ZONE cannot tell an
//! instant from a clock time (<https://github.com/apache/datafusion/issues/25165>). We bind such a statement under
//! [`DEFAULT_ZONE`], and take that label off the columns of its result, which so keep the type that they always had.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::{Expr, LogicalPlan, Statement, cast};
use datafusion_common::Result;
use datafusion_common::config::ConfigOptions;
use itertools::Itertools;

use super::kernels::is_utc;
use super::types::{with_zone, zone_of};
use crate::logical::{columns_of, map_inputs, named_as, project};

/// UTC, in a spelling that files and users hardly use, so that it marks the types that got their zone by default.
pub const DEFAULT_ZONE: &str = "+00";

pub fn session_zone(config: &ConfigOptions) -> Arc<str> {
    config.execution.time_zone.as_deref().unwrap_or(DEFAULT_ZONE).into()
}

/// Returns a copy of `state` whose zone is [`DEFAULT_ZONE`].
pub fn with_default_zone(state: &SessionState) -> Result<SessionState> {
    let mut state = state.clone();
    state.config_mut().options_mut().execution.time_zone = Some(DEFAULT_ZONE.into());
    // Functions such as `now()` hold a copy of the zone. Each is listed under its aliases too.
    let functions = state.scalar_functions().iter().filter(|(name, function)| function.name() == *name);
    let updated = functions.filter_map(|(_, function)| function.inner().with_updated_config(state.config_options()));
    for function in updated.collect_vec() {
        state.register_udf(Arc::new(function))?;
    }
    Ok(state)
}

/// Returns the type that an instant of `data_type` must have for the calendar of `zone` to apply to it.
pub fn relabelled(data_type: &DataType, zone: &Arc<str>) -> DataType {
    match zone_of(data_type) {
        Some(own) if !(is_utc(own) && is_utc(zone)) => with_zone(data_type, Some(zone)),
        _ => data_type.clone(),
    }
}

/// Gives the columns that leave the database the zone that is set, or none, in place of [`DEFAULT_ZONE`].
pub fn label_result(plan: LogicalPlan, zone: Option<&Arc<str>>) -> Result<LogicalPlan> {
    match plan {
        LogicalPlan::Copy(_) | LogicalPlan::Statement(Statement::Prepare(_)) => {
            return map_inputs(plan, &mut |query| label_result(query, zone));
        }
        LogicalPlan::Ddl(_) | LogicalPlan::Dml(_) => return Ok(plan),
        _ => {}
    }
    let schema = Arc::clone(plan.schema());
    let (mut columns, mut has_changed) = (columns_of(&schema), false);
    for (column, field) in columns.iter_mut().zip(schema.fields()) {
        let shown = shown_type(field.data_type(), zone);
        if shown != *field.data_type() {
            *column = cast(std::mem::take::<Expr>(column), shown);
            has_changed = true;
        }
    }
    if has_changed { project(plan, named_as(columns, &schema)) } else { Ok(plan) }
}

fn shown_type(data_type: &DataType, zone: Option<&Arc<str>>) -> DataType {
    let shown = |field: &FieldRef| Arc::new(field.as_ref().clone().with_data_type(shown_type(field.data_type(), zone)));
    match data_type {
        DataType::Timestamp(_, Some(own)) if &**own == DEFAULT_ZONE => with_zone(data_type, zone),
        DataType::List(item) => DataType::List(shown(item)),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(shown).collect()),
        other => other.clone(),
    }
}
