//! The SQL functions that Nonesuch adds.

mod arg_extreme;
mod builtin_semirings;
mod merged;
mod named;
mod value;

use std::any::Any;

pub use arg_extreme::{ArgExtreme, arg_extremes, as_first_value};
use arrow::array::{Array, ArrayRef};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::DataType;
pub use builtin_semirings::{BUILTIN_SEMIRINGS, builtin_semirings, expand_semiring};
use datafusion::execution::FunctionRegistry;
use datafusion::prelude::SessionContext;
use datafusion_common::Result;

/// Adds our functions to `session`.
pub fn register(session: &SessionContext) {
    let extremes = arg_extremes().into_iter().filter(|function| session.udaf(function.name()).is_err());
    builtin_semirings().into_iter().chain(extremes).for_each(|function| session.register_udaf(function));
}
pub use merged::merged_statistic;
pub use named::{Named, named_semiring};
pub use value::SqlValue;

/// A cast that fails rather than give NULL.
pub fn cast(values: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(values, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

/// A function's implementation, if it is a `T`.
pub fn implementation<T: Any>(function: &dyn Any) -> Option<&T> {
    function.downcast_ref()
}
