//! Partitions a block into the tasks of a job, or says why it stays on the client.

use std::sync::Arc;
use std::time::Instant;

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::execution::SessionState;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlan, Partitioning};
use datafusion_common::Result;
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::calls::Census;
use super::job::{Answer, run_job};
use super::network::{Network, Scheduler, Security};
use super::operator::TaskExec;
use super::sizing;
use super::task::{Setup, ShardInput, ShardWork, Source, Task, Work, functions};
use super::wire::{Rows, decode_with, encode, listed};
use crate::catalog::Catalog;
use crate::faq::{BlockNode, Formula, PartitionKey, Query, ShardScheme};
use crate::physical::Footprint;
use crate::physical::sharding::{Batches, Executors, Inputs, Merge, Run, conformed, is_repeatable};
use crate::settings::{Settings, format_bytes};

/// The inputs that the client computes and sends may take this much in all. With more, the block runs on the client.
const MAX_SENT_BYTES: usize = 64 << 20;

/// A session's connection to its cluster.
pub struct Client {
    scheduler: Scheduler,
    catalog: Arc<Catalog>,
}

/// How a block runs on the cluster.
struct Layout {
    /// What the shards are partitioned by. Without a scheme the block is one task.
    scheme: Option<ShardScheme>,
    /// For each input, the files that the executors scan, or `None` if the client sends its rows.
    files: Vec<Option<Source>>,
}

impl Client {
    pub async fn connect(address: &str, security: &Security, catalog: Arc<Catalog>) -> crate::error::Result<Self> {
        let scheduler = Scheduler::at(address, Network::new(security)?)?;
        scheduler.greet().await?;
        Ok(Self { scheduler, catalog })
    }

    /// Returns how `block` runs on the cluster, or why it must run on the client.
    fn layout(&self, block: &BlockNode, state: &SessionState) -> std::result::Result<Layout, &'static str> {
        let query = &*block.query;
        if !is_repeatable(block) {
            return Err("it reads a stream, or the last round of a recursion");
        }
        if block.may_stop_early && !query.has_small_answer() {
            return Err("a LIMIT wants only its first rows, and a job would enumerate them all");
        }
        if !round_trips(query, state) {
            let is_local_semiring =
                |formula: &Formula| matches!(formula, Formula::Named(_)) && !round_trips(formula, state);
            if query.measures().iter().any(|measure| is_local_semiring(&measure.formula)) {
                return Err("the executors do not have the program's own semiring");
            }
            return Err("one of its expressions cannot be shipped");
        }

        let files = block.inputs.iter().map(|input| Source::of(input, &self.catalog));
        let files = files.map(|files| files.filter(|files| round_trips(files, state))).collect_vec();
        let rows = query.atoms.iter().map(|atom| sizing::rows(atom, files[atom.input].as_ref())).collect_vec();

        // Shards that each took a part of one seeded sample would not give the sample that a single machine gives.
        let is_seeded_sample = Settings::of(state.config_options()).seed.is_some() && query.is_sampled();
        let scheme = query.best_scheme(&rows, &[]).filter(|&scheme| !is_seeded_sample || query.is_disjoint(scheme));
        Ok(Layout { scheme, files })
    }
}

/// Whether `value` comes out of the wire format unchanged. A function that only this program has would not.
fn round_trips<T: Serialize + DeserializeOwned + PartialEq>(value: &T, state: &SessionState) -> bool {
    encode(value)
        .and_then(|bytes| decode_with::<T>(&bytes, Arc::new(functions(state))))
        .is_ok_and(|copy| copy == *value)
}

impl Executors for Client {
    fn describe(&self, block: &BlockNode, state: &SessionState) -> String {
        let (query, Layout { scheme, files }) = match self.layout(block, state) {
            Ok(layout) => (&block.query, layout),
            Err(why) => return format!("  cluster: none; it runs on the client, since {why}\n"),
        };
        // This joins the names of some atoms with commas, and gives `None` if there are none.
        let atoms = |is_listed: &dyn Fn(usize) -> bool| {
            let names =
                (0..query.atoms.len()).filter(|&atom| is_listed(atom)).map(|atom| &query.atoms[atom].name).join(", ");
            if names.is_empty() { None } else { Some(names) }
        };
        let mut lines = match scheme {
            None => "  cluster: one task for the whole block, since it cannot be partitioned into shards\n".into(),
            Some(scheme) => {
                let merged = if query.is_disjoint(scheme) { "" } else { ", merged on the client" };
                let copied = atoms(&|atom| query.partition_key(scheme, atom).is_none()).unwrap_or("nothing".into());
                format!(
                    "  cluster: one task for each shard of {}{merged}; copied to all: {copied}\n",
                    query.scheme_name(scheme)
                )
            }
        };
        if let Some(sent) = atoms(&|atom| files[query.atoms[atom].input].is_none()) {
            let most = format_bytes(MAX_SENT_BYTES);
            lines += &format!("  sent by the client: {sent}; past {most}, the block runs on the client\n");
        }
        lines
    }

    fn answer<'a>(&'a self, run: &'a Run, inputs: &'a dyn Inputs) -> BoxFuture<'a, Result<Option<Batches>>> {
        Box::pin(async move {
            let (start, query) = (Instant::now(), &run.block.query);
            let Ok(Layout { scheme, files }) = self.layout(&run.block, &run.state) else { return Ok(None) };
            let cluster = self.scheduler.census().await?;
            if cluster.executors == 0 {
                let why = match &cluster.faults[..] {
                    [] => "it has no executors; start one with --serve executor".into(),
                    faults => format!("none of its executors takes tasks{}", listed(faults)),
                };
                return Err(self.scheduler.failure(why).into());
            }
            let Some(sources) = sources(files, run, inputs).await? else { return Ok(None) };
            let shards = scheme.map_or(1, |scheme| shard_count(query, scheme, &sources, &cluster));

            // If a group can occur in several shards, the shards compute partial results, which the client merges.
            let merge = match scheme {
                Some(scheme) if !query.is_disjoint(scheme) => Some(Merge::of(&run.block)?),
                _ => None,
            };
            let shard_block = merge.as_ref().map_or(&*run.block, |merge| &merge.part);

            // Atoms that read one input by the same key share one shuffle of it.
            let (block, keyed_inputs) = shard_block.regrouped(|atom| {
                (query.atoms[atom].input, scheme.and_then(|scheme| query.partition_key(scheme, atom)))
            });
            let inputs = keyed_inputs
                .into_iter()
                .map(|(input, key)| (Arc::clone(&run.compiled.inputs[input].schema), sources[input].clone(), key));
            let plan = stages(&block, inputs, shards, &cluster, merge.is_some(), &Setup::of(&run.state))?;
            let Answer { rows, executors } = run_job(plan, block.schema.inner(), &self.scheduler, run).await?;

            for (name, count) in [("cluster_shards", shards), ("executors", executors), ("cluster_rows", rows.rows())] {
                run.metric().counter(name, 0).add(count);
            }
            run.metric().subset_time("cluster_time", 0).add_elapsed(start);
            Ok(Some(match merge {
                Some(merge) => merge.rows(rows, run),
                None => stream::iter(rows.read(1)).flatten().boxed(),
            }))
        })
    }
}

/// Returns a source for each input, which is its `files` or else its rows. Returns `None` if those rows are too many to
/// send.
async fn sources(files: Vec<Option<Source>>, run: &Run, inputs: &dyn Inputs) -> Result<Option<Vec<Source>>> {
    let (mut sources, mut footprint, mut bytes) = (Vec::new(), Footprint::default(), 0);
    for (input, files) in files.into_iter().enumerate() {
        if let Some(files) = files {
            sources.push(files);
            continue;
        }
        let (schema, mut batches) = (Arc::clone(&run.compiled.inputs[input].schema), Vec::new());
        let mut rows = stream::select_all(inputs.open(input).await?);
        while let Some(batch) = rows.try_next().await? {
            bytes += footprint.add(&batch)? + batch.num_rows();
            if bytes > MAX_SENT_BYTES {
                return Ok(None);
            }
            batches.push(conformed(&batch, &schema)?);
        }
        sources.push(Source::Rows(Rows { schema, batches }));
    }
    Ok(Some(sources))
}

/// Returns the number of shards that `scheme` should make of `query`, whose inputs come from `sources`.
fn shard_count(query: &Query, scheme: ShardScheme, sources: &[Source], cluster: &Census) -> usize {
    let (mut partitioned, mut copied) = (0, 0);
    for (number, atom) in query.atoms.iter().enumerate() {
        let rows = sizing::rows(atom, Some(&sources[atom.input]));
        match query.partition_key(scheme, number) {
            Some(_) => partitioned += rows,
            None => copied += rows,
        }
    }
    sizing::shards(partitioned, copied, cluster)
}

/// Returns the plan of a job: a stage that scans and shuffles each partitioned input, and above those a stage that
/// answers the shards.
fn stages(
    block: &BlockNode,
    sources: impl Iterator<Item = (SchemaRef, Source, Option<PartitionKey>)>,
    shards: usize,
    cluster: &Census,
    is_part: bool,
    setup: &Setup,
) -> Result<Arc<dyn ExecutionPlan>> {
    let (mut inputs, mut shuffled) = (Vec::new(), Vec::new());
    for (schema, source, key) in sources {
        // An input without a partition key is read whole by every shard.
        let Some(key) = key else {
            inputs.push(ShardInput { schema, source: Some(source) });
            continue;
        };

        // Any other is scanned in shares. The scan appends a column of buckets, by which Ballista shuffles the rows.
        inputs.push(ShardInput { schema: Arc::clone(&schema), source: None });
        let shares = sizing::shares(&source, cluster);
        let bucket = schema.fields().len();
        let task = Task { setup: setup.clone(), work: Work::Scan { source, schema, shares, key } };
        let scan = TaskExec::plan(&task, shares, Vec::new())?;
        let by_bucket = Partitioning::Hash(vec![Arc::new(Column::new(&bucket.to_string(), bucket))], shards);
        shuffled.push(Arc::new(RepartitionExec::try_new(scan, by_bucket)?) as _);
    }

    // The columns of a block may share a name, so they are numbered.
    let fields = block
        .schema
        .fields()
        .iter()
        .enumerate()
        .map(|(number, field)| field.as_ref().clone().with_name(number.to_string()));
    let schema = Arc::new(Schema::new(fields.collect_vec()));
    let query = (*block.query).clone();
    let work = Work::Shard(ShardWork { number: block.number, query, is_part, inputs, schema });
    TaskExec::plan(&Task { setup: setup.clone(), work }, shards, shuffled)
}
