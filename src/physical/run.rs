//! One run of a block on inputs that fit in memory. It loads them, preprocesses them, and then enumerates rows as they
//! are asked for.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use datafusion::execution::{SessionState, TaskContext};
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet, MetricBuilder, MetricType, Time};
use datafusion_common::{DataFusionError, Result};
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use nonesuch_engine::ExecContext;
use nonesuch_engine::parallel;

use super::assemble::{Prepared, RunOptions, prepare};
use super::compile::Compiled;
use super::encoding::load::load;
use super::progress::{Enumeration, Enumerations};
use super::runtime::{Job, Streams, is_exhausted, memory_limit};
use crate::faq::{BlockNode, Output, ReplanReason};

/// Rows are enumerated in rounds. The first has one batch, so that a LIMIT pays for little more. They then double, up
/// to this many batches for each thread, or fewer if they would have more than that many rows.
const BATCHES_PER_THREAD: usize = 16;
const ROWS_PER_THREAD: usize = 1 << 17;
/// If rows are rare, a round hands over what it has after this long.
const ROUND_TIME: Duration = Duration::from_millis(20);

/// The total for the progress bar is counted only once an enumeration has returned this many of the session's batches.
const COUNTED_AFTER_BATCHES: usize = 1024;

pub type Batches = BoxStream<'static, Result<RecordBatch>>;

/// Returns the size of the batches in which a block reads its inputs and lists its rows. Each batch wakes other threads,
/// which takes longer than copying a usual batch. The size stays as it is if the user has set it, or if memory is short.
pub fn long_batch_size(context: &TaskContext) -> usize {
    const USUAL_ROWS: usize = 1 << 13;
    const AMPLE_BYTES: usize = 1 << 30;
    match context.session_config().batch_size() {
        USUAL_ROWS if memory_limit(context) >= AMPLE_BYTES => 4 * USUAL_ROWS,
        rows => rows,
    }
}

/// A block, and everything that it needs to run but its inputs.
#[derive(Clone)]
pub struct Run {
    pub block: Arc<BlockNode>,
    pub compiled: Arc<Compiled>,
    pub state: Arc<SessionState>,
    pub context: Arc<TaskContext>,
    pub metrics: ExecutionPlanMetricsSet,
}

impl Run {
    /// Returns a run of another form of the same block, which shares this one's metrics.
    pub fn of(&self, block: BlockNode) -> Result<Self> {
        Ok(Self { compiled: Arc::new(Compiled::new(&block, &*self.state)?), block: Arc::new(block), ..self.clone() })
    }

    pub fn metric(&self) -> MetricBuilder<'_> {
        MetricBuilder::new(&self.metrics).with_type(MetricType::Summary)
    }

    pub fn job(&self) -> Result<Job> {
        let mut job = Job::new(&format!("Nonesuch block {}", self.block.number), &self.context)?;
        if let Output::Rows(_) = self.block.query.output {
            job.exec.batch_size = long_batch_size(&self.context);
        }
        Ok(job)
    }

    /// Preprocesses `inputs`, and returns the stream of the block's rows. If memory runs out, it has all been freed
    /// again when this returns.
    pub async fn start(&self, inputs: Vec<Streams>, run_options: RunOptions) -> Result<Batches> {
        let job = self.job()?;
        match self.prepare(inputs, run_options, &job).await {
            Ok(prepared) => Ok(stream::once(self.clone().enumerate(prepared, job)).flatten().boxed()),
            Err(error) => {
                if is_exhausted(&error) {
                    job.abandon().await;
                }
                Err(error)
            }
        }
    }

    async fn prepare(&self, inputs: Vec<Streams>, run_options: RunOptions, job: &Job) -> Result<Prepared> {
        let start = Instant::now();
        let loaded = load(&self.compiled, inputs, job).await?;
        let (input_rows, load_time) = (loaded.input_rows, start.elapsed());
        let prepared = match job.spawn(move |exec| prepare(loaded, run_options, exec)).await {
            // Enumerating the rows and sorting them stores no bags.
            Err(error) if is_exhausted(&error) && self.compiled.plan.ranks_by_bags() => {
                return Err(ReplanReason::NoRanking.into());
            }
            prepared => prepared?,
        };

        self.metric().counter("input_rows", 0).add(input_rows);
        self.metric().subset_time("load_time", 0).add_duration(load_time);
        self.metric().subset_time("preprocessing_time", 0).add_elapsed(start + load_time);
        self.metric().counter("preprocessing_steps", 0).add(job.exec.operations() as usize);
        if self.compiled.plan.branches.iter().any(|branch| !branch.widenings.is_empty()) {
            self.metric().counter("widened_rows", 0).add(prepared.widened_rows);
            self.metric().counter("abandoned_widenings", 0).add(prepared.abandoned_widenings);
        }
        Ok(prepared)
    }

    async fn enumerate(self, prepared: Prepared, job: Job) -> Batches {
        let enumerations = self.context.session_config().get_extension::<Enumerations>();
        let enumerator = BatchEnumerator {
            enumeration: enumerations.filter(|_| prepared.uncounted.is_some()).map(|enumerations| enumerations.start()),
            prepared,
            round: 1,
            counted_after_rows: COUNTED_AFTER_BATCHES * self.context.session_config().batch_size(),
            rows: self.metric().output_rows(0),
            steps: self.metric().counter("enumeration_steps", 0),
            time: self.metric().subset_time("enumeration_time", 0),
        };

        // Each round starts as the one before it is handed over, so enumeration overlaps with the operators above.
        let rounds = stream::try_unfold((Some(enumerator.start(&job)), job), |(running, job)| async {
            let Some(running) = running else { return Ok::<_, DataFusionError>(None) };
            let (batches, enumerator) = running.await?;
            Ok(Some((
                stream::iter(batches.into_iter().map(Ok)),
                (enumerator.map(|enumerator| enumerator.start(&job)), job),
            )))
        });
        rounds.try_flatten().boxed()
    }
}

struct BatchEnumerator {
    prepared: Prepared,
    enumeration: Option<Arc<Enumeration>>,
    /// The number of batches in the next round.
    round: usize,
    counted_after_rows: usize,
    rows: Count,
    time: Time,
    steps: Count,
}

impl BatchEnumerator {
    /// Starts the next round on the job's threads.
    fn start(self, job: &Job) -> BoxFuture<'static, Result<(Vec<RecordBatch>, Option<Self>)>> {
        let max_batches = (ROWS_PER_THREAD / job.exec.batch_size).clamp(1, BATCHES_PER_THREAD) * job.threads();
        job.spawn(move |exec| self.next_round(max_batches, exec)).boxed()
    }

    /// Enumerates one round of batches. Returns them, and itself unless that round was the last.
    fn next_round(mut self, max_batches: usize, exec: &ExecContext) -> Result<(Vec<RecordBatch>, Option<Self>)> {
        let start = Instant::now();
        let before = exec.operations() as usize;

        // Take the next batches from the engine, and decode them on all threads.
        let Prepared { answer, finish, if_empty, .. } = &mut self.prepared;
        let (mut pending, mut finished) = (Vec::new(), false);
        while !finished && pending.len() < self.round && (pending.is_empty() || start.elapsed() < ROUND_TIME) {
            match answer.next_batch()? {
                Some(batch) => pending.push(batch),
                None => finished = true,
            }
        }
        if let Some(rows) = if_empty.take()
            && pending.is_empty()
        {
            pending.push(Box::new(|| Ok(rows)));
        }
        let mut batches: Vec<RecordBatch> = parallel::try_map(pending.into_iter(), |rows| finish(&rows()?, exec))?;
        batches.retain(|batch| batch.num_rows() > 0);

        // Record the progress and the metrics.
        self.rows.add(batches.iter().map(RecordBatch::num_rows).sum());
        if let Some(enumeration) = &self.enumeration {
            enumeration.done.store(self.rows.value() as u64, Relaxed);
            // Progress is not worth failing for, if there is no memory to count in.
            if let Some(uncounted) = self.prepared.uncounted.take_if(|_| self.rows.value() >= self.counted_after_rows)
                && let Ok(total) = uncounted.count(exec)
            {
                enumeration.total.get_or_init(|| total);
            }
        }
        self.time.add_elapsed(start);
        self.steps.add(exec.operations() as usize - before);
        self.round = max_batches.min(2 * self.round);
        Ok((batches, if finished { None } else { Some(self) }))
    }
}
