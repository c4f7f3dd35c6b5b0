//! Materializes a plan, so that it is evaluated once however often it is read. That is a volatile CTE, such as one that
//! calls `random()`, or an input that the parts of a decomposed query share.
//!
//! **Idea.** Each reader has its own copy of the CTE's plan. The first reader to be polled runs it, and leaves the rows
//! in the task's context, where the others find them. [`MaterializedCteScopeExec`], at the root of the plan, adds the
//! place for them.
//!
//! **Cost.** The rows are held in memory until the statement ends.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, execute_stream};
use datafusion_common::{DataFusionError, Result, internal_datafusion_err};
use futures::{Stream, TryStreamExt, stream};
use nonesuch_engine::Lease;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::physical::batch::batch_of;
use crate::physical::encoding::load::collect;
use crate::physical::runtime::{Job, operator, with_config};

type Rows = OnceCell<Vec<(RecordBatch, Lease)>>;

/// The rows of each CTE, by its number.
#[derive(Default)]
struct CteRows(Mutex<HashMap<usize, Arc<Rows>>>);

#[derive(Debug, Clone)]
pub struct MaterializedCteExec {
    /// The number that all the readers of one CTE share.
    pub number: usize,
    pub children: Vec<Arc<dyn ExecutionPlan>>,
    pub properties: Arc<PlanProperties>,
}

impl DisplayAs for MaterializedCteExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "MaterializedCteExec: input {}", self.number)
    }
}

impl ExecutionPlan for MaterializedCteExec {
    operator!("MaterializedCteExec");

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let batches = stream::once(self.clone().run(context)).try_flatten();
        Ok(make_cooperative(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches))))
    }
}

impl MaterializedCteExec {
    async fn run(self, context: Arc<TaskContext>) -> Result<impl Stream<Item = Result<RecordBatch>>> {
        let ctes = context.session_config().get_extension::<CteRows>();
        let ctes =
            ctes.ok_or_else(|| internal_datafusion_err!("a materialized input was read outside its statement"))?;
        let rows = Arc::clone(ctes.0.lock().entry(self.number).or_default());

        // The CTE runs as a task of its own, since the other readers wait for it even while this one is not polled.
        let (input, shared) = (Arc::clone(&self.children[0]), Arc::clone(&rows));
        let filling = SpawnedTask::spawn(async move {
            let fill = || async { collect(&input, &context, &Job::new("materialized input", &context)?.exec).await };
            let rows = shared.get_or_try_init(fill).await?;
            Ok::<Vec<RecordBatch>, DataFusionError>(rows.iter().map(|(batch, _)| batch.clone()).collect())
        });
        let batches = filling.join_unwind().await.map_err(|error| internal_datafusion_err!("{error}"))??;
        let schema = self.schema();
        Ok(stream::iter(batches.into_iter().map(move |batch| {
            // The memory stays reserved while any reader is left.
            let _reserved = &rows;
            batch_of(Arc::clone(&schema), batch.columns().to_vec(), batch.num_rows())
        })))
    }
}

/// The root of a plan that has a [`MaterializedCteExec`]. Each execution of the plan evaluates its CTEs anew.
#[derive(Debug, Clone)]
pub struct MaterializedCteScopeExec {
    pub children: Vec<Arc<dyn ExecutionPlan>>,
    pub properties: Arc<PlanProperties>,
}

impl DisplayAs for MaterializedCteScopeExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("MaterializedCteScopeExec")
    }
}

impl ExecutionPlan for MaterializedCteScopeExec {
    operator!("MaterializedCteScopeExec");

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let config = context.session_config().clone().with_extension(Arc::new(CteRows::default()));
        execute_stream(Arc::clone(&self.children[0]), with_config(&context, config))
    }
}
