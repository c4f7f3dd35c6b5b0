//! The SQL functions that we add or replace.

mod arg_extreme;
mod builtin_semirings;
mod checked;
mod exact_sum;
mod extremes;
mod merged;
mod named;
mod nullable;
mod row_in;
mod value;

pub use arg_extreme::{ArgExtreme, arg_extremes, as_first_value};
pub use builtin_semirings::{BUILTIN_SEMIRINGS, builtin_semirings, expand_semiring};
pub use checked::{overflow, with_exact_operations};
pub use merged::merged_statistic;
pub use named::{Named, named_semiring};
pub use nullable::nullable;
pub use row_in::{ROW_IN, RowIn, row_in_function};
pub use value::SqlValue;
#[cfg(feature = "cluster")]
pub use {checked::checked, nullable::nullable_function};

use std::any::Any;

use arrow::array::{Array, ArrayRef};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::DataType;
use datafusion_common::Result;

/// A cast that fails rather than give NULL.
pub fn cast(values: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(values, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

/// A function's implementation, if it is a `T`.
pub fn implementation<T: Any>(function: &dyn Any) -> Option<&T> {
    function.downcast_ref()
}
