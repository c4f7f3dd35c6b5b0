//! Lets the table functions `generate_series` and `range` take arguments of any fitting type.
//!
//! DataFusion's take only BIGINTs, two dates, or two timestamps in nanoseconds, and only an interval as the step.

use std::sync::Arc;

use arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use datafusion::catalog::{TableFunction, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::functions_table::generate_series::{GenerateSeriesFunc, RangeFunc};
use datafusion::logical_expr::{Expr, lit};
use datafusion_common::{Result, ScalarValue};

use super::implementation;

/// If `function` is one of DataFusion's two series, returns a function that casts its arguments first.
pub fn with_coercion(function: &TableFunction) -> Option<TableFunction> {
    let inner = function.function();
    if implementation::<GenerateSeriesFunc>(inner.as_ref()).is_none()
        && implementation::<RangeFunc>(inner.as_ref()).is_none()
    {
        return None;
    }
    Some(TableFunction::new(function.name().into(), Arc::new(CoercingSeries(Arc::clone(inner)))))
}

#[derive(Debug)]
struct CoercingSeries(Arc<dyn TableFunctionImpl>);

impl TableFunctionImpl for CoercingSeries {
    fn call_with_args(&self, call: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        let Some(values) = call.exprs().iter().map(Expr::as_literal).collect::<Option<Vec<_>>>() else {
            return self.0.call_with_args(call);
        };
        let arguments: Vec<Expr> = coerce(&values)?.into_iter().map(lit).collect();
        self.0.call_with_args(TableFunctionArgs::new(&arguments, call.session()))
    }
}

fn coerce(values: &[&ScalarValue]) -> Result<Vec<ScalarValue>> {
    let is_time_or_text = |value: &ScalarValue| value.data_type().is_temporal() || value.data_type().is_string();
    if let [start, end, step] = values
        && values.iter().all(|value| is_time_or_text(value) || value.is_null())
        && values.iter().any(|value| is_time_or_text(value))
    {
        let zone = [start, end].into_iter().find_map(|bound| match bound.data_type() {
            DataType::Timestamp(_, zone) => zone,
            _ => None,
        });
        let timestamp = DataType::Timestamp(TimeUnit::Nanosecond, zone);
        let interval = DataType::Interval(IntervalUnit::MonthDayNano);
        return Ok(vec![start.cast_to(&timestamp)?, end.cast_to(&timestamp)?, step.cast_to(&interval)?]);
    }
    let widened = |value: &&ScalarValue| match value.data_type() {
        data_type if data_type.is_integer() && value.is_null() => Ok(ScalarValue::Null),
        data_type if data_type.is_integer() => value.cast_to(&DataType::Int64),
        _ => Ok((*value).clone()),
    };
    values.iter().map(widened).collect()
}
