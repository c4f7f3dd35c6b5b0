//! Scans a file once for all the blocks of a statement that read it, as the parts of a decomposed query do.
//!
//! **Idea.** The readers of one table share a scan of all the columns that any of them needs. Each reader has a queue for
//! each partition. A reader whose queue is empty takes the next batch from the scan, and adds it to the others' queues.
//! A filter that prunes the scan is part of it, so only readers with the same filter share one.
//!
//! **Invariant.** Every reader gets every batch. A block that reads its input again gets a scan of its own.
//!
//! **Cost.** A batch stays in memory until its last reader has it. That may be the whole table, so only a table that is
//! small beside the memory limit is shared. Nothing outlives the statement.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan, TableScanBuilder, TableType};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
};
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_common::{DataFusionError, Result, project_schema};
use futures::{StreamExt, stream};
use itertools::Itertools;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::block::RemoteExecutors;
use crate::async_method::async_method;
use crate::faq::{ApplyNode, BlockNode, is_node, is_read_once};
use crate::logical::{MaterializedCteNode, is_volatile};
use crate::physical::footprint::Footprint;
use crate::physical::runtime::{operator, state_of};

/// A table is shared only if the memory limit has this many bytes for each of the values that are read.
const BYTES_PER_VALUE: usize = 256;

/// Returns `plan` with a shared scan for each table that several inputs of its blocks read.
pub fn with_shared_scans(plan: LogicalPlan, session: &dyn Session) -> Result<LogicalPlan> {
    // The executors of a cluster scan for themselves, and EXPLAIN scans nothing.
    if session.config().get_extension::<RemoteExecutors>().is_some() || matches!(plan, LogicalPlan::Explain(_)) {
        return Ok(plan);
    }
    let mut groups: Vec<Vec<LogicalPlan>> = Vec::new();
    let plan = map_scans(plan, &mut |scan| {
        match groups.iter_mut().find(|group| can_share(&group[0], &scan)) {
            Some(group) => group.push(scan.clone()),
            None => groups.push(vec![scan.clone()]),
        }
        Ok(scan)
    })?;

    let limit = match session.runtime_env().memory_pool.memory_limit() {
        MemoryLimit::Finite(bytes) => bytes,
        _ => usize::MAX,
    };
    let tables = groups.iter().filter(|readers| readers.len() > 1).map(|readers| SharedTable::new(readers, limit));
    let tables: Vec<Arc<SharedTable>> = tables.flatten_ok().try_collect()?;
    if tables.is_empty() {
        return Ok(plan);
    }
    map_scans(plan, &mut |scan| {
        let Some(table) = tables.iter().find(|table| can_share(&table.scan, &scan)) else { return Ok(scan) };
        let columns = scan.schema().fields().iter().map(|field| table.schema().index_of(field.name())).try_collect()?;
        let shared = TableScanBuilder::new("shared", provider_as_source(Arc::clone(table) as _));
        let shared = shared.with_projection(Some(columns)).build()?;
        Ok(LogicalPlan::TableScan(TableScan { projected_schema: Arc::clone(scan.schema()), ..shared }))
    })
}

/// Applies `map` to each [scan](scan_of) that is the input of a block, except in the parts of `plan` that run repeatedly or
/// may never run.
fn map_scans(plan: LogicalPlan, map: &mut dyn FnMut(LogicalPlan) -> Result<LogicalPlan>) -> Result<LogicalPlan> {
    let mut in_input = |node: LogicalPlan| match node {
        _ if scan_of(&node).is_some() => Ok(Transformed::new(map(node)?, true, TreeNodeRecursion::Jump)),
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Filter(_) => {
            Ok(Transformed::no(node))
        }
        _ => Ok(Transformed::new(node, false, TreeNodeRecursion::Jump)),
    };
    let mapped = plan.transform_down(|node| {
        let may_not_run_once = is_node::<ApplyNode>(&node)
            || is_node::<MaterializedCteNode>(&node)
            || matches!(node, LogicalPlan::RecursiveQuery(_));
        if may_not_run_once {
            Ok(Transformed::new(node, false, TreeNodeRecursion::Jump))
        } else if is_node::<BlockNode>(&node) {
            Ok(Transformed::yes(node.map_children(|input| input.transform_down(&mut in_input))?.data))
        } else {
            Ok(Transformed::no(node))
        }
    });
    Ok(mapped?.data)
}

/// Returns the table scan of `node`, if `node` is one that reads every row, or is the filter that prunes one.
fn scan_of(node: &LogicalPlan) -> Option<&TableScan> {
    let (input, is_filtered) = match node {
        LogicalPlan::Filter(filter) => (&*filter.input, true),
        _ => (node, false),
    };
    let LogicalPlan::TableScan(scan) = input else { return None };
    let is_repeatable = !is_read_once(input) && !is_volatile(node);
    (is_repeatable && scan.fetch.is_none() && scan.filters.is_empty() != is_filtered).then_some(scan)
}

/// Returns whether two [scans](scan_of) give the same rows, if perhaps not the same columns.
fn can_share(a: &LogicalPlan, b: &LogicalPlan) -> bool {
    let table = |node| Some(Arc::as_ptr(&source_as_provider(&scan_of(node)?.source).ok()?).cast::<()>());
    let are_unfiltered = matches!((a, b), (LogicalPlan::TableScan(_), LogicalPlan::TableScan(_)));
    table(a).is_some() && table(a) == table(b) && (are_unfiltered || a == b)
}

/// Stands for the rows of `scan`, in the plan of each of its readers.
struct SharedTable {
    scan: LogicalPlan,
    readers: usize,
    /// The number of readers that have been planned.
    planned: AtomicUsize,
    feed: OnceCell<Arc<Feed>>,
}

impl fmt::Debug for SharedTable {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("SharedTable").field("scan", &self.scan).finish_non_exhaustive()
    }
}

impl SharedTable {
    /// Returns the table that `readers` share, unless its size is unknown or too large for the memory `limit`.
    fn new(readers: &[LogicalPlan], limit: usize) -> Result<Option<Arc<Self>>> {
        let Some(first) = scan_of(&readers[0]) else { return Ok(None) };
        let (table, mut scan) = (source_as_provider(&first.source)?, readers[0].clone());
        if let LogicalPlan::TableScan(_) = scan {
            let fields = readers.iter().flat_map(|reader| reader.schema().fields());
            let columns: Vec<_> = fields.map(|field| table.schema().index_of(field.name())).try_collect()?;
            let all = TableScanBuilder::new(first.table_name.clone(), Arc::clone(&first.source));
            scan = LogicalPlan::TableScan(
                all.with_projection(Some(columns.into_iter().sorted().dedup().collect())).build()?,
            );
        }
        let rows = table.statistics().and_then(|statistics| statistics.num_rows.get_value().copied());
        let fits =
            rows.is_some_and(|rows| rows.saturating_mul(scan.schema().fields().len()) <= limit / BYTES_PER_VALUE);
        Ok(fits.then(|| Arc::new(Self { scan, readers: readers.len(), planned: 0.into(), feed: OnceCell::new() })))
    }

    async fn plan_reader(
        &self,
        session: &dyn Session,
        columns: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let new_feed = async |readers: usize| {
            let state = state_of(session)?;
            let plan = state.query_planner().create_physical_plan(&self.scan, &state).await?;
            let partitions =
                (0..plan.output_partitioning().partition_count()).map(|_| Partition::new(readers)).collect();
            Ok::<_, DataFusionError>(Arc::new(Feed { plan, partitions }))
        };
        let (feed, reader) = match self.planned.fetch_add(1, Relaxed) {
            reader if reader < self.readers => {
                (Arc::clone(self.feed.get_or_try_init(|| new_feed(self.readers)).await?), reader)
            }
            _ => (new_feed(1).await?, 0),
        };

        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new(project_schema(&feed.plan.schema(), columns)?),
            Partitioning::UnknownPartitioning(feed.partitions.len()),
            EmissionType::Incremental,
            Boundedness::Bounded,
        ));
        let columns = columns.cloned().unwrap_or_else(|| (0..self.schema().fields().len()).collect());
        Ok(Arc::new(SharedScanExec { feed, reader, columns, children: Vec::new(), properties }))
    }
}

impl TableProvider for SharedTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.scan.schema().inner())
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async_method! {
        fn scan<'a, 'b, 'c>(
            session: &'a dyn Session,
            columns: Option<&'b Vec<usize>>,
            filters: &'c [Expr],
            limit: Option<usize>,
        ) -> Result<Arc<dyn ExecutionPlan>> = SharedTable::plan_reader
    }
}

/// One scan, and the batches that its readers have yet to take.
struct Feed {
    plan: Arc<dyn ExecutionPlan>,
    partitions: Vec<Partition>,
}

/// A batch with the reservation of its memory, or the error that took its place.
type Item = std::result::Result<Arc<(RecordBatch, MemoryReservation)>, Arc<DataFusionError>>;

struct Partition {
    /// The scan and its consumer of memory, once a reader has started it.
    scan: tokio::sync::Mutex<Option<(stream::Fuse<SendableRecordBatchStream>, MemoryReservation)>>,
    /// The queue of each reader, or `None` if the reader has stopped.
    queues: Mutex<Vec<Option<VecDeque<Item>>>>,
}

impl Partition {
    fn new(readers: usize) -> Self {
        Self { scan: tokio::sync::Mutex::new(None), queues: Mutex::new(vec![Some(VecDeque::new()); readers]) }
    }
}

/// One reader's place in one partition.
struct Cursor {
    feed: Arc<Feed>,
    partition: usize,
    reader: usize,
    context: Arc<TaskContext>,
}

impl Cursor {
    async fn next(&self) -> Result<Option<Item>> {
        let Partition { scan, queues } = &self.feed.partitions[self.partition];
        let queued = || queues.lock()[self.reader].as_mut().and_then(VecDeque::pop_front);
        if let Some(item) = queued() {
            return Ok(Some(item));
        }
        // Another reader may fill the queue while this one waits for the scan.
        let mut scan = scan.lock().await;
        if let Some(item) = queued() {
            return Ok(Some(item));
        }

        let (batches, memory) = match &mut *scan {
            Some(started) => started,
            unstarted => unstarted.insert((
                self.feed.plan.execute(self.partition, Arc::clone(&self.context))?.fuse(),
                MemoryConsumer::new("shared scan").register(self.context.memory_pool()),
            )),
        };
        let Some(batch) = batches.next().await else { return Ok(None) };
        let reserved = |batch: RecordBatch| {
            memory.try_grow(Footprint::default().add(&batch)?)?;
            Ok(Arc::new((batch, memory.take())))
        };
        let item = batch.and_then(reserved).map_err(Arc::new);
        queues.lock().iter_mut().flatten().for_each(|queue| queue.push_back(item.clone()));
        Ok(queued())
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        self.feed.partitions[self.partition].queues.lock()[self.reader] = None;
    }
}

#[derive(Clone)]
struct SharedScanExec {
    feed: Arc<Feed>,
    reader: usize,
    /// The columns of the scan that this reader needs.
    columns: Vec<usize>,
    /// It has none. The scan is fully planned, and no rule may change it for one reader.
    children: Vec<Arc<dyn ExecutionPlan>>,
    properties: Arc<PlanProperties>,
}

impl fmt::Debug for SharedScanExec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for SharedScanExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "SharedScanExec: reader {}", self.reader + 1)
    }
}

impl ExecutionPlan for SharedScanExec {
    operator!("SharedScanExec");

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        // A program may execute one physical plan twice. The reader has then stopped, and scans for itself.
        let (mut feed, mut reader) = (Arc::clone(&self.feed), self.reader);
        if feed.partitions[partition].queues.lock()[reader].is_none() {
            let partitions = feed.partitions.iter().map(|_| Partition::new(1)).collect();
            (feed, reader) = (Arc::new(Feed { plan: Arc::clone(&feed.plan), partitions }), 0);
        }
        let cursor = Cursor { feed, partition, reader, context };
        let batches = stream::try_unfold((cursor, self.columns.clone()), |(cursor, columns)| async move {
            let Some(item) = cursor.next().await? else { return Ok(None) };
            let batch = item.map_err(DataFusionError::Shared)?.0.project(&columns)?;
            Ok(Some((batch, (cursor, columns))))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
