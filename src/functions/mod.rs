//! The SQL functions that we add or replace.

mod builtin_semirings;
mod checked;
mod exact_sum;
mod named;
mod nullable;
mod row_in;
mod value;

pub use builtin_semirings::{BUILTIN_SEMIRINGS, builtin_semirings, expand_semiring};
pub use checked::{check_overflow, overflow};
pub use named::{Named, named_semiring};
pub use nullable::nullable;
pub use row_in::{ROW_IN, RowIn, row_in_function};
pub use value::SqlValue;

use std::any::Any;

/// A function's implementation, if it is a `T`.
pub fn implementation<T: Any>(function: &dyn Any) -> Option<&T> {
    function.downcast_ref()
}
