//! Represents the values of Arrow's numeric types as integers, and converts totals back.
//!
//! **Idea.** A decimal is an integer times a power of ten, and a finite float is an integer times a power of two. So
//! any column is integers times one [`Unit`], and its sums of products can be taken exactly and rounded once. For
//! example, the floats 0.5 and 1.25 are 2 and 5 times the unit 2⁻².

use std::ops::BitOr;

use arrow::array::{Array, ArrayRef, AsArray, Decimal128Array, Float64Array, Int64Array};
use arrow::buffer::{NullBuffer, ScalarBuffer};
use arrow::compute::{max, min};
use arrow::datatypes::{DataType, Decimal128Type, Float64Type, Int64Type};
use datafusion_common::Result;
use nonesuch_engine::parallel;
use nonesuch_engine::semiring::Word;
use nonesuch_engine::{Buffer, ExecContext, MORSEL, SelectionMask};
use num_bigint::BigInt;
use num_traits::float::FloatCore;
use num_traits::{ToPrimitive, Zero};

use crate::compat::functions::overflow;
use crate::functions::cast;

/// Numbers of fewer bits than these fit an `i64`, an `i128` and an `i256`, with room for the rounding of a bound.
pub const NARROW_BITS: f64 = 62.9;
pub const WIDE_BITS: f64 = 126.9;
pub const WIDEST_BITS: f64 = 254.9;

/// Whether the type casts to `Int64` and back, keeping its order.
pub fn is_ordinal(data_type: &DataType) -> bool {
    data_type.is_integer() && *data_type != DataType::UInt64
        || matches!(data_type, DataType::Boolean | DataType::Date32 | DataType::Timestamp(..))
}

/// Returns the digits after the point of a decimal type, and zero for any other.
pub fn scale(data_type: &DataType) -> u32 {
    match *data_type {
        DataType::Decimal32(_, scale) | DataType::Decimal64(_, scale) | DataType::Decimal128(_, scale) => {
            scale.max(0) as u32
        }
        _ => 0,
    }
}

/// Returns `values` as doubles. The double for a NULL is arbitrary.
pub fn floats(values: &ArrayRef) -> Result<ScalarBuffer<f64>> {
    Ok(cast(values, &DataType::Float64)?.as_primitive::<Float64Type>().values().clone())
}

/// Two to the power of `twos`, divided by ten to the power of `tens`.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Unit {
    twos: i32,
    pub tens: u32,
}

impl Unit {
    pub fn times(self, other: Self) -> Self {
        Self { twos: self.twos + other.twos, tens: self.tens + other.tens }
    }

    /// Returns the largest unit that each of `units` is a whole number of.
    pub fn common(units: impl Iterator<Item = Self>) -> Self {
        units.reduce(|a, b| Self { twos: a.twos.min(b.twos), tens: a.tens.max(b.tens) }).unwrap_or_default()
    }

    /// Returns how many of the `finer` unit make this one.
    pub fn count_of<W: Word>(self, finer: Self) -> W {
        let tens = (self.tens..finer.tens).fold(W::wrapped(1), |power, _| power.product(&W::wrapped(10)));
        tens.shifted(self.twos.abs_diff(finer.twos))
    }

    /// Returns the base-2 logarithm of [`count_of`](Self::count_of).
    pub fn bits_of(self, finer: Self) -> f64 {
        f64::from(self.twos - finer.twos) + f64::from(finer.tens - self.tens) * 10f64.log2()
    }

    /// Returns `count` times this unit, as a double.
    pub fn float(self, count: f64) -> f64 {
        // The power of two is applied in two halves, since it may be out of a double's range though the result is not.
        let half = (self.twos / 2).clamp(-1022, 1023);
        count / 10f64.powi(self.tens as i32) * 2f64.powi(half) * 2f64.powi((self.twos - half).clamp(-1022, 1023))
    }

    /// Returns `count` times this unit, divided by the positive `divisor`, and rounded once.
    pub fn quotient(self, count: &BigInt, divisor: &BigInt) -> f64 {
        let divisor = if self.tens == 0 { divisor } else { &(divisor * BigInt::from(10).pow(self.tens)) };

        // Scale the division so that its quotient has about 66 bits, which is more than the 53 of a double.
        let shift = 66 + divisor.bits() as i32 - count.bits() as i32;
        let (count, divisor) = (count << shift.max(0), divisor << (-shift).max(0));
        let whole = &count / &divisor;

        // A remainder sets the lowest bit, so that a quotient just above a tie is not rounded as a tie.
        let sticky = u128::from(!(&count - &whole * &divisor).is_zero());
        let magnitude = (whole.magnitude().to_u128().unwrap_or_default() | sticky) as f64;
        Self { twos: self.twos - shift, tens: 0 }.float(if count < BigInt::ZERO { -magnitude } else { magnitude })
    }
}

/// A column as whole numbers of its `unit`. The number for a NULL is arbitrary, and that for an infinity or NaN is
/// zero.
pub struct Exact {
    numbers: Numbers,
    pub unit: Unit,
}

enum Numbers {
    Narrow(Int64Array),
    Wide(Decimal128Array),
    Floats(Float64Array),
}

/// Splits a finite float other than zero into an odd integer and an exponent of two. So 1.25 gives `(5, -2)`.
fn odd_parts(value: f64) -> Option<(i128, i32)> {
    if !value.is_finite() || value == 0.0 {
        return None;
    }
    let (mantissa, exponent, sign) = value.integer_decode();
    let zeros = mantissa.trailing_zeros();
    Some((i128::from(sign) * i128::from(mantissa >> zeros), i32::from(exponent) + zeros as i32))
}

impl Exact {
    pub fn new(values: &ArrayRef) -> Result<Self> {
        let mut unit = Unit { twos: 0, tens: scale(values.data_type()) };
        let numbers = match values.data_type() {
            ordinal if is_ordinal(ordinal) || ordinal.is_null() => {
                Numbers::Narrow(cast(values, &DataType::Int64)?.as_primitive::<Int64Type>().clone())
            }
            float if float.is_floating() => {
                let floats = cast(values, &DataType::Float64)?.as_primitive::<Float64Type>().clone();
                unit.twos = floats.iter().flatten().filter_map(odd_parts).map(|(_, twos)| twos).min().unwrap_or(0);
                Numbers::Floats(floats)
            }
            DataType::Decimal128(..) => Numbers::Wide(values.as_primitive().clone()),
            _ => Numbers::Wide(
                cast(values, &DataType::Decimal128(38, unit.tens as i8))?.as_primitive::<Decimal128Type>().clone(),
            ),
        };
        Ok(Self { numbers, unit })
    }

    /// Returns the bits in a bound on the magnitude of the numbers.
    pub fn bits(&self) -> f64 {
        let largest = match &self.numbers {
            // The OR of all magnitudes takes one vectorized pass, and is less than twice the largest. The arbitrary
            // number of a NULL can only loosen the bound.
            Numbers::Narrow(values) => {
                let bits = |values: &[i64]| values.iter().fold(0, |bits, value| bits | value.unsigned_abs());
                parallel::map(values.values().chunks(MORSEL), bits).into_iter().fold(0, BitOr::bitor) as f64
            }
            Numbers::Wide(values) => [min(values), max(values)]
                .into_iter()
                .flatten()
                .map(|end| end.unsigned_abs() as f64)
                .fold(0.0, f64::max),
            Numbers::Floats(values) => {
                values.iter().flatten().filter(|value| value.is_finite()).map(f64::abs).fold(0.0, f64::max)
            }
        };
        (largest.log2() - f64::from(self.unit.twos)).max(0.0)
    }

    /// Converts each number to the integer type `W`, and applies `lift` to it.
    pub fn map<W: Word, T: Send + 'static>(
        &self,
        exec: &ExecContext,
        lift: impl Fn(W) -> T + Sync,
    ) -> Result<Buffer<T>> {
        let float = |&value: &f64| match odd_parts(value) {
            Some((odd, twos)) => W::wrapped(odd).shifted(twos.abs_diff(self.unit.twos)),
            None => W::wrapped(0),
        };
        Ok(match &self.numbers {
            Numbers::Narrow(values) => exec.map(values.values(), |&value| lift(W::wrapped(value.into()))),
            Numbers::Wide(values) => exec.map(values.values(), |&value| lift(W::wrapped(value))),
            Numbers::Floats(values) => exec.map(values.values(), |value| lift(float(value))),
        }?)
    }
}

/// An exact total for each group, as a whole number of `unit`.
pub struct Totals {
    /// The totals in 128 bits, or else in long integers if one of them is too large.
    narrow: std::result::Result<Vec<i128>, Vec<BigInt>>,
    pub unit: Unit,
}

impl Totals {
    pub fn new<W: Word>(words: impl Iterator<Item = W> + Clone, unit: Unit) -> Self {
        let narrow = words.clone().map(|word| word.narrow()).collect::<Option<_>>();
        Self { narrow: narrow.ok_or_else(|| words.map(|word| word.big()).collect()), unit }
    }

    /// Returns the total of the group `row`, if it fits 128 bits.
    pub fn narrow(&self, row: usize) -> Option<i128> {
        match &self.narrow {
            Ok(narrow) => Some(narrow[row]),
            Err(wide) => wide[row].narrow(),
        }
    }

    pub fn big(&self, row: usize) -> BigInt {
        match &self.narrow {
            Ok(narrow) => narrow[row].into(),
            Err(wide) => wide[row].clone(),
        }
    }

    pub fn float(&self, row: usize) -> f64 {
        match self.narrow(row) {
            Some(count) => self.unit.float(count as f64),
            None => self.unit.quotient(&self.big(row), &BigInt::from(1)),
        }
    }

    /// Returns the totals as a column of the exact type `to`. It fails with an overflow of `name` if one does not fit.
    pub fn into_column(self, name: &str, nulls: Option<NullBuffer>, to: &DataType) -> Result<ArrayRef> {
        exact_column(name, self.narrow.map_err(|_| overflow(name, to))?, self.unit.tens, nulls, to)
    }
}

/// Returns the validity of a column of `len` rows that is NULL outside `present`.
pub fn nulls(present: &SelectionMask, len: usize) -> Option<NullBuffer> {
    if matches!(present, SelectionMask::All) {
        return None;
    }
    Some((0..len).map(|row| present.get(row)).collect())
}

/// Builds a column of type `to` from numbers with `digits` after the point. It fails with an overflow of `name` if one
/// does not fit.
pub fn exact_column(
    name: &str,
    numbers: Vec<i128>,
    digits: u32,
    nulls: Option<NullBuffer>,
    to: &DataType,
) -> Result<ArrayRef> {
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
