//! A block whose inputs do not fit in memory, as shards that do.
//!
//! **Idea.** Try the block whole. If memory runs out, write its inputs to disk in buckets, by the best [`ShardScheme`]. A shard
//! is a range of buckets, and one that is too large is halved. Once that no longer helps, as when one key is too large
//! or two large tables share no variable, the shard is written again by another cut.
//!
//! **Invariant.** No row is taken back: only preprocessing is tried again, and to run out of memory while listing is an
//! error. A block that may be given up for what its data holds tries every shard before it lists the first.
//!
//! **Cost.** Nothing for a block that fits. Otherwise one more scan, a write and a read, and for each shard the tables
//! that are not cut.
//!
//! | Module | Job |
//! |---|---|
//! | `router`, `spill` | a row's bucket; a table on disk |
//! | `merge` | shards whose answers overlap |

pub mod merge;
pub mod router;
pub mod spill;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::runtime::SpawnedTask;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion_common::{DataFusionError, Result};
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use nonesuch_engine::MAX_ROWS;

use self::merge::Merge;
use self::router::Router;
use self::spill::Slice;
use super::assemble::RunOptions;
use super::progress::Listings;
use super::run::{Batches, Run};
use super::runtime::{Streams, is_exhausted, joined, memory_limit};
use crate::faq::{PartitionKey, Role, ShardScheme};
use crate::settings::Settings;

/// A first guess at what a block takes, which is lowered whenever a shard does not fit.
const BYTES_PER_ROW: usize = 32;
/// A shard this many times smaller than the memory limit does not fail for its own size.
const SMALLEST_SHARE: usize = 64;

/// Shards are preprocessed one at a time, each on all cores, so that those of two blocks do not crowd each other out.
static TURN: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

/// Where a block's rows come from.
#[async_trait]
pub trait Inputs: Sync {
    /// From its start.
    async fn open(&self, input: usize) -> Result<Streams>;
    /// Whether an input may be opened twice.
    fn is_repeatable(&self) -> bool;
}

/// The rows of the block that `run` has. If it `is_part` of a [`Merge`], they may overlap too.
pub async fn answer(run: &Run, inputs: &dyn Inputs, is_part: bool) -> Result<Batches> {
    let config = run.context.session_config();
    let Settings { seed, shard_rows, .. } = Settings::of(config.options());
    let can_shrink = inputs.is_repeatable();
    if shard_rows.is_none() {
        let mut streams = Vec::new();
        for input in 0..run.block.inputs.len() {
            streams.push(inputs.open(input).await?);
        }
        match run
            .start(streams, RunOptions { counts: config.get_extension::<Listings>().is_some(), seed, can_shrink })
            .await
        {
            Err(error) if can_shrink && is_exhausted(&error) => {}
            outcome => return outcome,
        }
    }
    let whole = Shard::of(run, inputs).await?;
    let free = memory_limit(&run.context).saturating_sub(run.context.memory_pool().reserved());
    let most_rows = shard_rows.unwrap_or((free / BYTES_PER_ROW).min(whole.rows().saturating_sub(1))).min(MAX_ROWS);
    let run = run.of(run.block.regrouped(|atom| atom).0)?;
    let mut shards = Shards { run, waiting: vec![Work::Shard(whole)], most_rows, is_part, seed };
    if !shards.run.block.query.setbacks().is_empty() {
        let mut tried = Vec::new();
        while let Some((work, _)) = shards.next().await? {
            tried.push(work);
        }
        shards.waiting = tried;
    }
    Ok(shards.rows())
}

#[derive(Clone)]
struct Shard {
    /// By atom.
    slices: Vec<Slice>,
    /// What the buckets are of, and how many times its rows have been written.
    cut: Option<ShardScheme>,
    salt: u64,
    /// The cuts that leave it in one piece.
    spent: Vec<ShardScheme>,
}

impl Shard {
    /// All of `inputs`, each read once.
    async fn of(run: &Run, inputs: &dyn Inputs) -> Result<Self> {
        let query = &run.block.query;
        let (cut, mut slices) = (query.best_cut(&query.estimated_rows(), &[]), Vec::new());
        let routes = (0..query.atoms.len()).map(|atom| query.route(cut?, atom)).collect_vec();
        for (input, compiled) in run.compiled.inputs.iter().enumerate() {
            let atoms = query.atoms.iter().positions(|atom| atom.input == input).collect_vec();
            let common = atoms.iter().map(|&atom| routes[atom].clone()).all_equal_value().ok().flatten();
            let router = common.clone().map(|route| Router::new(route, compiled.schema.fields(), 0, &*run.state));
            let all = Slice::write(inputs.open(input).await?, &compiled.schema, router.transpose()?, run).await?;
            for atom in atoms {
                slices.push(match routes[atom].clone().filter(|_| common.is_none()) {
                    Some(route) => (atom, rerouted(&all, route, 0, run).await?),
                    None => (atom, all.clone()),
                });
            }
        }
        let slices = slices.into_iter().sorted_by_key(|(atom, _)| *atom).map(|(_, slice)| slice).collect();
        Ok(Self { slices, cut, salt: 0, spent: Vec::new() })
    }

    fn rows(&self) -> usize {
        self.slices.iter().map(Slice::rows).sum()
    }

    /// The one that it has, for as long as that helps.
    fn next_cut(&self, run: &Run) -> Option<ShardScheme> {
        let (query, rows) = (&run.block.query, self.slices.iter().map(Slice::rows).collect_vec());
        let bytes = self.slices.iter().map(Slice::bytes).sum::<usize>() + self.rows() * BYTES_PER_ROW;
        let most_rows = Settings::of(run.state.config_options()).shard_rows.unwrap_or(MAX_ROWS).min(MAX_ROWS);
        if bytes < memory_limit(&run.context) / SMALLEST_SHARE && self.rows() <= most_rows {
            return None;
        }
        let own = self.cut.filter(|&cut| !self.spent.contains(&cut) && query.is_worth_cutting(cut, &rows));
        own.or_else(|| query.best_cut(&rows, &self.spent))
    }

    /// None unless its rows are in several buckets of `cut`.
    fn halves(&self, cut: ShardScheme, run: &Run) -> Option<[Self; 2]> {
        let atoms = (0..self.slices.len()).filter(|&atom| run.block.query.route(cut, atom).is_some()).collect_vec();
        let (first, last) = atoms.iter().flat_map(|&atom| self.slices[atom].filled_buckets()).minmax().into_option()?;
        (self.cut == Some(cut) && first < last).then(|| {
            let [mut low, mut high] = [self.clone(), self.clone()];
            for atom in atoms {
                [low.slices[atom], high.slices[atom]] = self.slices[atom].split_at((first + last).div_ceil(2));
            }
            [high, low]
        })
    }

    /// The same rows in new buckets.
    async fn recut(mut self, cut: ShardScheme, run: &Run) -> Result<Self> {
        (self.cut, self.salt) = (Some(cut), self.salt + 1);
        for (atom, slice) in self.slices.iter_mut().enumerate() {
            if let Some(route) = run.block.query.route(cut, atom) {
                *slice = rerouted(slice, route, self.salt, run).await?;
            }
        }
        self.spent.extend(self.halves(cut, run).is_none().then_some(cut));
        Ok(self)
    }

    /// `error`, with the reason that smaller shards are no way out.
    fn explain(&self, error: &DataFusionError, run: &Run) -> DataFusionError {
        let query = &run.block.query;
        let why = match self.spent.iter().find(|cut| matches!(cut, ShardScheme::Values(_))) {
            Some(&cut) => {
                format!("the rows with one value of {} are too many, and cannot be parted", query.name_of(cut))
            }
            None if query.best_cut(&query.estimated_rows(), &[]).is_none() => {
                "its answer cannot be merged from parts".into()
            }
            None => "what every shard needs is too much already".into(),
        };
        let cause = match error.find_root() {
            DataFusionError::ResourcesExhausted(cause) => cause.clone(),
            other => other.to_string(),
        };
        DataFusionError::ResourcesExhausted(format!("{cause}. It cannot be cut into shards that fit: {why}"))
    }
}

async fn rerouted(slice: &Slice, route: PartitionKey, salt: u64, run: &Run) -> Result<Slice> {
    let router = Router::new(route, slice.schema().fields(), salt, &*run.state)?;
    Slice::write(slice.read(run.context.session_config().target_partitions()), slice.schema(), Some(router), run).await
}

enum Work {
    Shard(Shard),
    /// The answers of shards that overlap.
    Parts(Slice),
}

struct Shards {
    /// With an input for each atom.
    run: Run,
    /// The last is next.
    waiting: Vec<Work>,
    /// A larger shard is halved without a try.
    most_rows: usize,
    is_part: bool,
    seed: Option<u64>,
}

impl Shards {
    fn rows(self) -> Batches {
        let count = self.run.metric().counter("shards", 0);
        let each = stream::try_unfold(self, move |mut shards| {
            let count = count.clone();
            async move {
                let Some((work, rows)) = shards.next().await? else { return Ok::<_, DataFusionError>(None) };
                count.add(matches!(work, Work::Shard(_)).into());
                Ok(Some((rows, shards)))
            }
        });
        each.try_flatten().boxed()
    }

    /// The next work that fits, and its rows.
    async fn next(&mut self) -> Result<Option<(Work, Batches)>> {
        while let Some(work) = self.waiting.pop() {
            let shard = match &work {
                Work::Shard(shard) => shard,
                Work::Parts(parts) => {
                    let rows = Merge::of(&self.run.block)?.rows(parts.clone(), &self.run);
                    return Ok(Some((work, rows)));
                }
            };
            let cut = shard.next_cut(&self.run);
            if shard.rows() <= self.most_rows || cut.is_none() {
                match self.start(shard, cut.is_some()).await {
                    Err(error) if is_exhausted(&error) && cut.is_none() => return Err(shard.explain(&error, &self.run)),
                    Err(error) if is_exhausted(&error) => self.most_rows = shard.rows() / 4 * 3,
                    outcome => return Ok(Some((work, outcome?))),
                }
            }
            if let Some(cut) = cut {
                self.divide(shard, cut).await?;
            }
        }
        Ok(None)
    }

    async fn start(&mut self, shard: &Shard, can_shrink: bool) -> Result<Batches> {
        // The shards of one sample draw their own numbers.
        self.seed = self.seed.map(|seed| seed.wrapping_add(self.is_part.into()));
        let threads = self.run.context.session_config().target_partitions();
        let (run, run_options) = (self.run.clone(), RunOptions { counts: false, seed: self.seed, can_shrink });
        let inputs = shard.slices.iter().map(|slice| slice.read(threads)).collect();
        // A task of its own, since others wait for the turn even while this stream is not polled.
        joined(SpawnedTask::spawn(async move {
            let _turn = TURN.lock().await;
            run.start(inputs, run_options).await
        }))
        .await
    }

    async fn divide(&mut self, shard: &Shard, cut: ShardScheme) -> Result<()> {
        let Some(halves) = shard.halves(cut, &self.run) else {
            self.waiting.push(Work::Shard(shard.clone().recut(cut, &self.run).await?));
            return Ok(());
        };
        let query = &self.run.block.query;
        let may_join = |half: &Shard| {
            query.atoms.iter().zip(&half.slices).all(|(atom, slice)| atom.role != Role::Bag || slice.rows() > 0)
        };
        let halves = halves.into_iter().filter(may_join).map(Work::Shard).collect_vec();
        if self.is_part || query.is_disjoint(cut) {
            self.waiting.extend(halves);
        } else {
            let parts = self.parts(halves).await?;
            self.waiting.push(Work::Parts(parts));
        }
        Ok(())
    }

    fn parts(&self, waiting: Vec<Work>) -> BoxFuture<'static, Result<Slice>> {
        let (run, most_rows, seed) = (self.run.clone(), self.most_rows, self.seed);
        async move {
            let run = run.of(Merge::of(&run.block)?.part)?;
            let rows = Self { run: run.clone(), waiting, most_rows, is_part: true, seed }.rows();
            let rows = RecordBatchStreamAdapter::new(Arc::clone(&run.compiled.schema), rows);
            Slice::write(vec![Box::pin(rows)], &run.compiled.schema, None, &run).await
        }
        .boxed()
    }
}
