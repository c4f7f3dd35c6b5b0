//! A column's rows in the order of their values, for any ordered type.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, make_comparator};
use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, Float64Type};
use datafusion_common::Result;

use crate::engine::{Buffer, Meter};
use crate::functions::cast;
use crate::parallel;

/// Arrow orders a NaN whose sign bit is set, as that of `0.0 / 0.0` is, below every number.
pub fn with_plain_nan(value: f64) -> f64 {
    if value.is_nan() { f64::NAN } else { value }
}

/// The rows of `values` in order, with NaN and NULL, also inside a list, above everything else. A merge sort, so
/// that it can stop between runs.
pub fn sorted_rows(values: &ArrayRef, descending: bool, meter: &Meter) -> Result<Buffer<u32>> {
    const FIRST_RUN: usize = 1 << 14;
    let (mut values, len) = (Arc::clone(values), values.len());
    if values.data_type().is_floating() {
        let floats = cast(&values, &DataType::Float64)?;
        values = Arc::new(floats.as_primitive::<Float64Type>().unary::<_, Float64Type>(with_plain_nan));
    }
    let compare = make_comparator(&values, &values, SortOptions { descending, nulls_first: descending })?;
    let mut rows = meter.tabulate(len, |row| row as u32)?;
    let _scratch = meter.reserve(len * size_of::<u32>())?;
    for doubling in 0..=len.div_ceil(FIRST_RUN).next_power_of_two().ilog2() {
        // The stable sort finds the two sorted halves of a run, and only merges them.
        parallel::try_map(rows.chunks_mut(FIRST_RUN << doubling), |run| {
            run.sort_by(|&a, &b| compare(a as usize, b as usize));
            meter.work(run.len())
        })?;
    }
    Ok(rows)
}
