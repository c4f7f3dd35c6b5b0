//! The operator for a block. It runs the block on the session's cluster if there is one, and otherwise in this process.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, execute_stream_partitioned,
};
use datafusion::physical_planner::PhysicalPlanner;
use datafusion_common::Result;
use datafusion_common::tree_node::{TreeNode, TreeNodeRecursion};
use futures::future::BoxFuture;
use futures::{TryStreamExt, stream};
use parking_lot::Mutex;

use crate::faq::{BlockNode, is_read_once};
use crate::logical::{any_node_with_subqueries, is_work_table};
use crate::physical::compile::Compiled;
use crate::physical::run::{Batches, Run, long_batch_size};
use crate::physical::runtime::{CatalogLock, Streams, operator, with_config};
use crate::physical::shards::{Inputs, answer};
use crate::settings::format_bytes;

/// Other machines that run blocks.
pub trait Executors: Send + Sync {
    /// Says where and how `block` would run, as lines for EXPLAIN.
    fn describe(&self, block: &BlockNode, state: &SessionState) -> String;
    /// Returns the rows of the block of `run`, or `None` if it must run in this process.
    fn answer<'a>(&'a self, run: &'a Run, inputs: &'a dyn Inputs) -> BoxFuture<'a, Result<Option<Batches>>>;
}

/// The extension by which a session's configuration holds its cluster.
pub struct RemoteExecutors(pub Box<dyn Executors>);

#[derive(Clone)]
pub struct BlockExec {
    pub block: Arc<BlockNode>,
    pub compiled: Arc<Compiled>,
    /// The planner of `children`, which plans an input again if it must be read a second time.
    pub planner: Arc<dyn PhysicalPlanner>,
    pub state: Arc<SessionState>,
    pub children: Vec<Arc<dyn ExecutionPlan>>,
    pub properties: Arc<PlanProperties>,
    pub metrics: ExecutionPlanMetricsSet,
}

impl fmt::Debug for BlockExec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for BlockExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "NonesuchExec: block {}", self.block.number)
    }
}

impl ExecutionPlan for BlockExec {
    operator!("NonesuchExec");

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let batches = stream::once(self.clone().run(context)).try_flatten();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

impl BlockExec {
    async fn run(self, context: Arc<TaskContext>) -> Result<Batches> {
        let Self { block, compiled, planner, state, children, metrics, .. } = self;
        let reading =
            with_config(&context, context.session_config().clone().with_batch_size(long_batch_size(&context)));
        let run = Run { block, compiled, state, context, metrics };
        let inputs =
            Children { run: &run, planner, reading, unread: Mutex::new(children.into_iter().map(Some).collect()) };
        if let Some(cluster) = run.state.config().get_extension::<RemoteExecutors>()
            && let Some(rows) = cluster.0.answer(&run, &inputs).await?
        {
            return Ok(rows);
        }
        answer(&run, &inputs, false).await
    }
}

/// The inputs of a block. An input that is read a second time is planned again, since an operator that has run keeps
/// its hash tables and the dynamic filters that it put on a scan.
struct Children<'a> {
    run: &'a Run,
    planner: Arc<dyn PhysicalPlanner>,
    /// The context in which the inputs run.
    reading: Arc<TaskContext>,
    /// The plan of each input, until it is first read.
    unread: Mutex<Vec<Option<Arc<dyn ExecutionPlan>>>>,
}

impl Inputs for Children<'_> {
    fn open(&self, input: usize) -> BoxFuture<'_, Result<Streams>> {
        Box::pin(async move {
            let Run { block, state, .. } = self.run;
            let unread = self.unread.lock()[input].take();
            let plan = match unread {
                Some(plan) => plan,
                None => {
                    CatalogLock::during(state, self.planner.create_physical_plan(&block.inputs[input], &**state))
                        .await?
                }
            };
            execute_stream_partitioned(plan, Arc::clone(&self.reading))
        })
    }

    fn is_repeatable(&self) -> bool {
        is_repeatable(&self.run.block)
    }
}

/// Whether the inputs of `block` can be read twice. A stream cannot, and nor can the previous round of a recursion.
pub fn is_repeatable(block: &BlockNode) -> bool {
    let cannot_repeat = |node: &LogicalPlan| is_read_once(node) || is_work_table(node);
    !block.inputs.iter().any(|input| any_node_with_subqueries(input, &cannot_repeat))
}

/// Returns the lines that EXPLAIN ANALYZE adds to each block in `plan`, by the block's number.
pub fn block_metrics(plan: &Arc<dyn ExecutionPlan>) -> Result<HashMap<usize, String>> {
    let mut found = HashMap::new();
    plan.apply(|node| {
        if let Some(BlockExec { block, metrics, state, .. }) = node.downcast_ref() {
            let place =
                state.config().get_extension::<RemoteExecutors>().map(|cluster| cluster.0.describe(block, state));
            found.insert(block.number, place.unwrap_or_default() + &format_metrics(&metrics.clone_inner()));
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(found)
}

/// Formats the metrics of one block as lines of EXPLAIN ANALYZE.
fn format_metrics(metrics: &MetricsSet) -> String {
    let known = |name| metrics.sum_by_name(name).map(|value| value.as_usize());
    let count = |name| known(name).unwrap_or(0);
    let time = |name| format!("{:.3} ms", count(name) as f64 / 1e6);
    if let Some(tasks) = known("cluster_shards") {
        let (executors, rows) = (count("executors"), count("cluster_rows"));
        return format!(
            "  tasks:             {tasks} on {executors} executors, {rows} rows in {}\n",
            time("cluster_time")
        );
    }
    let mut lines = String::new();
    if let Some(shards) = known("shards") {
        lines += &format!("  shards:            {shards}, from {} on disk\n", format_bytes(count("shard_bytes")));
    }
    lines += &format!("  scan and encoding: {} rows in {}\n", count("input_rows"), time("load_time"));
    lines +=
        &format!("  preprocessing:     {} steps in {}\n", count("preprocessing_steps"), time("preprocessing_time"));
    if let Some(rows) = known("widened_rows") {
        let abandoned = if count("abandoned_widenings") > 0 { "; too large, so the nested loop took over" } else { "" };
        lines += &format!("  widening:          {rows} rows{abandoned}\n");
    }
    let rows = metrics.output_rows().unwrap_or(0);
    lines + &format!("  enumeration:       {rows} rows in {}\n", time("enumeration_time"))
}
