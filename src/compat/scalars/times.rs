//! DataFusion compares a timestamp with text, a date or another timestamp in nanoseconds, which end
//! in 2262. But tables mark what is still valid with the year 9999.

use arrow::compute::kernels::cast_utils::string_to_datetime;
use arrow::datatypes::{DataType, TimeUnit};
use chrono::{DateTime, Utc};
use datafusion::logical_expr::{Between, BinaryExpr, Cast, Expr, ExprSchemable, Operator, lit};
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, Result, ScalarValue};

fn instant(text: &str) -> Option<DateTime<Utc>> {
    string_to_datetime(&Utc, text).ok()
}

pub fn is_cast_to_nanoseconds(expr: &Expr) -> bool {
    matches!(expr, Expr::Cast(cast) if matches!(cast.field.data_type(), DataType::Timestamp(TimeUnit::Nanosecond, _)))
}

/// `expr`, with no comparison that needs more range than its operands have.
pub fn compare_times(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq};
    expr.transform_up(|mut part| {
        let operands: Vec<&mut Expr> = match &mut part {
            Expr::BinaryExpr(BinaryExpr {
                left,
                op: Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom,
                right,
            }) => vec![left, right],
            Expr::Between(Between { expr, low, high, .. }) => vec![expr, low, high],
            Expr::InList(test) => std::iter::once(test.expr.as_mut()).chain(&mut test.list).collect(),
            _ => Vec::new(),
        };
        let widened = operands.iter().find(|operand| is_cast_to_nanoseconds(operand));
        let Some(DataType::Timestamp(_, zone)) = widened.map(|operand| operand.get_type(schema)).transpose()? else {
            return Ok(Transformed::no(part));
        };
        if let Some(coarse) = operands.iter().map(|operand| coarse(operand, schema)).collect::<Option<Vec<_>>>() {
            let microseconds = DataType::Timestamp(TimeUnit::Microsecond, zone);
            for (operand, coarse) in operands.into_iter().zip(coarse) {
                *operand = coarse.cast_to(&microseconds, schema)?;
            }
        } else {
            // Against real nanoseconds, the end of their range stands for all that is beyond it.
            for operand in operands {
                if let Some(far) = constant(operand).filter(|instant| instant.timestamp_nanos_opt().is_none()) {
                    let end = if far.timestamp() > 0 { i64::MAX } else { i64::MIN };
                    *operand = lit(ScalarValue::TimestampNanosecond(Some(end), zone.clone()));
                }
            }
        }
        Ok(Transformed::yes(part))
    })
}

/// What `operand` was cast from, if microseconds hold that.
fn coarse(operand: &Expr, schema: &DFSchema) -> Option<Expr> {
    match operand {
        Expr::Cast(Cast { expr, field }) if is_cast_to_nanoseconds(operand) => {
            let inner = match expr.get_type(schema).ok()? {
                DataType::Timestamp(TimeUnit::Nanosecond, _) => coarse(expr, schema)?,
                DataType::Timestamp(..) | DataType::Date32 | DataType::Date64 | DataType::Null => *expr.clone(),
                _ => constant(expr).filter(|at| at.timestamp_subsec_nanos() % 1000 == 0).map(|_| *expr.clone())?,
            };
            let DataType::Timestamp(_, zone) = field.data_type() else { return None };
            inner.cast_to(&DataType::Timestamp(TimeUnit::Microsecond, zone.clone()), schema).ok()
        }
        Expr::ScalarFunction(call) if call.name() == "now" => Some(operand.clone()),
        Expr::Alias(alias) => coarse(&alias.expr, schema),
        _ => None,
    }
}

/// The time in a text under casts.
fn constant(expr: &Expr) -> Option<DateTime<Utc>> {
    match expr {
        Expr::Cast(cast) => constant(&cast.expr),
        Expr::Literal(value, _) => instant(value.try_as_str()??),
        _ => None,
    }
}
