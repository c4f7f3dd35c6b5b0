//! Gives expressions over dates, intervals, decimals and text the meaning that PostgreSQL and DuckDB give them.
//!
//! `docs/types.md` states that meaning. An expression passes through four steps, and keeps its column name in each:
//!
//! | Step | Module | Job |
//! |---|---|---|
//! | binding | `binder`, `zones` | plans the operators whose type DataFusion gets wrong, under the session's zone |
//! | coercion | `coercion`, with `arithmetic`, `comparisons`, `branches`, `timestamps` and `interval_keys` | chooses the types of operands and keys |
//! | after coercion | `replacements` | puts our `kernels` in place of casts and functions |
//! | after planning | `exact` | computes arithmetic on decimals and literals exactly |

mod arithmetic;
mod binder;
mod branches;
mod coercion;
mod comparisons;
mod exact;
mod interval_keys;
pub mod kernels;
mod replacements;
mod timestamps;
mod types;
mod zones;

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;

pub use binder::bind;
pub use coercion::{Zones, coerce};
pub use comparisons::make_comparable;
pub use exact::with_exact_decimals;
#[cfg(feature = "cluster")]
pub use kernels::functions;
pub use kernels::{order_of_mixed_signs, use_own_name};
pub use timestamps::is_far_timestamp;

/// Adds our planning of operators to a session, and replaces its type coercion.
pub fn install(builder: &mut SessionStateBuilder, zones: Zones) {
    builder.expr_planners().get_or_insert_default().insert(0, Arc::new(binder::OperatorPlanner));
    let coercion = Arc::new(coercion::Coercion(zones));
    for rule in &mut builder.analyzer().get_or_insert_default().rules {
        if rule.name() == "type_coercion" {
            *rule = coercion.clone();
        }
    }
}
