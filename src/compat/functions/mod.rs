//! Functions that stand in for DataFusion's own operators and aggregates, or that steer its optimizer.
//!
//! None has a name of its own in SQL. The passes in `compat::rules` and the rewrite put them into plans.

mod checked;
mod exact_sum;
mod extremes;
mod identity;
mod membership;
mod row_in;
mod shift;
mod sliding;
mod sort_key;
mod windowed;

pub use checked::{overflow, with_exact_operations};
pub use exact_sum::exact_sum;
pub use extremes::exact_extreme;
pub use identity::{hidden, is_hidden, is_opaque, nullable, opaque};
pub use membership::membership_test;
pub use row_in::{ROW_IN, RowIn, row_in_function};
pub use shift::shift_by_column;
pub use sort_key::{has_float_key, has_nested_key, sort_key};
pub use windowed::over_window;

/// The scalar functions of ours that may be in an expression that is sent to the executors of a cluster.
#[cfg(feature = "cluster")]
pub fn scalar_functions() -> Vec<datafusion::logical_expr::ScalarUDF> {
    use datafusion::logical_expr::Operator::{Minus, Multiply, Plus};

    let mut functions = Vec::from([Plus, Minus, Multiply].map(checked::checked));
    functions.extend([identity::Kind::Nullable, identity::Kind::Opaque].map(identity::function));
    functions.push(sort_key::function());
    functions.extend(super::scalars::functions());
    functions
}
