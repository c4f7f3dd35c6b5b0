//! Reads a block's inputs on all cores.
//!
//! The tables in FROM come first, since they define the codes. Every other input is encoded a
//! batch at a time as it is scanned, so a large negated table is never held as Arrow, and loses at once
//! the rows that can be in no answer.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, new_null_array};

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::{ExecutionPlan, execute_stream_partitioned};
use futures::future::{try_join, try_join_all};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::watch::Receiver;

use super::batch::{batch_of, concatenated, hold, row_count, with_columns};
use super::compile::{Compiled, Input};
use super::encode::{Encoded, Encoder};
use super::runtime::Job;
use crate::engine::{self, Lease, Lookup, Meter};
use crate::faq::{Atom, AtomId, Role};
use crate::parallel;

const BATCHES_AHEAD: usize = 32;

pub struct Loaded {
    pub encoder: Arc<Encoder>,
    /// By atom. A LEFT JOIN's payload has one more row, of NULLs.
    pub atoms: Vec<Encoded>,
    pub input_rows: usize,
}

pub async fn load(
    compiled: &Arc<Compiled>,
    children: &[Arc<dyn ExecutionPlan>],
    context: &Arc<TaskContext>,
    job: &Job,
) -> Result<Loaded> {
    let is_in_from = |input| compiled.query.atoms.iter().any(|atom| atom.input == input && atom.role == Role::Bag);
    let (in_from, others): (Vec<usize>, Vec<usize>) = (0..children.len()).partition(|&input| is_in_from(input));

    let (sender, ready) = tokio::sync::watch::channel(None);
    let defining = async {
        let collected =
            try_join_all(in_from.iter().map(|&input| collect(&children[input], context, &job.meter))).await?;
        let compiled = Arc::clone(compiled);
        let (defined, firsts) =
            job.spawn(move |meter| define(compiled, in_from.into_iter().zip(collected), meter)).await?;
        let encoder = Arc::clone(&defined.encoder);
        sender.send_replace(Some(Arc::new(defined)));
        Ok((encoder, firsts))
    };
    let streamed = others.into_iter().map(|input| {
        let (ready, meter) = (ready.clone(), job.meter.clone());
        scan(&children[input], context, move |stream| encode_stream(stream, input, ready.clone(), meter.clone()))
    });
    let ((encoder, firsts), streamed) = try_join(defining, try_join_all(streamed)).await?;

    job.spawn(move |meter| {
        let (mut input_rows, mut pieces) = (0, Vec::from_iter(encoder.compiled.query.atoms.iter().map(|_| Vec::new())));
        for stretch in firsts.into_iter().chain(streamed.into_iter().flatten()) {
            input_rows += stretch.rows;
            stretch.atoms.into_iter().for_each(|(atom, piece)| pieces[atom].push(piece));
        }
        let whole = |(pieces, atom): (_, &Atom)| joined(pieces, matches!(atom.role, Role::Optional { .. }), meter);
        let atoms = pieces.into_iter().zip(&encoder.compiled.query.atoms).map(whole).collect::<Result<_>>()?;
        Ok(Loaded { encoder, atoms, input_rows })
    })
    .await
}

/// Some rows of an input, and their piece of each atom that reads it.
struct Stretch {
    rows: usize,
    atoms: Vec<(AtomId, Encoded)>,
}

impl Stretch {
    fn new(encoder: &Encoder, input: usize, batches: &[RecordBatch], meter: &Meter) -> Result<Self> {
        Ok(Self { rows: row_count(batches)?, atoms: encoder.encode(input, batches, meter)? })
    }
}

/// What the tables in FROM settle for the other inputs.
struct Defined {
    encoder: Arc<Encoder>,
    /// Tests that drop rows of an atom which its widening would drop anyway.
    sieves: Vec<(AtomId, Lookup)>,
}

/// Encodes the inputs that are in FROM. Every other gets an empty stretch, which gives its atoms their columns.
fn define(
    compiled: Arc<Compiled>,
    collected: impl Iterator<Item = (usize, Vec<(RecordBatch, Lease)>)>,
    meter: &Meter,
) -> Result<(Defined, Vec<Stretch>)> {
    let (mut batches, mut leases) = (vec![Vec::new(); compiled.inputs.len()], Vec::new());
    for (input, parts) in collected {
        for (batch, lease) in parts {
            batches[input].push(as_input(&batch, &compiled.inputs[input])?);
            leases.push(lease);
        }
    }
    for (batches, input) in batches.iter_mut().zip(&compiled.inputs).filter(|(batches, _)| batches.is_empty()) {
        batches.push(RecordBatch::new_empty(Arc::clone(&input.schema)));
    }
    let encoder = Arc::new(Encoder::new(Arc::clone(&compiled), &batches, meter)?);
    let whole = |(input, batches): (usize, Vec<RecordBatch>)| Stretch::new(&encoder, input, &batches, meter);
    let stretches = parallel::try_map(batches.into_iter().enumerate(), whole)?;
    drop(leases);

    let atoms = &compiled.query.atoms;
    let pieces = || stretches.iter().flat_map(|stretch| &stretch.atoms);
    let bags = pieces().filter(|(atom, _)| atoms[*atom].role == Role::Bag).map(|(_, piece)| piece.tuples.clone());
    let (bags, mut sieves): (Vec<_>, _) = (bags.collect(), Vec::new());
    let widenings = compiled.plan.branches.iter().flat_map(|branch| &branch.widenings);
    for (atom, piece) in pieces().filter(|(_, piece)| piece.tuples.len == 0 && piece.payload.is_none()) {
        let additions =
            widenings.clone().flat_map(|widening| &widening.additions).filter(|(widened, _)| widened == atom);
        for var in additions.filter_map(|(_, added)| added.first().copied()).collect::<BTreeSet<_>>() {
            sieves.extend(Lookup::new(piece.tuples.vars(), &[var], &bags, meter)?.map(|lookup| (*atom, lookup)));
        }
    }
    Ok((Defined { encoder, sieves }, stretches))
}

fn as_input(batch: &RecordBatch, input: &Input) -> Result<RecordBatch> {
    batch_of(Arc::clone(&input.schema), batch.columns().to_vec(), batch.num_rows())
}

/// Until the encoder is `ready`, a few batches are read ahead.
async fn encode_stream(
    mut stream: SendableRecordBatchStream,
    input: usize,
    mut ready: Receiver<Option<Arc<Defined>>>,
    meter: Meter,
) -> Result<Vec<Stretch>> {
    let (mut early, mut ended) = (Vec::new(), false);
    while !ended && early.len() < BATCHES_AHEAD && ready.borrow().is_none() {
        let batch = stream.try_next().await?;
        ended = batch.is_none();
        early.extend(batch.map(Ok));
    }
    let defined = ready.wait_for(Option::is_some).await.ok().and_then(|defined| defined.clone());
    let Defined { encoder, sieves } = &*defined.ok_or(engine::Error::Cancelled)?;

    let mut batches = futures::stream::iter(early).chain(stream.take(if ended { 0 } else { usize::MAX }));
    let mut stretches = Vec::new();
    while let Some(batch) = batches.try_next().await? {
        let mut stretch = Stretch::new(encoder, input, &[as_input(&batch, &encoder.compiled.inputs[input])?], &meter)?;
        for (atom, Encoded { tuples, leases, .. }) in &mut stretch.atoms {
            for (_, sieve) in sieves.iter().filter(|(sifted, _)| sifted == atom) {
                *tuples = sieve.sift(tuples.clone())?;
            }
            leases.push(meter.hold(tuples.len * tuples.columns.len() * size_of::<u32>())?.into());
        }
        stretches.push(stretch);
    }
    Ok(stretches)
}

/// All of `plan`'s batches, each with its memory reserved.
pub async fn collect(
    plan: &Arc<dyn ExecutionPlan>,
    context: &Arc<TaskContext>,
    meter: &Meter,
) -> Result<Vec<(RecordBatch, Lease)>> {
    let held = |stream: SendableRecordBatchStream| {
        let meter = meter.clone();
        stream.and_then(move |batch| std::future::ready(hold(&batch, &meter).map(|lease| (batch, lease)))).try_collect()
    };
    scan(plan, context, held).await
}

/// Runs `consume` on each partition of `plan`, as a task of its own.
async fn scan<T: Send + 'static, F: Future<Output = Result<Vec<T>>> + Send + 'static>(
    plan: &Arc<dyn ExecutionPlan>,
    context: &Arc<TaskContext>,
    consume: impl Fn(SendableRecordBatchStream) -> F,
) -> Result<Vec<T>> {
    let start = |stream| {
        let task = SpawnedTask::spawn(consume(make_cooperative(stream)));
        async { task.join_unwind().await.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))? }
    };
    let tasks: Vec<_> =
        execute_stream_partitioned(Arc::clone(plan), Arc::clone(context))?.into_iter().map(start).collect();
    Ok(try_join_all(tasks).await?.into_iter().flatten().collect())
}

/// `pieces` end to end; `with_default` adds a row of NULLs to the payload.
fn joined(mut pieces: Vec<Encoded>, with_default: bool, meter: &Meter) -> Result<Encoded> {
    let mut whole = pieces.remove(0);
    if let Some(first) = whole.payload.as_ref().filter(|_| with_default || !pieces.is_empty()) {
        let nulls = with_columns(first, 1, |column| Ok(new_null_array(column.data_type(), 1)))?;
        let rest: Vec<_> = pieces.iter_mut().filter_map(|piece| piece.payload.take()).collect();
        let parts = std::iter::once(first).chain(&rest).chain(with_default.then_some(&nulls));
        let (payload, lease) = concatenated(&first.schema(), parts, meter)?;
        (whole.payload, whole.leases) = (Some(payload), vec![lease.into()]);
    }
    if !pieces.is_empty() {
        let (rest, _leases): (Vec<_>, Vec<_>) = pieces.into_iter().map(|piece| (piece.tuples, piece.leases)).unzip();
        whole.tuples = whole.tuples.chain(rest, meter)?;
    }
    Ok(whole)
}
