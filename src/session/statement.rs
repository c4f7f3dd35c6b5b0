//! Takes one statement from text to a running stream.

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};

use datafusion::arrow::datatypes::{FieldRef, Schema};
use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DFSchema, Result as DataFusionResult, plan_datafusion_err, plan_err};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::{self, CreateMemoryTable, DdlStatement, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::{EmptyRecordBatchStream, execute_stream};
use datafusion::prelude::SessionContext;
use datafusion::scalar::ScalarValue;
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::object_name_to_table_reference;
use futures::TryStreamExt;

use super::copy::{self, Staged};
use super::database::caught;
use super::explain;
use super::memory::{Pool, default_limit};
use crate::catalog::{Catalog, find_corrupt, parquet_files};
use crate::error::{Error, ErrorKind, Result};
use crate::faq::Report;
use crate::frontend::{Tables, mend, parse, referenced_tables};
use crate::physical::{batch_bytes, constant};
use crate::settings::Settings;

pub struct Session {
    pub context: SessionContext,
    pub catalog: Arc<Catalog>,
    pub pool: Arc<Pool>,
    /// Kept here because DataFusion would decorrelate them before our rule saw them.
    pub prepared: Mutex<HashMap<String, (Vec<FieldRef>, LogicalPlan)>>,
}

pub struct Running {
    pub batches: SendableRecordBatchStream,
    /// The Parquet files that it reads.
    files: Vec<PathBuf>,
}

impl Running {
    /// Stops the query, and names the file behind `error` if there is one.
    pub async fn fail(self, error: Error) -> Error {
        drop(self.batches);
        blame(error, self.files).await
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

impl Session {
    pub async fn start(&self, sql: &str, parameters: Vec<ScalarValue>) -> Result<Running> {
        let Some((state, plan)) = self.plan(sql, parameters).await? else {
            return Ok(Running { batches: no_rows(), files: Vec::new() });
        };
        let files = parquet_files(&plan)?;
        match caught(async { Ok(Box::pin(self.execute(state, plan)).await?) }).await {
            Ok(batches) => Ok(Running { batches, files }),
            Err(error) => Err(blame(error, files).await),
        }
    }

    pub async fn reports(&self, sql: &str, parameters: Vec<ScalarValue>) -> Result<Vec<Report>> {
        let Some((state, plan)) = self.plan(sql, parameters).await? else { return Ok(Vec::new()) };
        Ok(explain::rewritten(&state, plan)?.1)
    }

    /// Tells the pool and the catalog what SET has changed.
    pub fn apply_settings(&self) {
        let settings = Settings::of(self.context.state_ref().read().config_options());
        self.pool.limit.store(settings.memory_limit.unwrap_or(usize::MAX), Relaxed);
        self.catalog.set_csv_options(settings.csv);
    }

    async fn plan(&self, sql: &str, parameters: Vec<ScalarValue>) -> Result<Option<(SessionState, LogicalPlan)>> {
        let Some(mut statement) = parse(sql)? else { return Ok(None) };
        self.apply_settings();
        let state = self.context.state();
        let tables = self.tables(&mut statement, &state).await?;
        mend(&mut statement, &tables)?;
        if let Statement::CopyTo(statement) = &mut statement {
            copy::choose_format(statement);
        }
        let plan = state.statement_to_plan(statement).await?;
        Ok(Some((state, bind(plan, parameters)?)))
    }

    /// A table that cannot be read has no columns here. It fails later, unless a CTE hides it.
    async fn tables(&self, statement: &mut Statement, state: &SessionState) -> Result<Tables> {
        let columns = |table: DataFusionResult<Option<Arc<dyn TableProvider>>>| -> Vec<String> {
            let schema = table.ok().flatten().map(|table| table.schema());
            schema.iter().flat_map(|schema| schema.fields()).map(|field| field.name().clone()).collect()
        };
        let (mut tables, mut wanted) = (Tables::default(), BTreeSet::new());
        for name in referenced_tables(statement)? {
            let Ok(reference) = object_name_to_table_reference(name.clone(), true) else { continue };
            match state.schema_for_ref(reference.clone()) {
                Ok(schema) if !std::ptr::addr_eq(Arc::as_ptr(&schema), Arc::as_ptr(&self.catalog)) => {
                    tables.others.insert(name, columns(schema.table(reference.table()).await));
                }
                _ => _ = wanted.insert(reference.table().to_lowercase()),
            }
        }
        for name in self.catalog.table_names().into_iter().filter(|name| wanted.contains(&name.to_lowercase())) {
            let columns = columns(self.catalog.table(&name).await);
            tables.own.insert(name, columns);
        }
        Ok(tables)
    }

    async fn execute(&self, state: SessionState, plan: LogicalPlan) -> DataFusionResult<SendableRecordBatchStream> {
        let prepared = || self.prepared.lock().unwrap_or_else(PoisonError::into_inner);
        let unknown = |name: &str| plan_datafusion_err!("there is no prepared statement {name}");
        match plan {
            LogicalPlan::Explain(_) | LogicalPlan::Analyze(_) if let Some(request) = explain::Request::of(&plan) => {
                return request.run(&state).await;
            }
            LogicalPlan::Statement(logical_expr::Statement::Prepare(statement)) => {
                prepared().insert(statement.name, (statement.fields, Arc::unwrap_or_clone(statement.input)));
            }
            LogicalPlan::Statement(logical_expr::Statement::Deallocate(statement)) => {
                _ = prepared().remove(&statement.name).ok_or_else(|| unknown(&statement.name))?
            }
            LogicalPlan::Statement(logical_expr::Statement::Execute(statement)) => {
                let (fields, plan) =
                    prepared().get(&statement.name).cloned().ok_or_else(|| unknown(&statement.name))?;
                let mut values = statement
                    .parameters
                    .iter()
                    .map(|value| constant(value, &state))
                    .collect::<DataFusionResult<Vec<_>>>()?;
                for (value, field) in values.iter_mut().zip(fields) {
                    *value = value.cast_to(field.data_type())?;
                }
                return Box::pin(self.execute(state, bind(plan, values)?)).await;
            }
            LogicalPlan::Statement(logical_expr::Statement::ResetVariable(reset))
                if reset.variable.starts_with("nonesuch.") =>
            {
                let default =
                    if reset.variable.ends_with(".memory_limit") { default_limit().to_string() } else { "auto".into() };
                self.context.state_ref().write().config_mut().options_mut().set(&reset.variable, &default)?;
            }
            LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(create)) => self.create_table(&state, create).await?,
            LogicalPlan::Ddl(_) | LogicalPlan::Statement(_) => {
                _ = self.context.execute_logical_plan(plan).await?.collect().await?
            }
            LogicalPlan::Copy(mut statement) => {
                let staged = Staged::redirect(&mut statement)?;
                drain(stream(&state, &LogicalPlan::Copy(statement)).await?).await?;
                staged.map_or(Ok(()), Staged::commit)?;
            }
            LogicalPlan::Dml(_) => drain(stream(&state, &plan).await?).await?,
            query => return stream(&state, &query).await,
        }
        Ok(no_rows())
    }

    /// Runs the query first: DataFusion drops the table that it replaces before it knows that the query succeeds.
    async fn create_table(&self, state: &SessionState, mut create: CreateMemoryTable) -> DataFusionResult<()> {
        if !matches!(*create.input, LogicalPlan::EmptyRelation(_))
            && (create.or_replace || !self.context.table_exist(create.name.clone())?)
        {
            let reservation =
                MemoryConsumer::new(format!("table {}", create.name)).register(&state.runtime_env().memory_pool);
            let rows = stream(state, &create.input).await?;
            let schema = rows.schema();
            DFSchema::try_from(Arc::clone(&schema))?.check_names()?;
            let reserve = |batch| {
                std::future::ready(batch_bytes(&batch).and_then(|bytes| reservation.try_grow(bytes)).map(|()| batch))
            };
            let table = MemTable::try_new(schema, vec![rows.and_then(reserve).try_collect().await?])?;
            create.input = Arc::new(
                LogicalPlanBuilder::scan(create.name.clone(), provider_as_source(Arc::new(table)), None)?.build()?,
            );
        }
        create.temporary = false;
        self.context.execute_logical_plan(LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(create))).await.map(drop)
    }
}

fn bind(plan: LogicalPlan, parameters: Vec<ScalarValue>) -> DataFusionResult<LogicalPlan> {
    if matches!(plan, LogicalPlan::Statement(_)) && parameters.is_empty() {
        return Ok(plan);
    }
    let wanted =
        plan.get_parameter_names()?.iter().filter_map(|name| name.strip_prefix('$')?.parse().ok()).max().unwrap_or(0);
    match parameters.len() {
        given if given != wanted => plan_err!("the statement takes {wanted} parameters, but was given {given}"),
        0 => Ok(plan),
        _ => plan.with_param_values(parameters),
    }
}

async fn stream(state: &SessionState, plan: &LogicalPlan) -> DataFusionResult<SendableRecordBatchStream> {
    execute_stream(state.create_physical_plan(plan).await?, state.task_ctx())
}

pub async fn drain(rows: SendableRecordBatchStream) -> DataFusionResult<()> {
    rows.try_for_each(|_| std::future::ready(Ok(()))).await
}
