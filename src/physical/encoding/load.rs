//! Reads a block's inputs on all cores.
//!
//! The tables in FROM come first, since they define the codes. Every other input is encoded a
//! batch at a time as it is scanned, so a large negated table is never held as Arrow, and loses at once
//! the rows that can be in no answer.

use std::sync::Arc;

use arrow::array::{RecordBatch, new_null_array};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::{ExecutionPlan, execute_stream_partitioned};
use datafusion_common::Result;
use futures::future::{try_join, try_join_all};
use futures::{StreamExt, TryStreamExt};
use nonesuch_engine::{self as engine, ExecContext, Lease};
use tokio::sync::watch::Receiver;

use super::define::{Defined, Stretch};
use super::encode::{Encoded, Encoder};
use crate::faq::{Atom, Role};
use crate::physical::batch::{concatenated, with_columns};
use crate::physical::compile::Compiled;
use crate::physical::footprint::Footprint;
use crate::physical::runtime::{Job, Streams, scan};

const BATCHES_AHEAD: usize = 16;
/// Smaller batches are encoded together, so that what is kept for each stretch is little beside its rows.
const STRETCH_ROWS: usize = 1 << 12;
const PIECE_OVERHEAD_BYTES: usize = 512;

pub struct Loaded {
    pub encoder: Arc<Encoder>,
    /// By atom. A LEFT JOIN's payload has one more row, of NULLs.
    pub atoms: Vec<Encoded>,
    pub input_rows: usize,
}

pub async fn load(compiled: &Arc<Compiled>, inputs: Vec<Streams>, job: &Job) -> Result<Loaded> {
    let is_in_from = |input| compiled.query.atoms.iter().any(|atom| atom.input == input && atom.role == Role::Bag);
    let (in_from, others): (Vec<_>, Vec<_>) = inputs.into_iter().enumerate().partition(|(input, _)| is_in_from(*input));
    let (in_from, tables): (Vec<usize>, Vec<Streams>) = in_from.into_iter().unzip();

    let (sender, ready) = tokio::sync::watch::channel(None);
    let defining = async {
        let collected = try_join_all(tables.into_iter().map(|streams| hold_all(streams, &job.exec))).await?;
        let compiled = Arc::clone(compiled);
        let (defined, firsts) =
            job.spawn(move |exec| Defined::new(compiled, in_from.into_iter().zip(collected), exec)).await?;
        let encoder = Arc::clone(&defined.encoder);
        sender.send_replace(Some(Arc::new(defined)));
        Ok((encoder, firsts))
    };
    let streamed = others.into_iter().map(|(input, streams)| {
        let (ready, exec) = (ready.clone(), job.exec.clone());
        scan(streams, move |stream| encode_stream(stream, input, ready.clone(), exec.clone()))
    });
    let ((encoder, firsts), streamed) = try_join(defining, try_join_all(streamed)).await?;

    job.spawn(move |exec| {
        let (mut input_rows, mut pieces) = (0, Vec::from_iter(encoder.compiled.query.atoms.iter().map(|_| Vec::new())));
        for stretch in firsts.into_iter().chain(streamed.into_iter().flatten()) {
            input_rows += stretch.rows;
            stretch.atoms.into_iter().for_each(|(atom, piece)| pieces[atom].push(piece));
        }
        let whole = |(pieces, atom): (_, &Atom)| joined(pieces, matches!(atom.role, Role::Optional { .. }), exec);
        let atoms = pieces.into_iter().zip(&encoder.compiled.query.atoms).map(whole).collect::<Result<_>>()?;
        Ok(Loaded { encoder, atoms, input_rows })
    })
    .await
}

/// Until the encoder is `ready`, a few batches are read ahead.
async fn encode_stream(
    mut stream: SendableRecordBatchStream,
    input: usize,
    mut ready: Receiver<Option<Arc<Defined>>>,
    exec: ExecContext,
) -> Result<Vec<Stretch>> {
    let (mut early, mut ended) = (Vec::new(), false);
    while !ended && early.len() < BATCHES_AHEAD && ready.borrow().is_none() {
        let batch = stream.try_next().await?;
        ended = batch.is_none();
        early.extend(batch.map(Ok));
    }
    let defined = ready.wait_for(Option::is_some).await.ok().and_then(|defined| defined.clone());
    let defined = defined.ok_or(engine::Error::Cancelled)?;
    let encode = |batches: Vec<RecordBatch>| -> Result<_> {
        let mut stretch = defined.encode(input, &batches, &exec)?;
        stretch.atoms.retain(|(_, piece)| piece.tuples.len > 0);
        for (_, Encoded { tuples, leases, .. }) in &mut stretch.atoms {
            let bytes = tuples.len * tuples.columns.len() * size_of::<u32>() + PIECE_OVERHEAD_BYTES;
            leases.push(exec.hold(bytes)?.into());
        }
        Ok(stretch)
    };

    let mut batches = futures::stream::iter(early).chain(stream.take(if ended { 0 } else { usize::MAX }));
    let (mut stretches, mut recent, mut recent_rows) = (Vec::new(), Vec::new(), 0);
    while let Some(batch) = batches.try_next().await? {
        // An empty batch counts too, so that they cannot pile up.
        recent_rows += batch.num_rows().max(1);
        recent.push(defined.encoder.compiled.inputs[input].conformed(&batch)?);
        if recent_rows >= STRETCH_ROWS {
            stretches.push(encode(std::mem::take(&mut recent))?);
            recent_rows = 0;
        }
    }
    stretches.extend((!recent.is_empty()).then(|| encode(recent)).transpose()?);
    Ok(stretches)
}

/// All of `plan`'s batches, each with its memory reserved.
pub async fn collect(
    plan: &Arc<dyn ExecutionPlan>,
    context: &Arc<TaskContext>,
    exec: &ExecContext,
) -> Result<Vec<(RecordBatch, Lease)>> {
    hold_all(execute_stream_partitioned(Arc::clone(plan), Arc::clone(context))?, exec).await
}

async fn hold_all(streams: Streams, exec: &ExecContext) -> Result<Vec<(RecordBatch, Lease)>> {
    let held = |stream: SendableRecordBatchStream| {
        let (exec, mut footprint) = (exec.clone(), Footprint::default());
        stream.map(move |batch| batch.and_then(|batch| footprint.hold(batch, &exec))).try_collect()
    };
    scan(streams, held).await
}

/// `pieces` end to end; `with_default` adds a row of NULLs to the payload.
fn joined(mut pieces: Vec<Encoded>, with_default: bool, exec: &ExecContext) -> Result<Encoded> {
    let mut whole = pieces.remove(0);
    if let Some(first) = whole.payload.as_ref().filter(|_| with_default || !pieces.is_empty()) {
        let nulls = with_columns(first, 1, |column| Ok(new_null_array(column.data_type(), 1)))?;
        let rest: Vec<_> = pieces.iter_mut().filter_map(|piece| piece.payload.take()).collect();
        let parts = std::iter::once(first).chain(&rest).chain(with_default.then_some(&nulls));
        let (payload, lease) = concatenated(&first.schema(), parts, exec)?;
        (whole.payload, whole.leases) = (Some(payload), vec![lease.into()]);
    }
    if !pieces.is_empty() {
        let (rest, _leases): (Vec<_>, Vec<_>) = pieces.into_iter().map(|piece| (piece.tuples, piece.leases)).unzip();
        whole.tuples = whole.tuples.chain(rest, exec)?;
    }
    Ok(whole)
}
