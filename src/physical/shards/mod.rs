//! Answers a block whose inputs do not fit in memory, as shards that do.
//!
//! **Idea.** Try the block whole. If memory runs out, write its inputs to disk in buckets, by the best [`ShardScheme`]. A
//! shard is a range of buckets, and one that is too large is halved. Once that no longer helps, as when one key is too
//! large or two large tables share no variable, the shard is written again by another scheme.
//!
//! **Invariant.** No row is taken back. Only preprocessing is retried, and running out of memory during enumeration is an
//! error. A block that may ask for a replan preprocesses every shard before it enumerates the first.
//!
//! **Cost.** A block that fits pays nothing. Any other pays one more scan, a write and a read, and for each shard a read
//! of the tables that are not partitioned.
//!
//! | Module | Job |
//! |---|---|
//! | `shard` | one shard, and the ways to make it smaller |
//! | `router`, `spill` | a row's bucket; a table on disk |
//! | `merge` | the answer from shards whose answers overlap |

pub mod merge;
pub mod router;
mod shard;
pub mod spill;

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion_common::{DataFusionError, Result};
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use nonesuch_engine::MAX_ROWS;

use self::merge::Merge;
use self::shard::{BYTES_PER_ROW, Shard};
use self::spill::Slice;
use super::assemble::RunOptions;
use super::progress::Enumerations;
use super::run::{Batches, Run};
use super::runtime::{Streams, is_exhausted, joined, memory_limit};
use crate::faq::ShardScheme;
use crate::settings::Settings;

/// Where a block's rows come from.
pub trait Inputs: Sync {
    /// Reads the input with this number from its start.
    fn open(&self, input: usize) -> BoxFuture<'_, Result<Streams>>;
    /// Whether an input may be opened twice.
    fn is_repeatable(&self) -> bool;
}

/// Returns the rows of the block of `run`. If the block `is_part` of a [`Merge`], its own shards need no merging.
pub async fn answer(run: &Run, inputs: &dyn Inputs, is_part: bool) -> Result<Batches> {
    let config = run.context.session_config();
    let Settings { seed, shard_rows, .. } = Settings::of(config.options());

    // Try the block whole, unless the user has asked for shards.
    if shard_rows.is_none() {
        let mut streams = Vec::new();
        for input in 0..run.block.inputs.len() {
            streams.push(inputs.open(input).await?);
        }
        let can_shrink = inputs.is_repeatable();
        let options =
            RunOptions { reports_progress: config.get_extension::<Enumerations>().is_some(), seed, can_shrink };
        match run.start(streams, options).await {
            Err(error) if can_shrink && is_exhausted(&error) => {}
            outcome => return outcome,
        }
    }

    let whole = Shard::whole(run, inputs).await?;
    let free_bytes = memory_limit(&run.context).saturating_sub(run.context.memory_pool().reserved());
    let max_rows = shard_rows.unwrap_or((free_bytes / BYTES_PER_ROW).min(whole.rows().saturating_sub(1))).min(MAX_ROWS);
    let run = run.of(run.block.regrouped(|atom| atom).0)?;
    let mut shards = Shards { run, waiting: vec![Work::Shard(whole)], max_rows, is_part, seed };

    // A replan must come before the first row, so every shard gets its chance to ask for one.
    if !shards.run.block.query.replan_reasons().is_empty() {
        let mut checked = Vec::new();
        while let Some((work, _)) = shards.next().await? {
            checked.push(work);
        }
        shards.waiting = checked;
    }
    Ok(shards.rows())
}

/// Returns the lock under which a shard is preprocessed. Each shard takes much of its memory pool, so those of two blocks
/// must not run at once in one pool. A forked child has its own locks, since a thread of its parent may have held one.
fn preprocessing_lock(context: &TaskContext) -> Arc<tokio::sync::Mutex<()>> {
    type Locks = BTreeMap<(u32, usize), Weak<tokio::sync::Mutex<()>>>;
    static IN_USE: parking_lot::Mutex<Locks> = parking_lot::Mutex::new(BTreeMap::new());

    let mut locks = IN_USE.lock();
    locks.retain(|_, lock| lock.strong_count() > 0);
    let known = locks.entry((std::process::id(), Arc::as_ptr(context.memory_pool()).addr())).or_default();
    let lock = known.upgrade().unwrap_or_default();
    *known = Arc::downgrade(&lock);
    lock
}

enum Work {
    Shard(Shard),
    /// The answers of shards that overlap, which are still to be merged.
    Parts(Slice),
}

/// The shards of one block that have not been answered yet.
struct Shards {
    /// The block, with an input of its own for each atom.
    run: Run,
    /// A stack, whose last item is next.
    waiting: Vec<Work>,
    /// A shard with more rows than this is halved without being tried.
    max_rows: usize,
    is_part: bool,
    seed: Option<u64>,
}

impl Shards {
    /// Answers the shards one after another, as their rows are asked for.
    fn rows(self) -> Batches {
        let count = self.run.metric().counter("shards", 0);
        let answers = stream::try_unfold(self, move |mut shards| {
            let count = count.clone();
            async move {
                let Some((work, rows)) = shards.next().await? else { return Ok::<_, DataFusionError>(None) };
                if let Work::Shard(_) = work {
                    count.add(1);
                }
                Ok(Some((rows, shards)))
            }
        });
        answers.try_flatten().boxed()
    }

    /// Divides shards until one fits in memory, and returns it with its rows.
    async fn next(&mut self) -> Result<Option<(Work, Batches)>> {
        while let Some(work) = self.waiting.pop() {
            let shard = match &work {
                Work::Shard(shard) => shard,
                Work::Parts(parts) => {
                    let rows = Merge::of(&self.run.block)?.rows(parts.clone(), &self.run);
                    return Ok(Some((work, rows)));
                }
            };
            let Some(scheme) = shard.next_scheme(&self.run) else {
                return match self.start(shard, false).await {
                    Err(error) if is_exhausted(&error) => Err(shard.explain_failure(&error, &self.run.block.query)),
                    outcome => Ok(Some((work, outcome?))),
                };
            };
            if shard.rows() <= self.max_rows {
                match self.start(shard, true).await {
                    Err(error) if is_exhausted(&error) => self.max_rows = shard.rows() / 4 * 3,
                    outcome => return Ok(Some((work, outcome?))),
                }
            }
            self.divide(shard, scheme).await?;
        }
        Ok(None)
    }

    /// Preprocesses `shard`, and returns the stream of its rows.
    async fn start(&mut self, shard: &Shard, can_shrink: bool) -> Result<Batches> {
        // Shards whose samples are merged must each have their own random numbers.
        if self.is_part {
            self.seed = self.seed.map(|seed| seed.wrapping_add(1));
        }
        let threads = self.run.context.session_config().target_partitions();
        let inputs = shard.slices.iter().map(|slice| slice.read(threads)).collect();
        let (run, options) = (self.run.clone(), RunOptions { reports_progress: false, seed: self.seed, can_shrink });
        // It runs as a task of its own, since others wait for the lock even while this stream is not polled.
        joined(SpawnedTask::spawn(async move {
            let _lock = preprocessing_lock(&run.context).lock_owned().await;
            run.start(inputs, options).await
        }))
        .await
    }

    /// Replaces `shard` by its halves under `scheme`, or by a repartitioned copy that can be halved next.
    async fn divide(&mut self, shard: &Shard, scheme: ShardScheme) -> Result<()> {
        let query = &self.run.block.query;
        let Some(halves) = shard.halves(scheme, query) else {
            self.waiting.push(Work::Shard(shard.clone().repartition(scheme, &self.run).await?));
            return Ok(());
        };
        let halves = halves.into_iter().filter(|half| half.may_join(query)).map(Work::Shard).collect_vec();
        if self.is_part || query.is_disjoint(scheme) {
            self.waiting.extend(halves);
        } else {
            let parts = self.answer_as_parts(halves).await?;
            self.waiting.push(Work::Parts(parts));
        }
        Ok(())
    }

    /// Writes the partial answers of `waiting` to disk, for a merge.
    fn answer_as_parts(&self, waiting: Vec<Work>) -> BoxFuture<'static, Result<Slice>> {
        let (run, max_rows, seed) = (self.run.clone(), self.max_rows, self.seed);
        async move {
            let run = run.of(Merge::of(&run.block)?.part)?;
            let rows = Self { run: run.clone(), waiting, max_rows, is_part: true, seed }.rows();
            let rows = RecordBatchStreamAdapter::new(Arc::clone(&run.compiled.schema), rows);
            Slice::write(vec![Box::pin(rows)], &run.compiled.schema, None, &run).await
        }
        .boxed()
    }
}
