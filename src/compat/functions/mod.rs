//! Functions that stand in for DataFusion's own operators and aggregates, where those are not exact.

mod checked;
mod exact_sum;
mod extremes;
mod nullable;
mod row_in;

pub use checked::{overflow, with_exact_operations};
pub use nullable::nullable;
pub use row_in::{ROW_IN, RowIn, row_in_function};
#[cfg(feature = "cluster")]
pub use {checked::checked, nullable::nullable_function};
