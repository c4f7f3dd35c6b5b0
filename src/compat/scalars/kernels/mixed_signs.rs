//! Orders an unsigned 64-bit integer against a signed one, as in `row_number() OVER (…) <= u.quota`.
//!
//! Their only common type is a decimal, and casting both to that takes several times as long as comparing them.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int8Array};
use arrow::compute::binary;
use arrow::datatypes::{DataType, Int64Type, UInt64Type};
use datafusion::logical_expr::{Cast, Expr, ExprSchemable};
use datafusion_common::{DFSchema, Result};

use super::{Call, Kernel, Replaces};

/// Gives −1, 0 or 1, as its first argument is below, equal to or above its second. One of them is unsigned.
pub static COMPARE: Kernel = Kernel { name: "compare", replaces: Replaces::Function("compare"), evaluate: compare };

/// Returns a call of [`COMPARE`], if `left` and `right` are two such integers that were cast to their common type. A
/// comparison with a constant is left to DataFusion, which drops its cast and prunes by it.
pub fn order_of_mixed_signs(left: &Expr, right: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    let uncast = |side: &Expr| match side {
        Expr::Cast(Cast { expr, field }) if *field.data_type() == DataType::Decimal128(20, 0) => {
            expr.any_column_refs().then(|| expr.as_ref().clone())
        }
        _ => None,
    };
    let (Some(left), Some(right)) = (uncast(left), uncast(right)) else { return Ok(None) };
    match (left.get_type(schema)?, right.get_type(schema)?) {
        (DataType::UInt64, signed) | (signed, DataType::UInt64) if signed.is_signed_integer() => {
            COMPARE.call([left, right], &DataType::Int8).map(Some)
        }
        _ => Ok(None),
    }
}

fn compare(call: &Call) -> Result<ArrayRef> {
    let (unsigned, signed, sign) =
        if call.arguments[0].data_type() == DataType::UInt64 { (0, 1, 1) } else { (1, 0, -1) };
    let (unsigned, signed) = (call.array(unsigned)?, call.array_as(signed, &DataType::Int64)?);
    let order = move |a: u64, b: i64| sign * if b < 0 { 1 } else { i8::from(a > b as u64) - i8::from(a < b as u64) };
    let orders: Int8Array = binary(unsigned.as_primitive::<UInt64Type>(), signed.as_primitive::<Int64Type>(), order)?;
    Ok(Arc::new(orders))
}
