//! Takes one statement from text to a running stream.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::common::runtime::SpawnedTask;
use datafusion::datasource::MemTable;
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::{self, CreateMemoryTable, DdlStatement, Execute, LogicalPlan};
use datafusion::physical_plan::memory::MemoryStream;
use datafusion::physical_plan::{EmptyRecordBatchStream, execute_stream};
use datafusion::prelude::SessionContext;
use datafusion::scalar::ScalarValue;
use datafusion_common::{DFSchema, Result as DataFusionResult, TableReference, exec_err, plan_datafusion_err};
use futures::TryStreamExt;
use tokio::sync::RwLock;

use super::bind::{Binder, resolve, with_parameters};
use super::change::as_edit;
use super::copy::Staged;
use super::database::caught;
use super::explain;
use super::memory::{Pool, collect_reserved, default_limit, fit_sorts};
use super::view::Source;
use crate::catalog::{Catalog, TypeConflict, Warning, find_corrupt, name_culprits, parquet_files, refresh, warnings};
use crate::error::{Error, ErrorKind, Result};
use crate::physical::{CatalogLock, constant};
use crate::settings::Settings;

pub struct Session {
    pub context: SessionContext,
    pub catalog: Arc<Catalog>,
    pool: Arc<Pool>,
    /// Each one's PREPARE.
    prepared: Mutex<HashMap<String, Source>>,
    /// Held by an INSERT, UPDATE or DELETE from before it reads until it has written, so that none undoes another.
    writing: tokio::sync::Mutex<()>,
    /// Scans take their rows as they are planned. Planning shares this, so a query sees all of a change or none.
    swapping: Arc<RwLock<()>>,
    /// Held from finding a name free to taking it.
    naming: Mutex<()>,
}

pub struct Running {
    pub batches: SendableRecordBatchStream,
    pub warnings: Vec<Warning>,
    /// The Parquet files that it reads.
    files: Vec<PathBuf>,
    suspects: Vec<TypeConflict>,
}

impl Running {
    /// Stops the query, and names the file behind `error` if there is one.
    pub async fn fail(self, error: Error) -> Error {
        drop(self.batches);
        blame(name_culprits(error, &self.suspects), self.files).await
    }
}

/// The Parquet reader's errors, and its panics, do not say which file it was reading.
async fn blame(error: Error, files: Vec<PathBuf>) -> Error {
    let unnamed =
        matches!(error.kind(), ErrorKind::File | ErrorKind::Internal) || error.to_string().contains("Parquet");
    if !unnamed || files.is_empty() {
        return error;
    }
    SpawnedTask::spawn_blocking(move || find_corrupt(&files)).join().await.ok().flatten().unwrap_or(error)
}

fn no_rows() -> SendableRecordBatchStream {
    Box::pin(EmptyRecordBatchStream::new(Arc::new(Schema::empty())))
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Bound {
    state: SessionState,
    plan: LogicalPlan,
    source: Source,
    /// The cells that may be why it meets text where it wants a number.
    suspects: Vec<TypeConflict>,
}

impl Session {
    pub fn new(context: SessionContext, catalog: Arc<Catalog>, pool: Arc<Pool>) -> Self {
        let (prepared, writing, swapping, naming) = Default::default();
        context.state_ref().write().config_mut().set_extension(Arc::new(CatalogLock(Arc::clone(&swapping))));
        Self { context, catalog, pool, prepared, writing, swapping, naming }
    }

    pub async fn start(&self, sql: &str, parameters: Vec<ScalarValue>) -> Result<Running> {
        let Some(bound) = self.bind(sql, parameters).await? else {
            return Ok(Running { batches: no_rows(), warnings: Vec::new(), files: Vec::new(), suspects: Vec::new() });
        };
        let (files, warnings, suspects) = (parquet_files(&bound.plan)?, warnings(&bound.plan)?, bound.suspects.clone());
        match caught(async { Ok(Box::pin(self.execute(bound)).await?) }).await {
            Ok(batches) => Ok(Running { batches, warnings, files, suspects }),
            Err(error) => Err(blame(name_culprits(error, &suspects), files).await),
        }
    }

    /// What `describe` says of a statement's plan. Nothing is run.
    pub async fn describe<T: Default>(
        &self,
        sql: &str,
        parameters: Vec<ScalarValue>,
        describe: fn(&SessionState, LogicalPlan) -> DataFusionResult<T>,
    ) -> Result<T> {
        let Some(Bound { state, mut plan, .. }) = self.bind(sql, parameters).await? else { return Ok(T::default()) };
        self.plan_edit(&mut plan).await?;
        Ok(describe(&state, plan)?)
    }

    pub async fn table_schema(&self, name: &str) -> Result<Option<SchemaRef>> {
        let name = TableReference::full("datafusion", "public", name);
        let state = self.state();
        Ok(Binder::new(&state, &self.catalog).table(&resolve(name, &state)).await?.map(|table| table.schema()))
    }

    /// The state for one statement. Tells the pool and the catalog what SET has changed.
    pub fn state(&self) -> SessionState {
        let mut state = self.context.state();
        let settings = Settings::of(state.config_options());
        let limit = settings.memory_limit.unwrap_or(usize::MAX);
        self.pool.limit.store(limit, Relaxed);
        fit_sorts(&mut state, limit);
        self.catalog.set_csv_options(settings.csv);
        refresh();
        state
    }

    /// An EXECUTE is bound as the statement that it names.
    async fn bind(&self, sql: &str, parameters: Vec<ScalarValue>) -> Result<Option<Bound>> {
        let state = self.state();
        let source = Source { sql: sql.into(), parameters, options: Arc::clone(state.config_options()) };
        let mut binder = Binder::new(&state, &self.catalog);
        let bound = match binder.plan(&source).await {
            Ok(None) => return Ok(None),
            Ok(Some(LogicalPlan::Statement(logical_expr::Statement::Execute(call)))) => {
                self.recall(&mut binder, &state, call).await
            }
            Ok(Some(plan)) => Ok((plan, source)),
            Err(error) => Err(error),
        };
        let suspects = binder.suspects();
        let (plan, source) = bound.map_err(|error| name_culprits(error, &suspects))?;
        Ok(Some(Bound { state, plan, source, suspects }))
    }

    async fn recall(
        &self,
        binder: &mut Binder<'_>,
        state: &SessionState,
        call: Execute,
    ) -> Result<(LogicalPlan, Source)> {
        let source = locked(&self.prepared).get(&call.name).cloned().ok_or_else(|| not_prepared(&call.name))?;
        let plan = binder.plan(&source).await;
        // The error's location is in the text of the PREPARE.
        let plan = plan.map_err(|error| Error::new(error.kind(), error.to_string()))?;
        let Some(LogicalPlan::Statement(logical_expr::Statement::Prepare(prepare))) = plan else {
            return Err(not_prepared(&call.name).into());
        };
        let mut values =
            call.parameters.iter().map(|value| constant(value, state)).collect::<DataFusionResult<Vec<_>>>()?;
        for (value, field) in values.iter_mut().zip(prepare.fields) {
            *value = value.cast_to(field.data_type())?;
        }
        Ok((with_parameters(Arc::unwrap_or_clone(prepare.input), values)?, source))
    }

    async fn execute(
        &self,
        Bound { state, mut plan, source, .. }: Bound,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        match plan {
            LogicalPlan::Explain(_) => {
                self.plan_edit(&mut plan).await?;
                return self.stream(&state, &plan).await;
            }
            LogicalPlan::Analyze(_) => return self.run_to_end(&state, plan).await,
            LogicalPlan::Copy(_) | LogicalPlan::Dml(_) => _ = self.run_to_end(&state, plan).await?,
            LogicalPlan::Statement(logical_expr::Statement::Prepare(statement)) => {
                locked(&self.prepared).insert(statement.name, source);
            }
            LogicalPlan::Statement(logical_expr::Statement::Deallocate(statement)) => {
                locked(&self.prepared).remove(&statement.name).ok_or_else(|| not_prepared(&statement.name))?;
            }
            LogicalPlan::Statement(logical_expr::Statement::ResetVariable(reset))
                if reset.variable.starts_with("nonesuch.") =>
            {
                let default =
                    if reset.variable.ends_with(".memory_limit") { default_limit().to_string() } else { "auto".into() };
                self.context.state_ref().write().config_mut().options_mut().set(&reset.variable, &default)?;
            }
            LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(create)) => self.create_table(&state, create).await?,
            LogicalPlan::Ddl(DdlStatement::CreateView(create)) => {
                // Bound again as every later statement will bind it, which finds a cycle now.
                let name = resolve(create.name.clone(), &state);
                self.is_wanted(&create.name, create.or_replace, false)?;
                let view = Binder::new(&state, &self.catalog).view(&name, &source).await?;
                self.register(&state, create.name, view, create.or_replace, false)?;
            }
            LogicalPlan::Ddl(_) | LogicalPlan::Statement(_) => {
                _ = self.context.execute_logical_plan(plan).await?.collect().await?
            }
            query => return self.stream(&state, &query).await,
        }
        Ok(no_rows())
    }

    /// Makes an INSERT, UPDATE or DELETE, explained or not, one that changes nothing until it is run.
    async fn plan_edit(&self, plan: &mut LogicalPlan) -> DataFusionResult<()> {
        let subject = subject(plan);
        if let LogicalPlan::Dml(statement) = subject {
            *subject = as_edit(statement.clone(), &self.swapping).await?;
        }
        Ok(())
    }

    /// Runs a statement that may write, under EXPLAIN ANALYZE or not. If it fails, nothing has changed.
    async fn run_to_end(
        &self,
        state: &SessionState,
        mut plan: LogicalPlan,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        let (_turn, staged) = match subject(&mut plan) {
            LogicalPlan::Dml(_) => (Some(self.writing.lock().await), None),
            LogicalPlan::Copy(statement) => (None, Staged::redirect(statement, state.config_options())?),
            _ => (None, None),
        };
        self.plan_edit(&mut plan).await?;
        let report = self.stream(state, &plan).await?;
        let (schema, batches) = (report.schema(), report.try_collect().await?);
        staged.map_or(Ok(()), Staged::commit)?;
        Ok(Box::pin(MemoryStream::try_new(batches, schema, None)?))
    }

    async fn stream(&self, state: &SessionState, plan: &LogicalPlan) -> DataFusionResult<SendableRecordBatchStream> {
        if let Some(request) = explain::Request::of(plan) {
            return request.run(state).await;
        }
        let plan = state.optimize(plan)?;
        let unchanging = self.swapping.read().await;
        let operators = state.query_planner().create_physical_plan(&plan, state).await?;
        drop(unchanging);
        execute_stream(operators, state.task_ctx())
    }

    /// Runs the query first: DataFusion drops the table that it replaces before it knows that the query succeeds.
    async fn create_table(&self, state: &SessionState, create: CreateMemoryTable) -> DataFusionResult<()> {
        if !self.is_wanted(&create.name, create.or_replace, create.if_not_exists)? {
            return Ok(());
        }
        let rows = self.stream(state, &create.input).await?;
        let schema = rows.schema();
        DFSchema::try_from(Arc::clone(&schema))?.check_names()?;
        let (batches, _reservation) =
            collect_reserved(rows, format!("table {}", create.name), &state.task_ctx()).await?;
        let table = MemTable::try_new(schema, vec![batches])?
            .with_constraints(create.constraints)
            .with_column_defaults(create.column_defaults.into_iter().collect());
        self.register(state, create.name, Arc::new(table), create.or_replace, create.if_not_exists)
    }

    /// Whether a CREATE with these words is to make `name`.
    fn is_wanted(&self, name: &TableReference, or_replace: bool, if_not_exists: bool) -> DataFusionResult<bool> {
        match (self.context.table_exist(name.clone())?, or_replace, if_not_exists) {
            (false, ..) | (true, true, false) => Ok(true),
            (true, false, true) => Ok(false),
            (true, true, true) => exec_err!("'IF NOT EXISTS' cannot coexist with 'REPLACE'"),
            (true, false, false) => exec_err!("Table '{name}' already exists"),
        }
    }

    fn register(
        &self,
        state: &SessionState,
        name: TableReference,
        table: Arc<dyn TableProvider>,
        or_replace: bool,
        if_not_exists: bool,
    ) -> DataFusionResult<()> {
        let _alone = locked(&self.naming);
        if self.is_wanted(&name, or_replace, if_not_exists)? {
            let schema = state.schema_for_ref(name.clone())?;
            // Our catalog replaces a table in one step, and the others refuse to.
            if !schema.is::<Catalog>() {
                schema.deregister_table(name.table())?;
            }
            schema.register_table(name.table().into(), table)?;
        }
        Ok(())
    }
}

fn not_prepared(name: &str) -> datafusion_common::DataFusionError {
    plan_datafusion_err!("there is no prepared statement {name}")
}

/// What `plan` explains, or else itself.
fn subject(plan: &mut LogicalPlan) -> &mut LogicalPlan {
    match plan {
        LogicalPlan::Explain(explain) => Arc::make_mut(&mut explain.plan),
        LogicalPlan::Analyze(analyze) => Arc::make_mut(&mut analyze.input),
        other => other,
    }
}

pub async fn drain(rows: SendableRecordBatchStream) -> DataFusionResult<()> {
    rows.try_for_each(|_| std::future::ready(Ok(()))).await
}
