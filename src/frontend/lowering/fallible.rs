//! Tells which expressions can raise an error.
//!
//! A rewrite that evaluates an expression on more rows than SQL would, such as rows that a join drops or a CASE guards
//! against, must not raise an error for those rows. It either leaves a fallible expression where it is, or has the query
//! planned again if one fails.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator};
use datafusion_common::DFSchema;

use super::cases::is_widening;
use super::equality::family;
use crate::logical::{Kind, as_call, constant, contains};

/// Functions that have a value for all arguments.
const TOTAL_FUNCTIONS: [&str; 16] = [
    "btrim",
    "ceil",
    "character_length",
    "coalesce",
    "concat",
    "contains",
    "ends_with",
    "floor",
    "greatest",
    "least",
    "lower",
    "ltrim",
    "nullif",
    "rtrim",
    "starts_with",
    "upper",
];

/// Whether `expr` may raise an error on some row. It is true of anything that is not known to be safe.
pub fn can_fail(expr: &Expr, schema: &DFSchema) -> bool {
    contains(expr, &|node| !is_total(node, schema))
}

/// Whether the top operation of `expr` has a value for all values of its operands.
fn is_total(expr: &Expr, schema: &DFSchema) -> bool {
    let Ok(data_type) = expr.get_type(schema) else { return false };
    let is_total_operation = match expr {
        Expr::Column(_) | Expr::Literal(..) | Expr::Alias(_) | Expr::TryCast(_) => true,
        Expr::Not(_) | Expr::Between(_) | Expr::InList(_) | Expr::Case(_) => true,
        Expr::IsNull(_) | Expr::IsTrue(_) | Expr::IsFalse(_) | Expr::IsUnknown(_) => true,
        Expr::IsNotNull(_) | Expr::IsNotTrue(_) | Expr::IsNotFalse(_) | Expr::IsNotUnknown(_) => true,
        Expr::Like(like) => !like.pattern.any_column_refs(),
        Expr::Negative(_) => data_type.is_floating(),
        Expr::Cast(cast) => cast.expr.get_type(schema).is_ok_and(|from| {
            let fits_family = family(&from) == family(&data_type) && !data_type.is_integer();
            fits_family || is_widening(&from, &data_type)
        }),
        Expr::BinaryExpr(BinaryExpr { op, right, .. }) => match op {
            Operator::Eq | Operator::NotEq | Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq => true,
            Operator::IsDistinctFrom | Operator::IsNotDistinctFrom | Operator::And | Operator::Or => true,
            Operator::StringConcat => true,
            Operator::Plus | Operator::Minus | Operator::Multiply => data_type.is_floating(),
            Operator::Divide | Operator::Modulo => {
                let is_positive = constant(right, &DataType::Float64).is_some_and(|divisor| divisor > 0f64.into());
                is_positive && (data_type.is_integer() || data_type.is_floating())
            }
            _ => false,
        },
        Expr::ScalarFunction(call) => TOTAL_FUNCTIONS.contains(&call.name()),
        _ => false,
    };
    // A constant such as `DATE '2024-01-01' + 7` is safe if it has a value.
    is_total_operation || constant(expr, &data_type).is_some()
}

/// Whether `expr` has a correlated scalar subquery, which fails on an outer row for which it finds several rows.
pub fn has_correlated_scalar(expr: &Expr) -> bool {
    contains(expr, &|part| {
        as_call(part).is_some_and(|call| call.subquery.kind == Kind::Scalar && !call.arguments.is_empty())
    })
}
