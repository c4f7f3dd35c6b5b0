//! Conversions between decimals, floats and text.
//!
//! Arrow multiplies a float by a power of ten, so 64.99 becomes 64.989999999999995 at a scale of 15. Here a float stands
//! for its shortest decimal form, which is what a user typed, and a decimal becomes the nearest float. A decimal of up
//! to 15 digits therefore survives the round trip.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Decimal128Array, Decimal256Array, Float64Array};
use arrow::datatypes::{DECIMAL256_MAX_PRECISION, DataType, Decimal128Type, Decimal256Type, i256};
use datafusion_common::Result;

use crate::compat::scalars::types::precision_and_scale;
use crate::functions::cast;

/// Floats hold every power of ten up to this one exactly.
const MAX_EXACT_EXPONENT: i32 = 22;

/// The number `digits × 10^-scale`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Decimal {
    pub digits: i256,
    pub scale: i32,
}

impl Decimal {
    /// Parses text such as `-12.50` or `1e-3`.
    pub fn parse(text: &str) -> Option<Self> {
        let (mantissa, exponent) = text.trim().split_once(['e', 'E']).unwrap_or((text.trim(), "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        if !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        // Digits past what the widest type holds cannot change how the number rounds.
        let room = usize::from(DECIMAL256_MAX_PRECISION).saturating_sub(whole.len());
        let fraction = &fraction[..fraction.len().min(room)];
        let scale = i32::try_from(fraction.len()).ok()?.checked_sub(exponent.parse().ok()?)?;
        Some(Self { digits: i256::from_string(&format!("{whole}{fraction}"))?, scale })
    }

    /// Returns the shortest decimal that reads back as `value`, or `None` for NaN and infinities.
    pub fn from_float(value: f64) -> Option<Self> {
        // Most numbers have few decimal places, and are found without formatting them.
        let mut power = 1.0;
        for scale in 0..=6 {
            let digits = (value * power).round();
            if digits.abs() < 1e15 && digits / power == value {
                return Some(Self { digits: i256::from(digits as i64), scale });
            }
            power *= 10.0;
        }
        Self::parse(&format!("{value:e}"))
    }

    /// Returns the number of digits before the point.
    pub fn whole_digits(self) -> i32 {
        let length = self.digits.wrapping_abs().to_string().len() as i32;
        length.saturating_sub(self.scale).max(0)
    }

    /// Returns the digits at another scale, rounded half away from zero.
    pub fn rescaled(self, scale: i32) -> Option<i256> {
        let power = i256::from(10).checked_pow(scale.abs_diff(self.scale));
        if scale >= self.scale {
            return self.digits.checked_mul(power?);
        }
        let Some(power) = power else { return Some(i256::ZERO) };
        let half = power / i256::from(2) * self.digits.signum();
        Some(self.digits.checked_add(half)? / power)
    }

    fn to_float(self) -> f64 {
        if let Some(digits) = self.digits.to_i128()
            && digits.unsigned_abs() < 1 << f64::MANTISSA_DIGITS
            && (0..=MAX_EXACT_EXPONENT).contains(&self.scale)
        {
            // Both operands are exact, so the quotient is correctly rounded.
            return digits as i64 as f64 / 10_f64.powi(self.scale);
        }
        format!("{}e{}", self.digits, -self.scale).parse().unwrap_or(f64::NAN)
    }
}

/// Converts an array of decimals to the nearest doubles.
pub fn to_floats(values: &dyn Array) -> Result<ArrayRef> {
    let (precision, scale) = precision_and_scale(values.data_type()).unwrap_or_default();
    let to_float = |digits| Decimal { digits, scale: scale.into() }.to_float();
    let floats: Float64Array = match values.data_type() {
        DataType::Decimal256(..) => values.as_primitive::<Decimal256Type>().unary(to_float),
        _ => {
            let values = cast(values, &DataType::Decimal128(precision, scale))?;
            values.as_primitive::<Decimal128Type>().unary(|digits| to_float(i256::from_i128(digits)))
        }
    };
    Ok(Arc::new(floats))
}

/// Makes an array of the decimal type `data_type`. A number that does not fit is NULL.
pub fn from_decimals(numbers: impl Iterator<Item = Option<Decimal>>, data_type: &DataType) -> Result<ArrayRef> {
    let (precision, scale) = precision_and_scale(data_type).unwrap_or_default();
    let limit = i256::from(10).wrapping_pow(precision.into());
    let digits = numbers.map(|number| number?.rescaled(scale.into()).filter(|digits| digits.wrapping_abs() < limit));
    if let DataType::Decimal256(..) = data_type {
        return Ok(Arc::new(digits.collect::<Decimal256Array>().with_data_type(data_type.clone())));
    }
    let values: Decimal128Array = digits.map(|digits| digits?.to_i128()).collect();
    cast(&values.with_data_type(DataType::Decimal128(precision, scale)), data_type)
}
