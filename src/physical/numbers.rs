//! Arrow's numeric types as plain numbers, and back.

use std::num::Wrapping;
use std::ops::{BitOr, Neg};

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Decimal128Array, Float64Array, Int64Array};
use datafusion::arrow::buffer::{NullBuffer, ScalarBuffer};
use datafusion::arrow::compute::{max, min};
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Float64Type, Int64Type};
use datafusion::common::Result;
use num_bigint::BigInt;
use num_traits::ToPrimitive;

use crate::engine::{Live, MORSEL, Meter, WeightColumn};
use crate::functions::{cast, overflow};
use crate::parallel;
use crate::semiring::Algebra;

/// Whether the type casts to `Int64` and back, keeping its order.
pub fn is_ordinal(data_type: &DataType) -> bool {
    data_type.is_integer() && *data_type != DataType::UInt64
        || matches!(data_type, DataType::Boolean | DataType::Date32 | DataType::Timestamp(..))
}

/// The digits after the point.
pub fn scale(data_type: &DataType) -> u32 {
    match *data_type {
        DataType::Decimal32(_, scale) | DataType::Decimal64(_, scale) | DataType::Decimal128(_, scale) => {
            scale.max(0) as u32
        }
        _ => 0,
    }
}

pub fn floats(values: &ArrayRef) -> Result<ScalarBuffer<f64>> {
    Ok(cast(values, &DataType::Float64)?.as_primitive::<Float64Type>().values().clone())
}

/// Integers, or decimals without their point. A NULL's number is arbitrary.
pub enum Exact {
    Narrow(Int64Array),
    Wide(Decimal128Array),
}

impl Exact {
    pub fn new(values: &ArrayRef) -> Result<Self> {
        Ok(match values.data_type() {
            ordinal if is_ordinal(ordinal) || ordinal.is_null() => {
                Self::Narrow(cast(values, &DataType::Int64)?.as_primitive::<Int64Type>().clone())
            }
            DataType::Decimal128(..) => Self::Wide(values.as_primitive().clone()),
            other => Self::Wide(
                cast(values, &DataType::Decimal128(38, scale(other) as i8))?.as_primitive::<Decimal128Type>().clone(),
            ),
        })
    }

    /// A bound on the absolute values, and at least one.
    pub fn magnitude(&self) -> f64 {
        let ends = match self {
            // One vectorised pass for a bound at most twice too large; a NULL's number only adds to it.
            Self::Narrow(values) => {
                let bits = |values: &[i64]| values.iter().fold(0, |bits, value| bits | value.unsigned_abs());
                return parallel::map(values.values().chunks(MORSEL), bits).into_iter().fold(1, BitOr::bitor) as f64;
            }
            Self::Wide(values) => [min(values), max(values)],
        };
        ends.into_iter().flatten().map(|end| end.unsigned_abs() as f64).fold(1.0, f64::max)
    }

    pub fn weights<A: Algebra>(
        &self,
        algebra: &A,
        meter: &Meter,
        lift: impl Fn(i128) -> A::Value + Sync + Send,
    ) -> Result<WeightColumn> {
        let values = match self {
            Self::Narrow(values) => meter.map(values.values(), |&value| lift(value.into())),
            Self::Wide(values) => meter.map(values.values(), |&value| lift(value)),
        };
        Ok(WeightColumn::each(algebra, values?))
    }
}

/// An integer type in which sums of products are taken.
pub trait Word: Neg<Output = Self> + Sized {
    fn wrapped(value: i128) -> Self;
    fn exact(&self) -> Option<i128>;
}

impl Word for Wrapping<i64> {
    fn wrapped(value: i128) -> Self {
        Self(value as i64)
    }
    fn exact(&self) -> Option<i128> {
        Some(self.0.into())
    }
}

impl Word for Wrapping<i128> {
    fn wrapped(value: i128) -> Self {
        Self(value)
    }
    fn exact(&self) -> Option<i128> {
        Some(self.0)
    }
}

impl Word for BigInt {
    fn wrapped(value: i128) -> Self {
        value.into()
    }
    fn exact(&self) -> Option<i128> {
        self.to_i128()
    }
}

pub fn nulls(present: &Live, len: usize) -> Option<NullBuffer> {
    (!matches!(present, Live::All)).then(|| (0..len).map(|row| present.get(row)).collect())
}

/// A column of type `to` from numbers with `digits` after the point; fails if one does not fit.
pub fn exact_column(
    name: &str,
    numbers: Vec<i128>,
    digits: u32,
    nulls: Option<NullBuffer>,
    to: &DataType,
) -> Result<ArrayRef> {
    if to.is_floating() {
        let unit = 10f64.powi(digits as i32);
        return cast(&Float64Array::new(numbers.iter().map(|&number| number as f64 / unit).collect(), nulls), to);
    }
    let wide = Decimal128Array::new(numbers.into(), nulls);
    let column = if is_ordinal(to) {
        wide.try_unary::<_, Int64Type, _>(i64::try_from).ok().and_then(|narrow| cast(&narrow, to).ok())
    } else {
        let wide = wide
            .with_precision_and_scale(38, digits as i8)
            .and_then(|wide| wide.validate_decimal_precision(38).map(|()| wide));
        wide.ok().and_then(|wide| cast(&wide, to).ok())
    };
    column.ok_or_else(|| overflow(name, to))
}
