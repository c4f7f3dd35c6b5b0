//! Kernels for numbers.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array};
use arrow::datatypes::{Float64Type, Int64Type};
use datafusion_common::{Result, exec_err};
use itertools::izip;

/// `width_bucket(x, low, high, count)`: which of `count` equal buckets from `low` to `high` has `x`, counted from 1.
/// A value before the first bucket gives 0, and one after the last gives `count + 1`.
pub fn width_bucket(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let [values, lows, highs] = [0, 1, 2].map(|index| arguments[index].as_primitive::<Float64Type>());
    let buckets = izip!(values, lows, highs, arguments[3].as_primitive::<Int64Type>()).map(|row| {
        let (Some(value), Some(low), Some(high), Some(count)) = row else { return Ok(None) };
        if value.is_nan() || low == high || !(high - low).is_finite() || !(1..i64::MAX).contains(&count) {
            return exec_err!("width_bucket needs a number, two different finite bounds and a positive count");
        }
        let position = (count as f64 * (value - low) / (high - low)).floor();
        Ok(Some((position as i64).clamp(-1, count) + 1))
    });
    Ok(Arc::new(buckets.collect::<Result<Int64Array>>()?))
}
