//! The SQL functions that Nonesuch adds to DataFusion's.
//!
//! | Module | Job |
//! |---|---|
//! | `scalar`, `aggregate_macros`, `holistic`, `arg_extreme` | functions that users know from DuckDB and PostgreSQL |
//! | `macros` | binds the functions that are defined in SQL |
//! | `series` | more argument types for `generate_series` and `range` |
//! | `builtin_semirings` | `min_plus` and the other built-in semirings |
//! | `custom_semiring`, `value` | a program's [`Semiring`](crate::Semiring) as an aggregate |
//! | `merged` | merges partial variances and similar statistics |
//!
//! A function that a program registers takes precedence over all of these but the built-in semirings.

mod aggregate_macros;
mod arg_extreme;
mod builtin_semirings;
mod custom_semiring;
mod holistic;
mod macros;
mod merged;
mod scalar;
mod series;
mod value;

use std::any::Any;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::DataType;
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder};
use datafusion::logical_expr::AggregateUDF;
use datafusion::prelude::SessionContext;
use datafusion_common::Result;
use itertools::Itertools;

use self::aggregate_macros::{AggregateMacro, ExpandAggregates, aggregate_macros};
use self::arg_extreme::arg_extremes;
pub use self::arg_extreme::{ArgExtreme, as_first_value};
pub use self::builtin_semirings::{BUILTIN_SEMIRINGS, builtin_semirings, expand_semiring};
pub use self::custom_semiring::{SemiringAggregate, named_semiring};
use self::holistic::{Holistic, holistic_aggregates};
use self::macros::MacroBinder;
pub use self::merged::merged_statistic;
pub use self::scalar::additive_unit;
pub use self::value::SqlValue;

/// Adds the analyzer rule that expands our macros to `builder`, and more argument types to its table functions.
pub fn install(builder: &mut SessionStateBuilder) {
    for function in builder.table_functions().iter_mut().flat_map(|functions| functions.values_mut()) {
        if let Some(coercing) = series::with_coercion(function) {
            *function = Arc::new(coercing);
        }
    }
    builder.analyzer().get_or_insert_default().rules.insert(0, Arc::new(scalar::InlineMacros));
}

/// Adds our functions to `state`, which was built after [`install`], with the planner that expands the aggregates among
/// them.
pub fn register(state: &mut SessionState) {
    let binder = MacroBinder::new(state);
    let scalars = scalar::functions(&binder).filter(|function| !is_registered(state, function.name())).collect_vec();
    let aggregates = aggregate_macros(&binder).chain(holistic_aggregates()).chain(arg_extremes());
    let aggregates = aggregates.filter(|function| !is_registered(state, function.name())).collect_vec();

    // A session's own registry never refuses a function or a planner.
    for function in scalars {
        let _ = state.register_udf(function);
    }
    for function in aggregates.into_iter().chain(builtin_semirings()) {
        let _ = state.register_udaf(Arc::new(function));
    }
    let _ = state.register_expr_planner(Arc::new(ExpandAggregates));
}

fn is_registered(state: &SessionState, name: &str) -> bool {
    state.scalar_functions().contains_key(name)
        || state.aggregate_functions().contains_key(name)
        || state.window_functions().contains_key(name)
        || state.higher_order_functions().contains_key(name)
}

/// Whether a program cannot give `name` to a function of its own. The names that [`register`] takes from DuckDB and
/// PostgreSQL are free, so that a new function of ours never breaks a program.
pub fn is_taken(state: &SessionState, name: &str) -> bool {
    let scalar = state.scalar_functions().get(name).map(|function| function.inner().as_ref() as &dyn Any);
    let aggregate = state.aggregate_functions().get(name).map(|function| function.inner().as_ref() as &dyn Any);
    let gives_way = |function: &dyn Any| {
        function.is::<scalar::Function>()
            || function.is::<AggregateMacro>()
            || function.is::<Holistic>()
            || function.is::<ArgExtreme>()
    };
    state.window_functions().contains_key(name) || !scalar.into_iter().chain(aggregate).all(gives_way)
}

/// Registers a program's aggregate, whose name [`is_taken`] has allowed.
pub fn register_aggregate(session: &SessionContext, function: AggregateUDF) {
    // The binder looks for a scalar function first, so one of this name would hide the aggregate.
    session.deregister_udf(function.name());
    session.register_udaf(function);
}

/// Casts `values`, and fails where Arrow's default cast would give NULL.
pub fn cast(values: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(values, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

/// Returns the implementation behind a function, if it is a `T`.
pub fn implementation<T: Any>(function: &dyn Any) -> Option<&T> {
    function.downcast_ref()
}
