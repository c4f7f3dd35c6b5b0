//! Adds Nonesuch to a DataFusion session.

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::AggregateUDF;
use datafusion::prelude::SessionContext;

use super::dry_run::DryRunPlanner;
use crate::compat::rules;
use crate::compat::scalars::{self, Zones};
use crate::functions::{self, SqlValue, named_semiring};
use crate::physical::Planner;
use crate::rewrite::Rewrite;
use crate::semiring::Semiring;
use crate::settings::Settings;

/// Adds Nonesuch's engines, semirings and the setting `nonesuch.engine` to a session, which keeps
/// its tables, functions, rules and memory pool. A second call does nothing.
///
/// The session's parser and binder stay DataFusion's, so the session lacks the workarounds that
/// [`Database`](crate::Database) applies to the syntax of a statement; see `docs/embedding.md`.
///
/// ```
/// use nonesuch::datafusion::prelude::SessionContext;
///
/// # #[tokio::main]
/// # async fn main() -> nonesuch::Result<()> {
/// let session = SessionContext::new();
/// nonesuch::install(&session);
/// let sql = "SELECT 1 FROM (VALUES (1), (2)) a(x) WHERE x = 2 OR x NOT IN (SELECT NULL::BIGINT)";
/// assert_eq!(session.sql(sql).await?.count().await?, 1);
/// # Ok(())
/// # }
/// ```
pub fn install(session: &SessionContext) {
    install_with(session, Zones::OfType);
}

/// Does what [`install`] does, for the session of a `Database`, whose statements we also parse and bind.
pub(super) fn install_for_database(session: &SessionContext) {
    install_with(session, Zones::OfSession);
}

fn install_with(session: &SessionContext, zones: Zones) {
    let shared = session.state_ref();
    let mut state = shared.write();
    if state.analyzer().rules.iter().any(|rule| rule.name() == Rewrite::NAME) {
        return;
    }
    if state.config_options().extensions.get::<Settings>().is_none() {
        state.config_mut().options_mut().extensions.insert(Settings::default());
    }
    // Only a group key that the user wrote has a source span, which tells it from one that the binder adds.
    state.config_mut().options_mut().sql_parser.collect_spans = true;
    // DataFusion's physical expressions may be nullable where the logical ones are not, as `x IS TRUE` is.
    state.config_mut().options_mut().execution.skip_physical_aggregate_schema_check = true;
    let planner = Planner { previous: Arc::new(DryRunPlanner(Arc::clone(state.query_planner()))) };
    let builder = SessionStateBuilder::new_from_existing(state.clone()).with_session_id(state.session_id().into());
    let mut builder = rules::install(&state, builder);
    scalars::install(&mut builder, zones);
    functions::install(&mut builder);
    *state = builder.with_analyzer_rule(Arc::new(Rewrite)).with_query_planner(Arc::new(planner)).build();
    functions::register(&mut state);
}

/// Returns `semiring` as an aggregate function, for `SessionContext::register_udaf` after [`install`].
pub fn semiring_function<S: Semiring<Weight: SqlValue, Output: SqlValue>>(name: &str, semiring: S) -> AggregateUDF {
    named_semiring(&name.to_ascii_lowercase(), semiring)
}
