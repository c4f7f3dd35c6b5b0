//! Takes one statement from text to a running stream.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::datasource::source_as_provider;
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::{DdlStatement, Execute, LogicalPlan, Statement};
use datafusion::physical_plan::memory::MemoryStream;
use datafusion::physical_plan::{EmptyRecordBatchStream, execute_stream};
use datafusion::prelude::SessionContext;
use datafusion::scalar::ScalarValue;
use datafusion_common::{DataFusionError, Result as DataFusionResult, TableReference, plan_datafusion_err};
use futures::TryStreamExt;
use parking_lot::Mutex;
use tokio::sync::RwLock;

use super::bind::{Binder, Planned, resolve, with_parameters};
use super::change::as_edit;
use super::copy::Staged;
use super::edit::is_registered;
use super::explain;
use super::memory::{Pool, default_limit, fit_sorts};
use super::running::{FileContext, Running, catch_panic};
use super::view::{LocalTables, Source};
use crate::catalog::{Catalog, TypeConflict, explain_type_conflicts, parquet_files, refresh, warnings};
use crate::dialect::Extras;
use crate::error::{Error, Result};
use crate::physical::{CatalogLock, constant, within_memory_limit};
use crate::settings::Settings;

/// What all clones of a `Database` share.
pub struct Session {
    pub context: SessionContext,
    pub catalog: Arc<Catalog>,
    pool: Arc<Pool>,
    /// The PREPARE of each prepared statement, by its name.
    prepared: Mutex<HashMap<String, Source>>,
    /// An INSERT, UPDATE or DELETE holds this from before it reads until it has written, so that none undoes another.
    writer_lock: tokio::sync::Mutex<()>,
    /// A scan takes its rows while it is planned. Planning shares this lock and a change takes it alone, so a query
    /// sees all of a change or none of it.
    commit_lock: Arc<RwLock<()>>,
    /// A CREATE holds this from finding its name free until it has taken it.
    pub(super) naming_lock: Mutex<()>,
    /// The tables of `CREATE TABLE … AS`, whose columns are NOT NULL only because their query gave no NULL.
    pub(super) inferred_tables: Mutex<Vec<Weak<dyn TableProvider>>>,
}

/// A statement as a program gave it.
#[derive(Clone)]
pub struct Request {
    pub sql: Arc<str>,
    pub parameters: Vec<ScalarValue>,
    pub local_tables: LocalTables,
}

/// A statement that is ready to run.
struct Bound {
    state: SessionState,
    plan: LogicalPlan,
    extras: Extras,
    source: Source,
    type_conflicts: Vec<TypeConflict>,
}

impl Session {
    pub fn new(context: SessionContext, catalog: Arc<Catalog>, pool: Arc<Pool>) -> Self {
        let commit_lock = Arc::default();
        context.state_ref().write().config_mut().set_extension(Arc::new(CatalogLock(Arc::clone(&commit_lock))));
        Self {
            context,
            catalog,
            pool,
            prepared: Mutex::default(),
            writer_lock: tokio::sync::Mutex::default(),
            commit_lock,
            naming_lock: Mutex::default(),
            inferred_tables: Mutex::default(),
        }
    }

    /// Starts a query, or runs any other statement to its end.
    pub async fn start(&self, request: Request) -> Result<Running> {
        let mut bound = self.bind(&request).await?;
        let mut _writer = None;
        if let Some(Bound { plan, state, .. }) = &mut bound
            && !matches!(plan, LogicalPlan::Explain(_))
            && let LogicalPlan::Dml(change) = explained(plan)
        {
            _writer = Some(self.writer_lock.lock().await);
            // While this change waited, another may have replaced the table by one that admits NULLs.
            let table = source_as_provider(&change.target)?;
            let name = &change.table_name;
            if self.is_inferred(&table)
                && !is_registered(&*state.schema_for_ref(name.clone())?, name.table(), &table).await?
            {
                bound = self.bind(&request).await?;
            }
        }
        let Some(bound) = bound else {
            return Ok(Running { batches: no_rows(), warnings: Vec::new(), files: FileContext::default() });
        };

        let warnings = warnings(&bound.plan)?;
        let type_conflicts = bound.type_conflicts.clone();
        let files = FileContext { parquet_files: parquet_files(&bound.plan)?, type_conflicts };
        match catch_panic(async { Ok(Box::pin(self.execute(bound)).await?) }).await {
            Ok(batches) => Ok(Running { batches, warnings, files }),
            Err(error) => Err(files.explain(error).await),
        }
    }

    /// Returns what `describe` says of a statement's plan. Nothing is run.
    pub async fn describe<T: Default>(
        &self,
        request: Request,
        describe: fn(&SessionState, LogicalPlan) -> DataFusionResult<T>,
    ) -> Result<T> {
        let Some(Bound { state, mut plan, .. }) = self.bind(&request).await? else { return Ok(T::default()) };
        self.plan_edit(&state, &mut plan).await?;
        Ok(describe(&state, plan)?)
    }

    pub async fn table_schema(&self, name: &str) -> Result<Option<SchemaRef>> {
        let name = TableReference::full("datafusion", "public", name);
        let state = self.state();
        Ok(Binder::new(&state, &self.catalog).table(&resolve(name, &state)).await?.map(|table| table.schema()))
    }

    /// Returns the state for one statement, after telling the pool and the catalog what SET has changed.
    pub fn state(&self) -> SessionState {
        let mut state = self.context.state();
        let settings = Settings::of(state.config_options());
        let limit = settings.memory_limit.unwrap_or(usize::MAX);
        self.pool.limit.store(limit, Relaxed);
        fit_sorts(&mut state, limit);
        self.catalog.configure(settings.csv, limit);
        refresh();
        state
    }

    /// Returns `None` if the text has only comments. An EXECUTE is bound as the statement that it names.
    async fn bind(&self, request: &Request) -> Result<Option<Bound>> {
        let state = self.state();
        let Request { sql, parameters, local_tables } = request.clone();
        let source = Source { sql, parameters, local_tables, options: Arc::clone(state.config_options()) };
        let mut binder = Binder::new(&state, &self.catalog);
        let outcome = match binder.plan(&source).await {
            Ok(None) => return Ok(None),
            Ok(Some(Planned { plan: LogicalPlan::Statement(Statement::Execute(call)), .. })) => {
                self.bind_prepared(&mut binder, &state, call).await
            }
            Ok(Some(planned)) => Ok((planned, source)),
            Err(error) => Err(error),
        };
        let type_conflicts = binder.type_conflicts();
        let (Planned { plan, extras }, source) =
            outcome.map_err(|error| explain_type_conflicts(error, &type_conflicts))?;
        Ok(Some(Bound { state, plan, extras, source, type_conflicts }))
    }

    async fn bind_prepared(
        &self,
        binder: &mut Binder<'_>,
        state: &SessionState,
        call: Execute,
    ) -> Result<(Planned, Source)> {
        let source = self.prepared.lock().get(&call.name).cloned().ok_or_else(|| not_prepared(&call.name))?;
        // An error's location is dropped, since it is in the text of the PREPARE.
        let planned = binder.plan(&source).await.map_err(|error| Error::new(error.kind(), error.to_string()))?;
        let Some(Planned { plan: LogicalPlan::Statement(Statement::Prepare(prepare)), extras }) = planned else {
            return Err(not_prepared(&call.name).into());
        };

        let mut values = Vec::new();
        for (index, parameter) in call.parameters.iter().enumerate() {
            let value = constant(parameter, state)?;
            values.push(match prepare.fields.get(index) {
                Some(declared) => value.cast_to(declared.data_type())?,
                None => value,
            });
        }
        let plan = with_parameters(Arc::unwrap_or_clone(prepare.input), values)?;
        Ok((Planned { plan, extras }, source))
    }

    async fn execute(&self, bound: Bound) -> DataFusionResult<SendableRecordBatchStream> {
        let Bound { state, mut plan, extras, source, .. } = bound;
        match plan {
            LogicalPlan::Explain(_) => {
                self.plan_edit(&state, &mut plan).await?;
                return self.stream(&state, &plan).await;
            }
            LogicalPlan::Analyze(_) => return self.run_to_end(&state, plan).await,
            LogicalPlan::Copy(_) | LogicalPlan::Dml(_) => _ = self.run_to_end(&state, plan).await?,
            LogicalPlan::Statement(Statement::Prepare(prepare)) => {
                _ = self.prepared.lock().insert(prepare.name, source)
            }
            LogicalPlan::Statement(Statement::Deallocate(statement)) => {
                self.prepared.lock().remove(&statement.name).ok_or_else(|| not_prepared(&statement.name))?;
            }
            LogicalPlan::Statement(Statement::ResetVariable(reset)) if reset.variable.starts_with("nonesuch.") => {
                self.reset(&reset.variable)?;
            }
            LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(create)) => {
                self.create_table(&state, create, &extras).await?;
            }
            LogicalPlan::Ddl(DdlStatement::CreateView(create)) => {
                self.create_view(&state, create, &extras, &source).await?;
            }
            LogicalPlan::Ddl(_) | LogicalPlan::Statement(_) => {
                self.context.execute_logical_plan(plan).await?.collect().await?;
            }
            query => return self.stream(&state, &query).await,
        }
        Ok(no_rows())
    }

    /// Resets one of our settings. DataFusion can reset only its own.
    fn reset(&self, setting: &str) -> DataFusionResult<()> {
        let default = if setting.ends_with(".memory_limit") { default_limit().to_string() } else { "auto".into() };
        self.context.state_ref().write().config_mut().options_mut().set(setting, &default)
    }

    /// Rewrites an INSERT, UPDATE or DELETE, under EXPLAIN or not, so that it changes nothing until it is run.
    async fn plan_edit(&self, state: &SessionState, plan: &mut LogicalPlan) -> DataFusionResult<()> {
        let statement = explained(plan);
        if let LogicalPlan::Dml(change) = statement {
            let admits_nulls = self.is_inferred(&source_as_provider(&change.target)?);
            *statement = as_edit(change.clone(), admits_nulls, state, &self.commit_lock).await?;
        }
        Ok(())
    }

    fn is_inferred(&self, table: &Arc<dyn TableProvider>) -> bool {
        self.inferred_tables.lock().iter().any(|inferred| std::ptr::addr_eq(inferred.as_ptr(), Arc::as_ptr(table)))
    }

    /// Runs a statement that may write, under EXPLAIN ANALYZE or not. If it fails, nothing has changed.
    async fn run_to_end(
        &self,
        state: &SessionState,
        mut plan: LogicalPlan,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        let staged = match explained(&mut plan) {
            LogicalPlan::Copy(statement) => Staged::redirect(statement, state)?,
            _ => None,
        };
        self.plan_edit(state, &mut plan).await?;

        let report = self.stream(state, &plan).await?;
        let schema = report.schema();
        let batches = report.try_collect().await;
        let batches = match staged {
            Some(staged) => staged.finish(batches).await?,
            None => batches?,
        };
        Ok(Box::pin(MemoryStream::try_new(batches, schema, None)?))
    }

    /// Optimizes `plan` and starts it.
    pub(super) async fn stream(
        &self,
        state: &SessionState,
        plan: &LogicalPlan,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        if let Some(request) = explain::Request::of(plan) {
            return request.run(state).await;
        }
        let optimized = state.optimize(plan)?;
        let no_commits = self.commit_lock.read().await;
        let operators = state.query_planner().create_physical_plan(&optimized, state).await?;
        drop(no_commits);
        execute_stream(within_memory_limit(plan, operators, state)?, state.task_ctx())
    }
}

fn no_rows() -> SendableRecordBatchStream {
    Box::pin(EmptyRecordBatchStream::new(Arc::new(Schema::empty())))
}

fn not_prepared(name: &str) -> DataFusionError {
    plan_datafusion_err!("there is no prepared statement {name}")
}

/// The statement that `plan` explains, or else `plan` itself.
fn explained(plan: &mut LogicalPlan) -> &mut LogicalPlan {
    match plan {
        LogicalPlan::Explain(explain) => Arc::make_mut(&mut explain.plan),
        LogicalPlan::Analyze(analyze) => Arc::make_mut(&mut analyze.input),
        other => other,
    }
}

/// Runs `rows` to their end, and discards them.
pub async fn drain(rows: SendableRecordBatchStream) -> DataFusionResult<()> {
    rows.try_for_each(|_| std::future::ready(Ok(()))).await
}
