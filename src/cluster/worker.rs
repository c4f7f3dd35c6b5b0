//! Runs a task on an executor.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use arrow::array::{ArrayRef, RecordBatch, UInt16Array, new_null_array};
use arrow::datatypes::DataType;
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::{EmptyRelation, Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlan, execute_stream, execute_stream_partitioned};
use datafusion_common::{DFSchema, DataFusionError, Result};
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt};
use tokio::sync::watch;

use super::calls::Wanted;
use super::task::{ShardInput, ShardWork, Source, Step, Task, Work};
use super::wire::{TaskFailure, garbled};
use crate::catalog::{Catalog, Share};
use crate::error::{Error, ErrorKind};
use crate::faq::{BlockNode, Engine, ReplanReason};
use crate::optimizer;
use crate::physical::batch_of;
use crate::physical::sharding::{Batches, Compiled, Inputs, Job, Router, Run, Streams, answer, cast_batch};
use crate::settings::Settings;

/// The salt with which the cluster partitions rows. An executor that partitions its shard further uses others.
const SALT: u64 = u64::MAX;

/// An executor's own session: its functions, its memory pool and the tables that it has opened.
pub struct Worker {
    /// The address by which the executor is named in errors.
    pub address: String,
    /// What the scheduler last wanted of the executor.
    pub wanted: watch::Receiver<Wanted>,
    pub state: SessionState,
    pub catalog: Arc<Catalog>,
    /// This lock is held while a table is opened, so that two tasks do not both read a file to infer its types.
    pub opening: tokio::sync::Mutex<()>,
}

/// One partition of Ballista's plans for the shuffled inputs.
pub struct Shuffled {
    pub plans: Vec<Arc<dyn ExecutionPlan>>,
    pub partition: usize,
    pub context: Arc<TaskContext>,
}

impl Shuffled {
    fn read(&self, index: usize) -> Result<Batches> {
        let plan = self.plans.get(index).ok_or_else(garbled)?;
        Ok(plan.execute(self.partition, Arc::clone(&self.context))?.boxed())
    }
}

/// Records which inputs of a task have failed, which tells who is to blame for its error.
#[derive(Default)]
pub struct Failures {
    fetch: AtomicBool,
    scan: AtomicBool,
}

impl Failures {
    /// Returns `rows`, whose failure sets the `flag` of these.
    fn watching(self: &Arc<Self>, flag: fn(&Self) -> &AtomicBool, rows: Batches) -> Batches {
        let failures = Arc::clone(self);
        rows.inspect_err(move |_| flag(&failures).store(true, SeqCst)).boxed()
    }

    /// Returns the form in which the executor at `address` reports `error` to the scheduler.
    pub fn reported(&self, error: DataFusionError, address: &str) -> DataFusionError {
        // Ballista must see a failure to fetch shuffled rows as it is, so that it runs their stage again.
        if self.fetch.load(SeqCst) {
            return error;
        }
        if let Some(reason) = ReplanReason::within(&error) {
            return TaskFailure::Replan(reason).packed();
        }
        let error = Error::from(error);
        let kind = error.kind();
        let message = match kind {
            ErrorKind::File | ErrorKind::Limit | ErrorKind::Internal => {
                format!("{error} (on the executor at {address})")
            }
            _ => error.to_string(),
        };
        // The client has opened the same files. So unless a scan met a bad row, this machine lacks them or cannot spill.
        let blames_executor = kind == ErrorKind::File && !self.scan.load(SeqCst);
        TaskFailure::Error { kind, message, blames_executor }.packed()
    }
}

impl Worker {
    /// Returns the rows of `task` for the share or shard with the number `ticket`, under the schema [`Work::output`].
    pub async fn run(&self, task: Task, ticket: usize, shuffled: Shuffled, failures: Arc<Failures>) -> Result<Batches> {
        let mut state = task.setup.apply(self.state.clone())?;
        let output = task.work.output();
        let with_last_column = move |batch: &RecordBatch, last: ArrayRef| {
            batch_of(Arc::clone(&output), batch.columns().iter().cloned().chain([last]).collect(), batch.num_rows())
        };
        match task.work {
            Work::Scan { source, schema, shares, key } => {
                // Scan in one partition, so that each row has the same number whenever it is read.
                state.config_mut().options_mut().execution.target_partitions = 1;
                let plan = self.plan(&source, Share { number: ticket, of: shares }, &state).await?;
                let router = Router::new(key, schema.fields(), SALT, &state)?;
                let job = Job::new("a scan", &state.task_ctx())?;
                let mut rows_before = 0;
                let with_buckets = move |batch: Result<RecordBatch>| {
                    let batch = cast_batch(&batch?, &schema)?;
                    let buckets = router.buckets(&batch, rows_before, &job.exec)?;
                    rows_before += batch.num_rows();
                    with_last_column(&batch, Arc::new(UInt16Array::from(buckets)))
                };
                let rows = execute_stream(plan, state.task_ctx())?.map(with_buckets).boxed();
                Ok(failures.watching(|failures| &failures.scan, rows))
            }
            Work::Shard(shard) => {
                let rows = self.answer_shard(shard, state, shuffled, failures).await?;
                let padded = move |batch: RecordBatch| {
                    with_last_column(&batch, new_null_array(&DataType::Boolean, batch.num_rows()))
                };
                Ok(rows.map(move |batch| padded(batch?)).boxed())
            }
        }
    }

    async fn answer_shard(
        &self,
        shard: ShardWork,
        state: SessionState,
        shuffled: Shuffled,
        failures: Arc<Failures>,
    ) -> Result<Batches> {
        let ShardWork { number, query, is_part, inputs, schema } = shard;
        let loop_only = Settings::of(state.config_options()).engine == Engine::NestedLoop;

        // The block reads its rows through `ShardInputs`, so its input plans are there only for their schemas.
        let mut stand_ins = Vec::new();
        for input in &inputs {
            let schema = Arc::new(DFSchema::try_from(Arc::clone(&input.schema))?);
            stand_ins.push(LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: false, schema }));
        }
        let block = BlockNode {
            number,
            plan: Arc::new(optimizer::plan(&query, loop_only)),
            query: Arc::new(query),
            inputs: stand_ins,
            schema: Arc::new(DFSchema::try_from(schema)?),
            may_stop_early: false,
        };

        let run = Run {
            compiled: Arc::new(Compiled::new(&block, &state)?),
            block: Arc::new(block),
            context: state.task_ctx(),
            state: Arc::new(state),
            metrics: Default::default(),
        };
        answer(&run, &ShardInputs { worker: self, run: &run, inputs, shuffled, failures }, is_part).await
    }

    /// Plans the scan of one `share` of `source`.
    async fn plan(&self, source: &Source, share: Share, state: &SessionState) -> Result<Arc<dyn ExecutionPlan>> {
        let (table, steps) = match source {
            Source::Rows(rows) => {
                (Arc::new(MemTable::try_new(Arc::clone(&rows.schema), vec![rows.batches.clone()])?) as _, &[][..])
            }
            Source::Files { table, steps } => {
                let _opening = self.opening.lock().await;
                (self.catalog.reopen(table, share).await?, &steps[..])
            }
        };
        let project_numbered = |plan: LogicalPlanBuilder, columns: Vec<Expr>| {
            plan.project(columns.into_iter().enumerate().map(|(number, column)| column.alias(number.to_string())))
        };
        let scan = LogicalPlanBuilder::scan("input", provider_as_source(table), None)?;
        let stored = scan.schema().columns().into_iter().map(Expr::Column).collect();
        let mut plan = project_numbered(scan, stored)?;
        for step in steps.iter().cloned() {
            plan = match step {
                Step::Filter(condition) => plan.filter(condition)?,
                Step::Project(columns) => project_numbered(plan, columns)?,
            };
        }
        state.create_physical_plan(&plan.build()?).await
    }
}

/// The inputs of the block of one shard.
struct ShardInputs<'a> {
    worker: &'a Worker,
    run: &'a Run,
    inputs: Vec<ShardInput>,
    shuffled: Shuffled,
    failures: Arc<Failures>,
}

impl Inputs for ShardInputs<'_> {
    fn open(&self, input: usize) -> BoxFuture<'_, Result<Streams>> {
        Box::pin(async move {
            let ShardInput { schema, source } = &self.inputs[input];
            let streams: Vec<Batches> = match source {
                Some(source) => {
                    let plan = self.worker.plan(source, Share::WHOLE, &self.run.state).await?;
                    execute_stream_partitioned(plan, Arc::clone(&self.run.context))?
                        .into_iter()
                        .map(|rows| self.failures.watching(|failures| &failures.scan, rows.boxed()))
                        .collect()
                }
                None => {
                    let shuffled_before =
                        self.inputs[..input].iter().filter(|earlier| earlier.source.is_none()).count();
                    vec![self.failures.watching(|failures| &failures.fetch, self.shuffled.read(shuffled_before)?)]
                }
            };
            // A shuffle adds a column of buckets, and may have decoded dictionaries.
            let under_schema = |rows: Batches| -> SendableRecordBatchStream {
                let own = Arc::clone(schema);
                Box::pin(RecordBatchStreamAdapter::new(
                    Arc::clone(schema),
                    rows.map(move |batch| cast_batch(&batch?, &own)),
                ))
            };
            Ok(streams.into_iter().map(under_schema).collect())
        })
    }

    fn is_repeatable(&self) -> bool {
        true
    }
}
