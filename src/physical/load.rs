//! Reads a block's inputs on all cores.
//!
//! The tables in FROM come first, since they define the codes. Every other input is encoded a
//! batch at a time as it is scanned, so a large negated table is never held as Arrow.

use std::collections::BTreeMap;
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

use super::batch::{batch_of, concatenated, hold, with_columns};
use super::compile::Compiled;
use super::encode::{Encoded, Encoder};
use super::runtime::Job;
use crate::engine::{self, Lease, Meter};
use crate::faq::{AtomId, Role};
use crate::parallel;

const BATCHES_AHEAD: usize = 32;
const STRETCH_ROWS: usize = 1 << 18;

pub struct Loaded {
    pub encoder: Arc<Encoder>,
    /// By atom. A LEFT JOIN's payload has one more row, of NULLs.
    pub atoms: Vec<Encoded>,
    pub input_rows: usize,
    _leases: Vec<Lease>,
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
        let (compiled, inputs, in_from) = (Arc::clone(compiled), children.len(), in_from.clone());
        let define = move |meter: &Meter| {
            let (mut batches, mut leases) = (vec![None; inputs], Vec::new());
            for (input, parts) in in_from.into_iter().zip(collected) {
                let (batch, lease) =
                    concatenated(&compiled.inputs[input].schema, parts.iter().map(|(batch, _)| batch), meter)?;
                batches[input] = Some(batch);
                leases.push(lease);
            }
            Ok((Arc::new(Encoder::new(compiled, &batches, meter)?), batches, leases))
        };
        let defined = job.spawn(define).await?;
        sender.send_replace(Some(Arc::clone(&defined.0)));
        Ok(defined)
    };
    let streamed = others.into_iter().map(|input| {
        let (ready, meter) = (ready.clone(), job.meter.clone());
        scan(&children[input], context, move |stream| encode_stream(stream, input, ready.clone(), meter.clone()))
    });
    let ((encoder, batches, leases), streamed) = try_join(defining, try_join_all(streamed)).await?;

    job.spawn(move |meter| {
        // An empty first piece gives an atom its columns even if its input has no batches.
        let whole = |(input, batch): (usize, &Option<RecordBatch>)| {
            let empty = || RecordBatch::new_empty(Arc::clone(&encoder.compiled.inputs[input].schema));
            let batch = batch.clone().unwrap_or_else(empty);
            encoder.encode(input, &batch, meter).map(|atoms| (batch.num_rows(), atoms))
        };
        let firsts = parallel::try_map(batches.iter().enumerate(), whole)?;
        let stretches = firsts.into_iter().chain(streamed.into_iter().flatten());
        let is_optional = |atom: AtomId| matches!(encoder.compiled.query.atoms[atom].role, Role::Optional { .. });
        let (input_rows, atoms) = merged(stretches, is_optional, meter)?;
        let atoms = atoms.into_iter().map(|(_, encoded)| encoded).collect();
        Ok(Loaded { encoder, atoms, input_rows, _leases: leases })
    })
    .await
}

/// Some rows of an input: how many, and their piece of each atom that reads it.
type Stretch = (usize, Vec<(AtomId, Encoded)>);

/// Until the encoder is `ready`, a few batches are read ahead.
async fn encode_stream(
    mut stream: SendableRecordBatchStream,
    input: usize,
    mut ready: Receiver<Option<Arc<Encoder>>>,
    meter: Meter,
) -> Result<Vec<Stretch>> {
    let (mut early, mut ended) = (Vec::new(), false);
    while !ended && early.len() < BATCHES_AHEAD && ready.borrow().is_none() {
        let batch = stream.try_next().await?;
        ended = batch.is_none();
        early.extend(batch.map(Ok));
    }
    let encoder = ready.wait_for(Option::is_some).await.ok().and_then(|encoder| encoder.clone());
    let encoder = encoder.ok_or(engine::Error::Cancelled)?;
    let schema = &encoder.compiled.inputs[input].schema;

    let mut batches = futures::stream::iter(early).chain(stream.take(if ended { 0 } else { usize::MAX }));
    let (mut stretches, mut recent, mut recent_rows) = (Vec::new(), Vec::new(), 0);
    while let Some(batch) = batches.try_next().await? {
        let batch = batch_of(Arc::clone(schema), batch.columns().to_vec(), batch.num_rows())?;
        let mut atoms = encoder.encode(input, &batch, &meter)?;
        for (_, piece) in &mut atoms {
            piece.leases.push(meter.hold(piece.tuples.len * piece.tuples.columns.len() * size_of::<u32>())?);
            piece.leases.extend(piece.payload.as_ref().map(|payload| hold(payload, &meter)).transpose()?);
        }
        recent.push((batch.num_rows(), atoms));
        recent_rows += batch.num_rows();
        // An allocator can put a few large blocks to any use once they are freed, but not many small ones.
        if recent_rows >= STRETCH_ROWS {
            stretches.push(merged(recent.drain(..), |_| false, &meter)?);
            recent_rows = 0;
        }
    }
    stretches.append(&mut recent);
    Ok(stretches)
}

/// One piece for each atom, in their order.
fn merged(
    stretches: impl Iterator<Item = Stretch>,
    with_default: impl Fn(AtomId) -> bool,
    meter: &Meter,
) -> Result<Stretch> {
    let (mut rows, mut pieces) = (0, BTreeMap::<AtomId, Vec<Encoded>>::new());
    for (len, atoms) in stretches {
        rows += len;
        atoms.into_iter().for_each(|(atom, piece)| pieces.entry(atom).or_default().push(piece));
    }
    let atom = |(atom, pieces)| Ok((atom, joined(pieces, with_default(atom), meter)?));
    Ok((rows, pieces.into_iter().map(atom).collect::<Result<_>>()?))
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
        (whole.payload, whole.leases) = (Some(payload), vec![lease]);
    }
    if !pieces.is_empty() {
        let (rest, _leases): (Vec<_>, Vec<_>) = pieces.into_iter().map(|piece| (piece.tuples, piece.leases)).unzip();
        whole.tuples = whole.tuples.chain(rest, meter)?;
    }
    Ok(whole)
}
