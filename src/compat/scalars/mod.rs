//! Gives expressions over dates, intervals, decimals and text the meaning that PostgreSQL and DuckDB give them.

mod times;

use datafusion::execution::SessionState;
use datafusion::logical_expr::{LogicalPlan, ScalarUDF};
use datafusion::sql::parser::Statement;
use datafusion_common::Result;
pub use times::{compare_times, is_cast_to_nanoseconds, is_far_timestamp};

/// Binds `statement` with DataFusion's binder.
pub async fn bind(state: &SessionState, statement: Statement) -> Result<LogicalPlan> {
    state.statement_to_plan(statement).await
}

/// Returns the functions that this module puts into plans, which the executors of a cluster must know.
pub fn functions() -> Vec<ScalarUDF> {
    Vec::new()
}
