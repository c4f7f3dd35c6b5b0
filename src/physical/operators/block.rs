//! The operator for a block: load, preprocess, then list lazily.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet, MetricBuilder, MetricType, MetricsSet, Time};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion_common::Result;
use datafusion_common::tree_node::{TreeNode, TreeNodeRecursion};
use futures::future::BoxFuture;
use futures::{FutureExt, Stream, TryStreamExt, stream};

use crate::engine::Meter;
use crate::parallel;
use crate::physical::assemble::{Prepared, prepare};
use crate::physical::compile::Compiled;
use crate::physical::encoding::load::load;
use crate::physical::progress::{Listing, Listings};
use crate::physical::runtime::{Job, operator};
use crate::settings::Settings;

/// Rounds start at one batch, so that LIMIT pays for little more, and double up to this many for each core.
const BATCHES_PER_THREAD: usize = 16;
/// When answers are rare, a round hands over what it has after this long.
const ROUND_TIME: Duration = Duration::from_millis(20);

/// A listing is counted only once it has proved long.
const COUNTED_AFTER_BATCHES: usize = 1024;

#[derive(Debug, Clone)]
pub struct BlockExec {
    pub compiled: Arc<Compiled>,
    pub children: Vec<Arc<dyn ExecutionPlan>>,
    pub properties: Arc<PlanProperties>,
    pub metrics: ExecutionPlanMetricsSet,
}

impl DisplayAs for BlockExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "NonesuchExec: block {}", self.compiled.number)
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
    fn metric(&self) -> MetricBuilder<'_> {
        MetricBuilder::new(&self.metrics).with_type(MetricType::Summary)
    }

    async fn run(self, context: Arc<TaskContext>) -> Result<impl Stream<Item = Result<RecordBatch>>> {
        let job = Job::new(&format!("Nonesuch block {}", self.compiled.number), &context)?;
        let start = Instant::now();
        let loaded = load(&self.compiled, &self.children, &context, &job).await?;
        self.metric().counter("input_rows", 0).add(loaded.input_rows);
        self.metric().subset_time("load_time", 0).add_elapsed(start);

        let start = Instant::now();
        let listings = context.session_config().get_extension::<Listings>();
        let (counts, seed) = (listings.is_some(), Settings::of(context.session_config().options()).seed);
        let prepared = job.spawn(move |meter| prepare(loaded, counts, seed, meter)).await?;
        self.metric().subset_time("preprocessing_time", 0).add_elapsed(start);
        self.metric().counter("preprocessing_steps", 0).add(job.meter.operations() as usize);
        if self.compiled.plan.branches.iter().any(|branch| !branch.widenings.is_empty()) {
            self.metric().counter("widened_rows", 0).add(prepared.widened_rows);
            self.metric().counter("abandoned_widenings", 0).add(prepared.abandoned_widenings);
        }

        let lister = Lister {
            listing: listings.filter(|_| prepared.uncounted.is_some()).map(|listings| listings.start()),
            prepared,
            round: 1,
            rows: self.metric().output_rows(0),
            steps: self.metric().counter("enumeration_steps", 0),
            time: self.metric().subset_time("enumeration_time", 0),
        };
        // Each round is started as the one before it is handed over.
        let rounds = stream::try_unfold((Some(lister.start(&job)), job), |(running, job)| async {
            let Some(running) = running else { return Ok::<_, datafusion_common::DataFusionError>(None) };
            let (batches, lister) = running.await?;
            Ok(Some((stream::iter(batches.into_iter().map(Ok)), (lister.map(|lister| lister.start(&job)), job))))
        });
        Ok(rounds.try_flatten())
    }
}

/// For each block in `plan`, by its number, the lines that EXPLAIN ANALYZE adds.
pub fn block_metrics(plan: &Arc<dyn ExecutionPlan>) -> Result<HashMap<usize, String>> {
    let mut found = HashMap::new();
    plan.apply(|node| {
        if let Some(block) = node.downcast_ref::<BlockExec>() {
            let metrics = block.metrics.clone_inner();
            let count = |name| metrics.sum_by_name(name).map(|value| value.as_usize());
            let time = |name| format!("{:.3} ms", count(name).unwrap_or(0) as f64 / 1e6);
            let mut lines =
                format!("  scan and encoding: {} rows in {}\n", count("input_rows").unwrap_or(0), time("load_time"));
            lines += &format!(
                "  preprocessing:     {} steps in {}\n",
                count("preprocessing_steps").unwrap_or(0),
                time("preprocessing_time")
            );
            if let Some(rows) = count("widened_rows") {
                let abandoned = if count("abandoned_widenings") > Some(0) {
                    "; too large, so the nested loop took over"
                } else {
                    ""
                };
                lines += &format!("  widening:          {rows} rows{abandoned}\n");
            }
            lines += &format!(
                "  enumeration:       {} rows in {}\n",
                metrics.output_rows().unwrap_or(0),
                time("enumeration_time")
            );
            found.insert(block.compiled.number, lines);
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(found)
}

struct Lister {
    prepared: Prepared,
    listing: Option<Arc<Listing>>,
    /// The batches to make in the next round.
    round: usize,
    rows: Count,
    time: Time,
    steps: Count,
}

impl Lister {
    fn start(self, job: &Job) -> BoxFuture<'static, Result<(Vec<RecordBatch>, Option<Self>)>> {
        let most = BATCHES_PER_THREAD * job.threads();
        job.spawn(move |meter| self.list(most, meter)).boxed()
    }

    /// One round of batches, and itself unless that was the last.
    fn list(mut self, most: usize, meter: &Meter) -> Result<(Vec<RecordBatch>, Option<Self>)> {
        let start = Instant::now();
        let before = meter.operations() as usize;
        let Prepared { answer, finish, if_empty, .. } = &mut self.prepared;
        let (mut pending, mut finished) = (Vec::new(), false);
        while !finished && pending.len() < self.round && (pending.is_empty() || start.elapsed() < ROUND_TIME) {
            match answer.next_batch()? {
                Some(batch) => pending.push(batch),
                None => finished = true,
            }
        }
        if let Some(rows) = if_empty.take().filter(|_| pending.is_empty()) {
            pending.push(Box::new(|| Ok(rows)));
        }
        let batches: Vec<RecordBatch> = parallel::try_map(pending.into_iter(), |rows| finish(&rows()?, meter))?;
        self.rows.add(batches.iter().map(RecordBatch::num_rows).sum());
        if let Some(listing) = &self.listing {
            listing.done.store(self.rows.value() as u64, Relaxed);
            // Progress is not worth failing for, if there is no memory to count in.
            if let Some(uncounted) =
                self.prepared.uncounted.take_if(|_| self.rows.value() >= COUNTED_AFTER_BATCHES * meter.batch_size)
                && let Ok(total) = uncounted.count(meter)
            {
                listing.total.get_or_init(|| total);
            }
        }
        self.time.add_elapsed(start);
        self.steps.add(meter.operations() as usize - before);
        self.round = most.min(2 * self.round);
        Ok((batches, (!finished).then_some(self)))
    }
}
