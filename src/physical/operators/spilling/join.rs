//! A join of any type whose sides need not fit in memory: a Grace hash join around DataFusion's own joins.
//!
//! **Idea.** Both sides are written to disk in buckets, by the hash of their keys. A range of buckets is halved until one
//! of its sides fits in memory, and is then joined by DataFusion. A single bucket that is too large is hashed again.
//! Hashing cannot divide a frequent key, or a join without keys. There one side is read in chunks that fit, and each
//! chunk is joined with all of the other side, as in a block nested loop.
//!
//! **Invariant.** A side is cut into chunks only if no row of the other side is returned for lacking a match, or for
//! merely having one. A full join is therefore run as a left join and an anti join.
//!
//! **Cost.** A write and a read of both sides for each factor of 64 by which they exceed memory, and a read of the other
//! side for each chunk.

use std::fmt;
use std::sync::Arc;

use arrow::array::{RecordBatch, new_null_array};
use arrow::datatypes::SchemaRef;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::joins::utils::{JoinFilter, JoinOn};
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec, PartitionMode};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, execute_stream, execute_stream_partitioned,
};
use datafusion_common::{DataFusionError, JoinType, NullEquality, Result};
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use super::Plan;
use crate::physical::batch::batch_of;
use crate::physical::footprint::Footprint;
use crate::physical::operators::planner::properties;
use crate::physical::run::Batches;
use crate::physical::runtime::{Job, Streams, memory_limit, operator};
use crate::physical::shards::router::by_keys;
use crate::physical::shards::spill::Slice;

/// What a hash table takes for each row, beside the row itself.
const TABLE_BYTES_PER_ROW: usize = 48;
const LEFT: usize = 0;
const RIGHT: usize = 1;

#[derive(Debug, Clone)]
pub struct SpillingJoinExec {
    kind: JoinType,
    keys: JoinOn,
    filter: Option<JoinFilter>,
    null_equality: NullEquality,
    children: Vec<Plan>,
    properties: Arc<PlanProperties>,
}

/// The rows of both sides that have the same hashes.
struct Pair {
    sides: [Slice; 2],
    /// The salt of the hash that made the buckets, and how many rows it was given.
    salt: u64,
    rows_hashed: usize,
}

impl SpillingJoinExec {
    /// Returns the operator for `plan`, if that is a join that no physical rule has changed yet.
    pub fn replacing(plan: &Plan) -> Result<Option<Plan>> {
        let (kind, keys, filter, null_equality) = if let Some(join) = plan.downcast_ref::<HashJoinExec>()
            && !join.null_aware
        {
            (join.join_type, join.on.clone(), join.filter.clone(), join.null_equality)
        } else if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>() {
            (*join.join_type(), Vec::new(), join.filter().cloned(), NullEquality::NullEqualsNothing)
        } else if plan.is::<CrossJoinExec>() {
            (JoinType::Inner, Vec::new(), None, NullEquality::NullEqualsNothing)
        } else {
            return Ok(None);
        };
        let (children, properties) = (plan.children().into_iter().cloned().collect(), properties(plan.schema()));
        Ok(Some(Arc::new(Self { kind, keys, filter, null_equality, children, properties })))
    }

    async fn run(self: Arc<Self>, context: Arc<TaskContext>) -> Result<Batches> {
        let read = |side: usize| execute_stream_partitioned(Arc::clone(&self.children[side]), Arc::clone(&context));
        let whole = self.partition(read, 0, &context).await?;
        let answers = stream::try_unfold(vec![whole], move |mut waiting| {
            let (this, context) = (Arc::clone(&self), Arc::clone(&context));
            async move { Ok::<_, DataFusionError>(this.next(&mut waiting, &context).await?.map(|rows| (rows, waiting))) }
        });
        Ok(answers.try_flatten().boxed())
    }

    /// Writes the sides that `read` returns to disk, one after the other.
    async fn partition(
        &self,
        read: impl Fn(usize) -> Result<Streams>,
        salt: u64,
        context: &Arc<TaskContext>,
    ) -> Result<Pair> {
        let job = Job::new("a join that spills", context)?;
        let (left_keys, right_keys): (Vec<_>, Vec<_>) = self.keys.iter().cloned().unzip();
        let route = |keys: Vec<_>| if keys.is_empty() { None } else { Some(by_keys(keys, salt)) };
        let schemas = [LEFT, RIGHT].map(|side| self.children[side].schema());
        let left = Slice::write_routed(read(LEFT)?, &schemas[LEFT], route(left_keys), &job, context).await?;
        let right = Slice::write_routed(read(RIGHT)?, &schemas[RIGHT], route(right_keys), &job, context).await?;
        Ok(Pair { rows_hashed: left.rows() + right.rows(), sides: [left, right], salt })
    }

    /// Divides the last of `waiting` for as long as that is needed and helps, and returns its joined rows.
    async fn next(self: Arc<Self>, waiting: &mut Vec<Pair>, context: &Arc<TaskContext>) -> Result<Option<Batches>> {
        while let Some(Pair { sides, salt, rows_hashed }) = waiting.pop() {
            // The join copies its build side, and the operators around it need room as well.
            let room = memory_limit(context).saturating_sub(context.memory_pool().reserved()) / 4;
            let bytes = sides.each_ref().map(|side| side.bytes() + side.rows() * TABLE_BYTES_PER_ROW);
            let smaller = if bytes[LEFT] <= bytes[RIGHT] { LEFT } else { RIGHT };
            if bytes[smaller] <= room {
                return Ok(Some(self.join(self.kind, &sides, smaller, usize::MAX, context)));
            }

            let buckets = sides.iter().flat_map(Slice::filled_buckets).sorted().dedup().collect_vec();
            if buckets.len() > 1 {
                let [left, right] = sides.map(|side| side.split_at(buckets[buckets.len() / 2]));
                let halves = left.into_iter().zip(right);
                waiting.extend(halves.map(|sides| Pair { sides: sides.into(), salt, rows_hashed }));
            } else if sides[LEFT].rows() + sides[RIGHT].rows() < rows_hashed {
                waiting.push(self.partition(|side| Ok(sides[side].read(1)), salt + 1, context).await?);
            } else {
                let in_chunks = |kind, side| self.join(kind, &sides, side, room, context);
                return Ok(Some(match self.kind {
                    JoinType::Inner => in_chunks(self.kind, smaller),
                    JoinType::Full => {
                        in_chunks(JoinType::Left, LEFT).chain(in_chunks(JoinType::RightAnti, RIGHT)).boxed()
                    }
                    JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark => {
                        in_chunks(self.kind, LEFT)
                    }
                    JoinType::Right | JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark => {
                        in_chunks(self.kind, RIGHT)
                    }
                }));
            }
        }
        Ok(None)
    }

    /// Joins each chunk of the side `built`, of about `chunk_bytes` in memory, with all of the other side.
    fn join(
        self: &Arc<Self>,
        kind: JoinType,
        sides: &[Slice; 2],
        built: usize,
        chunk_bytes: usize,
        context: &Arc<TaskContext>,
    ) -> Batches {
        let (this, context, schema) = (Arc::clone(self), Arc::clone(context), self.schema());
        let (build_schema, probed) = (Arc::clone(sides[built].schema()), sides[1 - built].clone());
        let joined = chunks(&sides[built], chunk_bytes).map(move |chunk| {
            let build: Plan = MemorySourceConfig::try_new_exec(&[chunk?], Arc::clone(&build_schema), None)?;
            // DataFusion's nested loop is not sound on several threads if it runs out of memory.
            let threads = if this.keys.is_empty() { 1 } else { context.session_config().target_partitions() };
            let plan = this.join_in_memory(kind, build, scan_of(&probed, threads)?, built)?;
            execute_stream(plan, Arc::clone(&context))
        });
        stream::iter(joined).try_flatten().map(move |batch| padded(&batch?, &schema)).boxed()
    }

    /// Returns DataFusion's join that holds `build` in memory. That is the side `built` of this join.
    fn join_in_memory(&self, kind: JoinType, build: Plan, probe: Plan, built: usize) -> Result<Plan> {
        let (left, right) = if built == LEFT { (build, probe) } else { (probe, build) };
        let (keys, filter, mode) = (self.keys.clone(), self.filter.clone(), PartitionMode::CollectLeft);
        if keys.is_empty() {
            let join = NestedLoopJoinExec::try_new(left, right, filter, &kind, None)?;
            return if built == LEFT { Ok(Arc::new(join)) } else { join.swap_inputs() };
        }
        let join = HashJoinExec::try_new(left, right, keys, filter, &kind, None, mode, self.null_equality, false)?;
        if built == LEFT { Ok(Arc::new(join)) } else { join.swap_inputs(mode) }
    }
}

impl DisplayAs for SpillingJoinExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let keys = self.keys.iter().map(|(left, right)| format!("({left}, {right})")).join(", ");
        write!(f, "SpillingJoinExec: join_type={}, on=[{keys}]", self.kind)
    }
}

impl ExecutionPlan for SpillingJoinExec {
    operator!("SpillingJoinExec");

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let batches = stream::once(Arc::new(self.clone()).run(context)).try_flatten();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

/// Reads `slice` in chunks that end once they take `max_bytes` in a hash table. A slice with no rows has one chunk.
fn chunks(slice: &Slice, max_bytes: usize) -> impl Iterator<Item = Result<Vec<RecordBatch>>> + Send + use<> {
    let (mut batches, mut is_first) = (slice.batches(0, 1), true);
    let mut next = move || {
        let (mut chunk, mut bytes) = (Vec::new(), 0);
        while bytes <= max_bytes
            && let Some(batch) = batches.next().transpose()?
        {
            bytes += Footprint::default().add(&batch)? + batch.num_rows() * TABLE_BYTES_PER_ROW;
            chunk.push(batch);
        }
        Ok(if std::mem::take(&mut is_first) || !chunk.is_empty() { Some(chunk) } else { None })
    };
    std::iter::from_fn(move || next().transpose())
}

/// Returns `batch` under `schema`. Where an anti join stands in for a full one, the left side's columns are NULL.
fn padded(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let missing = &schema.fields()[..schema.fields().len() - batch.num_columns()];
    let nulls = missing.iter().map(|field| new_null_array(field.data_type(), batch.num_rows()));
    batch_of(Arc::clone(schema), nulls.chain(batch.columns().iter().cloned()).collect(), batch.num_rows())
}

fn scan_of(slice: &Slice, threads: usize) -> Result<Plan> {
    let shares = (0..threads).map(|thread| Arc::new(SliceShare { slice: slice.clone(), thread, threads }) as _);
    Ok(Arc::new(StreamingTableExec::try_new(Arc::clone(slice.schema()), shares.collect(), None, [], false, None)?))
}

/// The part of a slice that one thread reads.
struct SliceShare {
    slice: Slice,
    thread: usize,
    threads: usize,
}

impl fmt::Debug for SliceShare {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "share {} of {}", self.thread, self.threads)
    }
}

impl PartitionStream for SliceShare {
    fn schema(&self) -> &SchemaRef {
        self.slice.schema()
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        self.slice.stream(self.thread, self.threads)
    }
}
