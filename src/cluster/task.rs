//! What an executor is asked to do, and how it does it.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt16Array, new_null_array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use chrono::DateTime;
use datafusion::datasource::{MemTable, provider_as_source, source_as_provider};
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::{EmptyRelation, Expr, LogicalPlan, LogicalPlanBuilder, Operator, ident};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlan, execute_stream, execute_stream_partitioned};
use datafusion_common::config::ConfigOptions;
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, DataFusionError, Result};
use futures::{StreamExt, TryStreamExt};
use itertools::Itertools;

use super::wire::{Rows, Wire, garbled, wire};
use crate::catalog::{Catalog, Share, Version};
use crate::compat::functions::{checked, nullable_function};
use crate::faq::{BlockNode, PartitionKey, Query};
use crate::functions::cast;
use crate::optimizer;
use crate::physical::batch_of;
use crate::physical::sharding::{Batches, Compiled, Inputs, Job, Router, Run, Streams, answer};

/// The context of an error in fetching shuffled rows, which Ballista must see as it is.
pub const SHUFFLE: &str = "reading shuffled rows";
/// The salt of the cluster's cut, which is none of those that an executor's own cuts have.
const SALT: u64 = u64::MAX;
const OWN_SETTINGS: [&str; 3] = ["target_partitions", "memory_limit", "sort_spill_reservation_bytes"];

pub struct Task {
    pub setup: Setup,
    pub work: Work,
}

/// What expressions may depend on.
#[derive(Clone)]
pub struct Setup {
    settings: Vec<(String, String)>,
    /// For `now()`, in nanoseconds.
    start: Option<u64>,
}

pub enum Work {
    /// One of some `shares` of a source, with a last column that Ballista shuffles it by.
    Scan { source: Source, schema: SchemaRef, shares: usize, route: PartitionKey },
    /// An input without a source is the next that was shuffled.
    Shard {
        number: usize,
        query: Query,
        loops: bool,
        is_part: bool,
        inputs: Vec<(SchemaRef, Option<Source>)>,
        schema: SchemaRef,
    },
}

#[derive(Clone, PartialEq)]
pub enum Source {
    Files { table: Version, steps: Vec<Step> },
    Rows(Rows),
}

/// Its expressions name columns by their number.
#[derive(Clone, PartialEq)]
pub enum Step {
    Filter(Expr),
    Project(Vec<Expr>),
}

wire! {
    struct Task { setup, work }
    struct Setup { settings, start }
}

wire! {
    enum Work { Scan { source, schema, shares, route }, Shard { number, query, loops, is_part, inputs, schema } }
    enum Source { Files { table, steps }, Rows(rows) }
    enum Step { Filter(condition), Project(columns) }
}

fn column(number: usize) -> Expr {
    ident(number.to_string())
}

impl Setup {
    pub fn of(state: &SessionState) -> Self {
        let usual = ConfigOptions::default().entries();
        let changed = state.config_options().entries().into_iter().filter(|entry| !usual.contains(entry));
        let settings = changed.filter(|entry| !OWN_SETTINGS.iter().any(|own| entry.key.ends_with(own)));
        let start = state.execution_props().query_execution_start_time.and_then(|start| start.timestamp_nanos_opt());
        Self {
            settings: settings.filter_map(|entry| Some((entry.key, entry.value?))).collect(),
            start: start.map(|start| start as u64),
        }
    }

    fn apply(&self, mut state: SessionState) -> Result<SessionState> {
        self.settings.iter().try_for_each(|(key, value)| state.config_mut().options_mut().set(key, value))?;
        state.mark_start_execution();
        state.execution_props_mut().query_execution_start_time =
            self.start.map(|start| DateTime::from_timestamp_nanos(start as i64));
        Ok(state)
    }
}

/// What the expressions of a task may call: the functions of `state`, and those that our mends put in.
pub fn functions(state: &SessionState) -> TaskContext {
    let (context, arithmetic) = (state.task_ctx(), [Operator::Plus, Operator::Minus, Operator::Multiply].map(checked));
    let mut scalars = context.scalar_functions().clone();
    scalars.extend(
        arithmetic
            .into_iter()
            .chain([nullable_function()])
            .map(|function| (function.name().into(), Arc::new(function))),
    );
    let (config, higher) = (context.session_config().clone(), context.higher_order_functions().clone());
    TaskContext::new(
        None,
        context.session_id(),
        config,
        scalars,
        higher,
        Default::default(),
        Default::default(),
        context.runtime_env(),
    )
}

impl Source {
    /// None unless `plan` only filters and projects a table of files, in the same way each time.
    pub fn of(mut plan: &LogicalPlan, catalog: &Catalog) -> Option<Self> {
        let numbered = |expr: &Expr, schema: &DFSchema| {
            let number = |part: Expr| match &part {
                Expr::Column(own) => Ok(Transformed::yes(column(schema.index_of_column(own)?))),
                _ => Ok(Transformed::no(part)),
            };
            Some(expr.clone().unalias_nested().data.transform_up(number).ok()?.data).filter(|expr| !expr.is_volatile())
        };
        let mut steps = Vec::new();
        let scan = loop {
            match plan {
                LogicalPlan::TableScan(scan) if scan.fetch.is_none() => break scan,
                LogicalPlan::SubqueryAlias(_) => {}
                LogicalPlan::Filter(node) => steps.push(Step::Filter(numbered(&node.predicate, node.input.schema())?)),
                LogicalPlan::Projection(node) => {
                    let columns = node.expr.iter().map(|expr| numbered(expr, node.input.schema()));
                    steps.push(Step::Project(columns.collect::<Option<_>>()?));
                }
                _ => return None,
            }
            plan = plan.inputs()[0];
        };
        steps.extend(scan.projection.iter().map(|kept| Step::Project(kept.iter().copied().map(column).collect())));
        let stored = DFSchema::try_from_qualified_schema(scan.table_name.clone(), &scan.source.schema()).ok()?;
        for filter in scan.filters.iter().rev() {
            steps.push(Step::Filter(numbered(filter, &stored)?));
        }
        steps.reverse();
        Some(Self::Files { table: catalog.version_of(&source_as_provider(&scan.source).ok()?)?, steps })
    }

    pub fn bytes_of_files(&self) -> u64 {
        if let Self::Files { table, .. } = self { table.files.iter().map(|(_, stamp)| stamp.bytes).sum() } else { 0 }
    }
}

/// `batch` under `schema`, without any further columns. A shuffle may have decoded its dictionaries.
pub fn fitted(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let columns = batch.columns().iter().zip(schema.fields()).map(|(column, field)| cast(column, field.data_type()));
    batch_of(Arc::clone(schema), columns.try_collect()?, batch.num_rows())
}

impl Work {
    /// Of the rows that it gives. They have one more column, so that there is never none.
    pub fn output(&self) -> SchemaRef {
        let (schema, last) = match self {
            Self::Scan { schema, .. } => (schema, DataType::UInt16),
            Self::Shard { schema, .. } => (schema, DataType::Boolean),
        };
        let types = schema.fields().iter().map(|field| field.data_type().clone()).chain([last]);
        Arc::new(Schema::new(
            types.enumerate().map(|(number, own)| Field::new(number.to_string(), own, true)).collect_vec(),
        ))
    }
}

/// An executor's own session: its functions, its memory pool and the tables that it has opened.
pub struct Worker {
    pub state: SessionState,
    pub catalog: Arc<Catalog>,
    /// Held while a table is opened, so that two tasks do not both read a file for its types.
    pub opening: tokio::sync::Mutex<()>,
}

/// One partition of Ballista's plans for the shuffled inputs.
pub struct Shuffled {
    pub plans: Vec<Arc<dyn ExecutionPlan>>,
    pub partition: usize,
    pub context: Arc<TaskContext>,
}

impl Worker {
    /// The rows of `task` for the share or shard with this `ticket`.
    pub async fn run(&self, task: Task, ticket: usize, shuffled: Shuffled) -> Result<Batches> {
        let (mut state, output) = (task.setup.apply(self.state.clone())?, task.work.output());
        let with_last = move |batch: &RecordBatch, last: ArrayRef| {
            batch_of(Arc::clone(&output), batch.columns().iter().cloned().chain([last]).collect(), batch.num_rows())
        };
        match task.work {
            Work::Scan { source, schema, shares, route } => {
                // In one partition, so that each row has the same number whenever it is read.
                state.config_mut().options_mut().execution.target_partitions = 1;
                let plan = self.plan(&source, Share { number: ticket, of: shares }, &state).await?;
                let (router, job) =
                    (Router::new(route, schema.fields(), SALT, &state)?, Job::new("a scan", &state.task_ctx())?);
                let mut before = 0;
                let route = move |batch: Result<RecordBatch>| {
                    let batch = fitted(&batch?, &schema)?;
                    let buckets = router.buckets(&batch, before, &job.exec)?;
                    before += batch.num_rows();
                    with_last(&batch, Arc::new(UInt16Array::from(buckets)))
                };
                Ok(execute_stream(plan, state.task_ctx())?.map(route).boxed())
            }
            Work::Shard { number, query, loops, is_part, inputs, schema } => {
                let described = |schema: &SchemaRef| DFSchema::try_from(Arc::clone(schema)).map(Arc::new);
                let table = |(schema, _): &(SchemaRef, _)| {
                    described(schema)
                        .map(|schema| LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: false, schema }))
                };
                let (plan, tables) =
                    (Arc::new(optimizer::plan(&query, loops)), inputs.iter().map(table).try_collect()?);
                let block = BlockNode {
                    number,
                    query: Arc::new(query),
                    plan,
                    inputs: tables,
                    schema: described(&schema)?,
                    may_stop_early: false,
                };
                let (compiled, context) = (Arc::new(Compiled::new(&block, &state)?), state.task_ctx());
                let run = Run {
                    block: Arc::new(block),
                    compiled,
                    state: Arc::new(state),
                    context,
                    metrics: Default::default(),
                };
                let rows = answer(&run, &ShardInputs { worker: self, run: &run, inputs, shuffled }, is_part).await?;
                let pad =
                    move |batch: RecordBatch| with_last(&batch, new_null_array(&DataType::Boolean, batch.num_rows()));
                Ok(rows.map(move |batch| pad(batch?)).boxed())
            }
        }
    }

    async fn plan(&self, source: &Source, share: Share, state: &SessionState) -> Result<Arc<dyn ExecutionPlan>> {
        let (table, steps) = match source {
            Source::Rows(rows) => {
                (Arc::new(MemTable::try_new(Arc::clone(&rows.schema), vec![rows.batches.clone()])?) as _, &[][..])
            }
            Source::Files { table, steps } => {
                let _alone = self.opening.lock().await;
                (self.catalog.reopen(table, share).await?, &steps[..])
            }
        };
        let numbered = |plan: LogicalPlanBuilder, columns: Vec<Expr>| {
            plan.project(columns.into_iter().enumerate().map(|(number, column)| column.alias(number.to_string())))
        };
        let scan = LogicalPlanBuilder::scan("input", provider_as_source(table), None)?;
        let stored = scan.schema().columns().into_iter().map(Expr::Column).collect();
        let plan = steps.iter().cloned().try_fold(numbered(scan, stored)?, |plan, step| match step {
            Step::Filter(condition) => plan.filter(condition),
            Step::Project(columns) => numbered(plan, columns),
        });
        state.create_physical_plan(&plan?.build()?).await
    }
}

struct ShardInputs<'a> {
    worker: &'a Worker,
    run: &'a Run,
    inputs: Vec<(SchemaRef, Option<Source>)>,
    shuffled: Shuffled,
}

#[async_trait]
impl Inputs for ShardInputs<'_> {
    async fn open(&self, input: usize) -> Result<Streams> {
        let ((schema, source), Shuffled { plans, partition, context }) = (&self.inputs[input], &self.shuffled);
        let streams: Vec<Batches> = match source {
            Some(source) => {
                let plan = self.worker.plan(source, Share::WHOLE, &self.run.state).await?;
                execute_stream_partitioned(plan, Arc::clone(&self.run.context))?
                    .into_iter()
                    .map(StreamExt::boxed)
                    .collect()
            }
            None => {
                let plan = plans.get(self.inputs[..input].iter().filter(|(_, source)| source.is_none()).count());
                let lost = |error: DataFusionError| error.context(SHUFFLE);
                vec![
                    plan.ok_or_else(garbled)?
                        .execute(*partition, Arc::clone(context))
                        .map_err(lost)?
                        .map_err(lost)
                        .boxed(),
                ]
            }
        };
        let fit = |rows: Batches| -> SendableRecordBatchStream {
            let own = Arc::clone(schema);
            Box::pin(RecordBatchStreamAdapter::new(Arc::clone(schema), rows.map(move |batch| fitted(&batch?, &own))))
        };
        Ok(streams.into_iter().map(fit).collect())
    }

    fn is_repeatable(&self) -> bool {
        true
    }
}
