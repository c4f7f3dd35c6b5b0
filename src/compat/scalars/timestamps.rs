//! Keeps timestamps out of nanoseconds where they need not be in them.
//!
//! DataFusion turns a date, a text or a timestamp of another unit into nanoseconds, which end in 2262. But tables mark
//! what is still valid with the year 9999. See <https://github.com/apache/datafusion/issues/25140>.

use std::sync::Arc;

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Union, Values, cast};
use datafusion_common::{DFSchema, Result, ScalarValue};

use super::comparisons::Operand;
use super::kernels::{Moment, SATURATE, moment_of};
use super::types::{is_date, is_point_in_time, type_of, with_zone, zone_of};
use crate::logical::{columns_of, contains, named_as, project};

const NANOSECONDS: DataType = DataType::Timestamp(TimeUnit::Nanosecond, None);

/// Whether `text` is a timestamp that nanoseconds cannot count.
pub fn is_far_timestamp(text: &str) -> bool {
    moment_of(&ScalarValue::from(text)).is_some_and(|moment| moment.ticks(&NANOSECONDS).is_none())
}

/// Whether `expr` is a constant that nanoseconds cannot count.
pub fn is_far_constant(expr: &Expr) -> bool {
    literal_moment(expr).is_some_and(|moment| moment.ticks(&NANOSECONDS).is_none())
}

/// Returns the time in a literal under casts and aliases.
fn literal_moment(expr: &Expr) -> Option<Moment> {
    match expr {
        Expr::Cast(cast) if is_point_in_time(cast.field.data_type()) => literal_moment(&cast.expr),
        Expr::Alias(alias) => literal_moment(&alias.expr),
        Expr::Literal(value, _) => moment_of(value),
        _ => None,
    }
}

/// Has `expr` count microseconds, if it only casts or truncates something that microseconds hold.
pub fn avoid_nanoseconds(expr: &mut Expr, schema: &DFSchema) -> Result<()> {
    match expr {
        Expr::Alias(alias) => avoid_nanoseconds(&mut alias.expr, schema)?,
        Expr::ScalarFunction(call) if call.name() == "date_trunc" && call.args.len() == 2 => {
            avoid_nanoseconds(&mut call.args[1], schema)?;
        }
        Expr::Cast(widening) if let DataType::Timestamp(TimeUnit::Nanosecond, zone) = widening.field.data_type() => {
            let microseconds = DataType::Timestamp(TimeUnit::Microsecond, zone.clone());
            avoid_nanoseconds(&mut widening.expr, schema)?;
            if needed_unit(&widening.expr, schema)?.is_some_and(|unit| unit <= TimeUnit::Microsecond) {
                *expr = std::mem::take(widening.expr.as_mut()).cast_to(&microseconds, schema)?;
            }
        }
        _ => {}
    }
    Ok(())
}

/// Returns the coarsest unit that holds every value of `expr`, or `None` if it is no date, timestamp or text of one.
fn needed_unit(expr: &Expr, schema: &DFSchema) -> Result<Option<TimeUnit>> {
    if let Some(moment) = literal_moment(expr) {
        return Ok(Some(moment.unit()));
    }
    Ok(match type_of(expr, schema)? {
        // PostgreSQL and DuckDB read the clock in microseconds.
        DataType::Timestamp(TimeUnit::Nanosecond, _) if is_from_clock(expr) => Some(TimeUnit::Microsecond),
        DataType::Timestamp(unit, _) => Some(unit),
        other if is_date(&other) => Some(TimeUnit::Microsecond),
        _ => None,
    })
}

/// Whether `expr` is `now()`, or is computed from that and constants.
fn is_from_clock(expr: &Expr) -> bool {
    let is_now = |part: &Expr| matches!(part, Expr::ScalarFunction(call) if call.name() == "now");
    !expr.any_column_refs() && !expr.contains_outer() && contains(expr, &is_now)
}

/// Casts the operands of a comparison to the coarsest timestamp type that holds them all. A column that is compared
/// with constants keeps its own type, so that its statistics can prune row groups.
pub fn compare_timestamps(mut operands: Vec<Operand>) -> Result<()> {
    let (mut unit, mut zone) = (TimeUnit::Second, None);
    for (operand, schema) in &mut operands {
        avoid_nanoseconds(operand, schema)?;
        let data_type = type_of(operand, schema)?;
        if !data_type.is_null() {
            unit = unit.max(needed_unit(operand, schema)?.unwrap_or(TimeUnit::Nanosecond));
        }
        if let Some(own) = zone_of(&data_type)
            && (zone.is_none() || operand.try_as_col().is_some())
        {
            zone = Some(Arc::clone(own));
        }
    }

    let common = DataType::Timestamp(unit, zone.clone());
    for (operand, schema) in operands {
        let may_overflow = needed_unit(operand, schema)?.is_some_and(|own| own < TimeUnit::Nanosecond);
        let value = std::mem::take(operand);
        *operand = if unit == TimeUnit::Nanosecond && may_overflow {
            let microseconds = DataType::Timestamp(TimeUnit::Microsecond, zone.clone());
            let value = if is_from_clock(&value) { value } else { value.cast_to(&microseconds, schema)? };
            SATURATE.call([value], &common)?
        } else {
            value.cast_to(&common, schema)?
        };
    }
    Ok(())
}

/// Casts the branches of a CASE or a similar expression to one timestamp type, where DataFusion's choice would lose something.
/// Returns the type that the whole expression must then be cast to.
pub fn unify_timestamps(mut values: Vec<&mut Expr>, schema: &DFSchema) -> Result<Option<DataType>> {
    let types = values.iter().map(|value| type_of(value, schema)).collect::<Result<Vec<_>>>()?;
    // DataFusion drops the zone if another branch is a date.
    let zone = types.iter().find_map(zone_of);
    let nanoseconds = with_zone(&NANOSECONDS, zone);
    let has_far_constant = values.iter().any(|value| is_far_constant(value));
    let ends_in_nanoseconds = types.iter().any(|own| counts_nanoseconds(own) || is_date(own) || own.is_string());
    if !has_far_constant && !ends_in_nanoseconds {
        return Ok(None);
    }

    // `least(valid_to, now())` is taken in microseconds, so that only its result has to fit in nanoseconds.
    let mut fits_microseconds = true;
    for (value, data_type) in values.iter_mut().zip(&types) {
        avoid_nanoseconds(value, schema)?;
        let unit = needed_unit(value, schema)?;
        fits_microseconds &= data_type.is_null() || unit.is_some_and(|unit| unit <= TimeUnit::Microsecond);
    }
    let common =
        if has_far_constant || fits_microseconds { in_microseconds(&nanoseconds) } else { nanoseconds.clone() };
    for value in values {
        *value = std::mem::take(value).cast_to(&common, schema)?;
    }
    Ok(Some(if has_far_constant { common } else { nanoseconds }))
}

/// Has each timestamp column of a UNION or of VALUES count microseconds, if it holds a constant that needs them.
pub fn widen_far_columns(node: LogicalPlan) -> Result<LogicalPlan> {
    match node {
        LogicalPlan::Union(union) => widen_union(union),
        LogicalPlan::Values(values) => widen_values(values),
        other => Ok(other),
    }
}

fn in_microseconds(data_type: &DataType) -> DataType {
    with_zone(&DataType::Timestamp(TimeUnit::Microsecond, None), zone_of(data_type))
}

fn counts_nanoseconds(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Timestamp(TimeUnit::Nanosecond, _))
}

fn widen_union(mut union: Union) -> Result<LogicalPlan> {
    // The binder can make a union of inputs that differ in width, which coercion goes on to refuse.
    let width =
        union.inputs.iter().map(|input| input.schema().fields().len()).fold(union.schema.fields().len(), usize::min);
    for column in 0..width {
        // The union's own type is the binder's, from before its inputs were coerced.
        let schemas = union.inputs.iter().map(|input| input.schema()).chain([&union.schema]);
        let narrow = schemas.map(|schema| schema.field(column).data_type()).find(|own| counts_nanoseconds(own));
        let Some(wide) = narrow.map(in_microseconds) else { continue };
        let is_far = |input: &Arc<LogicalPlan>| match input.as_ref() {
            LogicalPlan::Projection(list) => {
                !counts_nanoseconds(list.schema.field(column).data_type())
                    && contains(&list.expr[column], &is_far_constant)
            }
            _ => false,
        };
        if !union.inputs.iter().any(is_far) {
            continue;
        }
        for input in &mut union.inputs {
            let mut columns = columns_of(input.schema());
            columns[column] = cast(columns[column].clone(), wide.clone());
            *input = project(input.as_ref().clone(), named_as(columns, input.schema()))?.into();
        }
        union.schema = retyped(&union.schema, column, &wide)?.into();
    }
    Ok(LogicalPlan::Union(union))
}

fn widen_values(mut table: Values) -> Result<LogicalPlan> {
    for column in 0..table.schema.fields().len() {
        let data_type = table.schema.field(column).data_type();
        if !counts_nanoseconds(data_type) || !table.values.iter().any(|row| is_far_constant(&row[column])) {
            continue;
        }
        let (wide, no_columns) = (in_microseconds(data_type), DFSchema::empty());
        for cell in table.values.iter_mut().map(|row| &mut row[column]) {
            avoid_nanoseconds(cell, &no_columns)?;
            *cell = std::mem::take(cell).cast_to(&wide, &no_columns)?;
        }
        table.schema = retyped(&table.schema, column, &wide)?.into();
    }
    Ok(LogicalPlan::Values(table))
}

fn retyped(schema: &DFSchema, column: usize, data_type: &DataType) -> Result<DFSchema> {
    let mut fields: Vec<_> = schema.iter().map(|(table, field)| (table.cloned(), Arc::clone(field))).collect();
    Arc::make_mut(&mut fields[column].1).set_data_type(data_type.clone());
    DFSchema::new_with_metadata(fields, schema.metadata().clone())
}
