//! Gives the operands of a comparison a common type in which it means what SQL means.
//!
//! | Operands | Are compared as | DataFusion's fault |
//! |---|---|---|
//! | intervals and durations | their lengths | it compares field by field ([#11891]) |
//! | a decimal and a literal such as `64.99` | decimals | it turns the literal into 64.989999999999995 ([#22448]) |
//! | a decimal and a DOUBLE | doubles | the same, and it fails on large doubles |
//! | timestamps, dates and text | the coarsest timestamp that holds them | it takes nanoseconds, which end in 2262 |
//! | times of day in different units | nanoseconds | it refuses them |
//!
//! [#11891]: https://github.com/apache/datafusion/issues/11891
//! [#22448]: https://github.com/apache/datafusion/issues/22448

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::logical_expr::expr::{InSubquery, SetComparison};
use datafusion::logical_expr::{Between, BinaryExpr, Case, Expr, ExprSchemable, Operator, Subquery};
use datafusion_common::{DFSchema, Result};
use itertools::Itertools;

use super::exact::{digits, in_decimals};
use super::kernels::{INTERVAL_KEY, KEY_TYPE};
use super::timestamps::compare_timestamps;
use super::types::{INTERVAL, is_point_in_time, is_span, is_time, is_timestamp, type_of};
use crate::logical::project;

/// An operand of a comparison, with the columns that it may read.
pub type Operand<'a> = (&'a mut Expr, &'a DFSchema);

/// Coerces the operands of `expr`, if it is any kind of comparison.
pub fn coerce_comparison(mut expr: Expr, schema: &DFSchema) -> Result<Expr> {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq};
    let operands: Vec<&mut Expr> = match &mut expr {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom,
            right,
        }) => vec![left, right],
        Expr::Between(Between { expr, low, high, .. }) => vec![expr, low, high],
        Expr::InList(test) => std::iter::once(test.expr.as_mut()).chain(&mut test.list).collect(),
        Expr::Case(Case { expr: Some(tested), when_then_expr, .. }) => {
            std::iter::once(tested.as_mut()).chain(when_then_expr.iter_mut().map(|(when, _)| when.as_mut())).collect()
        }
        Expr::InSubquery(InSubquery { expr: tested, subquery, .. })
        | Expr::SetComparison(SetComparison { expr: tested, subquery, .. }) => {
            compare_with_subquery(tested, subquery, schema)?;
            return Ok(expr);
        }
        _ => return Ok(expr),
    };
    make_comparable(operands.into_iter().map(|operand| (operand, schema)).collect())?;
    Ok(expr)
}

fn compare_with_subquery(tested: &mut Expr, subquery: &mut Subquery, schema: &DFSchema) -> Result<()> {
    let plan = subquery.subquery.as_ref();
    let [column] = &plan.schema().columns()[..] else { return Ok(()) };
    let mut value = Expr::Column(column.clone());
    make_comparable(vec![(tested, schema), (&mut value, plan.schema())])?;
    if value.try_as_col().is_none() {
        subquery.subquery = project(plan.clone(), [value])?.into();
    }
    Ok(())
}

/// Coerces operands that are compared with each other. Those that DataFusion coerces rightly stay as they are.
pub fn make_comparable(operands: Vec<Operand>) -> Result<()> {
    let types = operands.iter().map(|(operand, schema)| type_of(operand, schema)).collect::<Result<Vec<_>>>()?;
    let is_one_type = types.iter().all_equal();
    let all_are = |kind: fn(&DataType) -> bool| types.iter().all(|own| kind(own) || own.is_string() || own.is_null());

    if types.iter().any(is_span) && all_are(is_span) {
        if is_one_type && matches!(types[0], DataType::Duration(_)) {
            return Ok(());
        }
        for ((operand, schema), data_type) in operands.into_iter().zip(&types) {
            let span = std::mem::take(operand);
            let span = if is_span(data_type) { span } else { span.cast_to(&INTERVAL, schema)? };
            *operand = INTERVAL_KEY.call([span], &KEY_TYPE)?;
        }
    } else if types.iter().any(is_timestamp) && all_are(is_point_in_time) {
        compare_timestamps(operands)?;
    } else if types.iter().filter(|own| is_time(own)).unique().count() > 1 {
        for (operand, schema) in operands {
            *operand = std::mem::take(operand).cast_to(&DataType::Time64(TimeUnit::Nanosecond), schema)?;
        }
    } else if types.iter().any(DataType::is_decimal) && types.iter().any(DataType::is_floating) {
        compare_decimals_with_floats(operands, &types)?;
    }
    Ok(())
}

fn compare_decimals_with_floats(operands: Vec<Operand>, types: &[DataType]) -> Result<()> {
    let bounds = operands.iter().map(|(operand, schema)| digits(operand, schema)).collect_vec();
    let is_exact = types.iter().zip(&bounds).all(|(data_type, bound)| !data_type.is_floating() || bound.is_some());
    let float_type = if types.contains(&DataType::Float64) { DataType::Float64 } else { DataType::Float32 };
    for ((operand, schema), bound) in operands.into_iter().zip(bounds) {
        let value = std::mem::take(operand);
        *operand = match bound {
            _ if !is_exact => value.cast_to(&float_type, schema)?,
            Some(bound) => in_decimals(value, bound, schema)?,
            None => value,
        };
    }
    Ok(())
}
