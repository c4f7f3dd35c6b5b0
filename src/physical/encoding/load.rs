//! Reads the inputs of a block in parallel.
//!
//! The tables in FROM are collected first, because their values fill the dictionaries that map each value to an integer
//! code. Every other input is encoded a batch at a time while it is scanned, and so is a table in FROM whose variables
//! are all in smaller ones. So a large negated table or fact table is never held as Arrow arrays, and its rows that can
//! be in no answer are dropped at once.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, new_null_array};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::{ExecutionPlan, execute_stream_partitioned};
use datafusion_common::{DataFusionError, Result, internal_datafusion_err};
use futures::future::{try_join, try_join_all};
use futures::{StreamExt, TryStreamExt};
use nonesuch_engine::{self as engine, ExecContext, Lease, Tuples};
use tokio::sync::watch::Receiver;

use super::encode::{Encoded, Encoder};
use super::input::{EncodedChunk, InputEncoder};
use crate::faq::{Atom, Factor, Key, Query, ReplanReason, Role};
use crate::physical::batch::with_columns;
use crate::physical::compile::{Compiled, Evaluated};
use crate::physical::footprint::Footprint;
use crate::physical::runtime::{Job, Streams, scan};

/// The number of batches that a scan may read before the dictionaries are ready.
const BATCHES_AHEAD: usize = 16;
/// Batches are encoded together until they have this many rows, so that the overhead of a chunk is small beside its
/// rows.
const CHUNK_ROWS: usize = 1 << 12;
/// The memory that is reserved for the bookkeeping of each atom in each chunk.
const PART_OVERHEAD_BYTES: usize = 512;

/// All the inputs of a block, encoded.
pub struct Loaded {
    pub encoder: Arc<Encoder>,
    /// The rows of each atom. An atom's payload is the Arrow columns from which weights and output are computed. For
    /// the right side of a LEFT JOIN, the payload ends with an extra row of NULLs, which stands for a missing match.
    pub atoms: Vec<Encoded>,
    /// The number of rows that were read, including those that were dropped.
    pub input_rows: usize,
}

impl Loaded {
    /// Evaluates `factor` on every row of its atom.
    pub fn evaluate(&self, factor: &Factor, exec: &ExecContext) -> Result<Evaluated> {
        let compiled = self.encoder.compiled.payloads[factor.atom].as_ref();
        let compiled = compiled.ok_or_else(|| internal_datafusion_err!("an atom lost its columns"))?;
        compiled.attempt(&factor.expr, &self.atoms[factor.atom].payload, exec)
    }

    /// Returns the values of an expression that is ranked or compared, and so must not fail on any row.
    pub fn without_failure(&self, Evaluated { values, failure }: Evaluated) -> Result<ArrayRef> {
        let Some(failure) = failure else { return Ok(values) };
        self.replan_on_failure()?;
        Err(DataFusionError::Shared(failure.error))
    }

    /// Is called when an expression has failed on some row. It asks for a replan if the query ranks or compares
    /// computed values, since the engine then cannot tell whether that row reaches the answer.
    pub fn replan_on_failure(&self) -> Result<()> {
        let query = &self.encoder.compiled.query;
        match &query.ranking {
            Some(ranking) => Err(ranking.replan_reason().into()),
            None if query.compares_computed_values() => Err(ReplanReason::ComparisonFailed.into()),
            None => Ok(()),
        }
    }

    /// Gives each table that has a variable for its row numbers a column of them. No rows may be dropped afterwards.
    pub fn number_rows(&mut self, exec: &ExecContext) -> Result<()> {
        for (atom, Encoded { tuples, .. }) in self.encoder.compiled.query.atoms.iter().zip(&mut self.atoms) {
            if let Some(var) = atom.row {
                tuples.columns.extend(Tuples::every_code(var, tuples.len, exec)?.columns);
            }
        }
        Ok(())
    }
}

/// Reads and encodes the `inputs` of a block.
pub async fn load(compiled: &Arc<Compiled>, inputs: Vec<Streams>, job: &Job) -> Result<Loaded> {
    let (in_from, others): (Vec<_>, Vec<_>) =
        inputs.into_iter().enumerate().partition(|(input, _)| must_collect(&compiled.query, *input));
    let (in_from, tables): (Vec<usize>, Vec<Streams>) = in_from.into_iter().unzip();

    // All the scans run at once. Those of the other inputs wait on this channel for the dictionaries.
    let (sender, ready) = tokio::sync::watch::channel(None);
    let collecting = async {
        let collected = try_join_all(tables.into_iter().map(|streams| hold_all(streams, &job.exec))).await?;
        let compiled = Arc::clone(compiled);
        let (input_encoder, first_chunks) =
            job.spawn(move |exec| InputEncoder::new(compiled, in_from.into_iter().zip(collected), exec)).await?;
        let encoder = Arc::clone(&input_encoder.encoder);
        sender.send_replace(Some(Arc::new(input_encoder)));
        Ok((encoder, first_chunks))
    };
    let streamed = others.into_iter().map(|(input, streams)| {
        let (ready, exec) = (ready.clone(), job.exec.clone());
        scan(streams, move |stream| encode_stream(stream, input, ready.clone(), exec.clone()))
    });
    let ((encoder, first_chunks), streamed) = try_join(collecting, try_join_all(streamed)).await?;

    // Concatenate the chunks of each atom.
    job.spawn(move |exec| {
        let (mut input_rows, mut parts) = (0, Vec::from_iter(encoder.compiled.query.atoms.iter().map(|_| Vec::new())));
        for chunk in first_chunks.into_iter().chain(streamed.into_iter().flatten()) {
            input_rows += chunk.rows;
            chunk.atoms.into_iter().for_each(|(atom, part)| parts[atom].push(part));
        }
        let whole = |(parts, atom): (_, &Atom)| concatenate(parts, matches!(atom.role, Role::Optional { .. }), exec);
        let atoms = parts.into_iter().zip(&encoder.compiled.query.atoms).map(whole).collect::<Result<_>>()?;
        Ok(Loaded { encoder, atoms, input_rows })
    })
    .await
}

/// Returns whether `input` must be read whole before it is encoded. That holds for a table in FROM that numbers its
/// rows, or has a variable that no smaller table in FROM can define.
fn must_collect(query: &Query, input: usize) -> bool {
    let bags = || query.atoms.iter().filter(|atom| atom.role == Role::Bag);
    let is_defined_elsewhere = |own: &Atom, key: &Key| {
        let is_smaller = |other: &&Atom| other.input != input && other.rows.is_some() && other.rows < own.rows;
        !key.deferred && bags().filter(is_smaller).any(|other| other.keys.iter().any(|theirs| theirs.var == key.var))
    };
    // Only the largest table is left out, so that those which define its variables are sure to be collected.
    let is_largest = bags().max_by_key(|atom| atom.rows).is_some_and(|largest| largest.input == input);
    let can_stream = |atom: &Atom| atom.row.is_none() && atom.keys.iter().all(|key| is_defined_elsewhere(atom, key));
    bags().any(|atom| atom.input == input && !(is_largest && can_stream(atom)))
}

/// Encodes one partition of `input` as it is scanned. Until the encoder is `ready`, it reads only a few batches ahead.
async fn encode_stream(
    mut stream: SendableRecordBatchStream,
    input: usize,
    mut ready: Receiver<Option<Arc<InputEncoder>>>,
    exec: ExecContext,
) -> Result<Vec<EncodedChunk>> {
    let (mut early, mut ended) = (Vec::new(), false);
    while !ended && early.len() < BATCHES_AHEAD && ready.borrow().is_none() {
        let batch = stream.try_next().await?;
        ended = batch.is_none();
        early.extend(batch.map(Ok));
    }
    let input_encoder = ready.wait_for(Option::is_some).await.ok().and_then(|input_encoder| input_encoder.clone());
    let input_encoder = input_encoder.ok_or(engine::Error::Cancelled)?;

    let encode = |batches: Vec<RecordBatch>| -> Result<_> {
        let mut chunk = input_encoder.encode(input, &batches, &exec)?;
        chunk.atoms.retain(|(_, part)| part.tuples.len > 0);
        for (_, Encoded { tuples, leases, .. }) in &mut chunk.atoms {
            let bytes = tuples.len * tuples.columns.len() * size_of::<u32>() + PART_OVERHEAD_BYTES;
            leases.push(exec.hold(bytes)?.into());
        }
        Ok(chunk)
    };

    let mut batches = futures::stream::iter(early).chain(stream.take(if ended { 0 } else { usize::MAX }));
    let (mut chunks, mut recent, mut recent_rows) = (Vec::new(), Vec::new(), 0);
    while let Some(batch) = batches.try_next().await? {
        // An empty batch counts as one row, so that empty batches cannot pile up.
        recent_rows += batch.num_rows().max(1);
        recent.push(input_encoder.encoder.compiled.inputs[input].conformed(&batch)?);
        if recent_rows >= CHUNK_ROWS {
            chunks.push(encode(std::mem::take(&mut recent))?);
            recent_rows = 0;
        }
    }
    if !recent.is_empty() {
        chunks.push(encode(recent)?);
    }
    Ok(chunks)
}

/// Runs `plan`, and returns all its batches, each with the reservation of its memory.
pub async fn collect(
    plan: &Arc<dyn ExecutionPlan>,
    context: &Arc<TaskContext>,
    exec: &ExecContext,
) -> Result<Vec<(RecordBatch, Lease)>> {
    hold_all(execute_stream_partitioned(Arc::clone(plan), Arc::clone(context))?, exec).await
}

/// Collects the batches of `streams`, and reserves the memory of each.
async fn hold_all(streams: Streams, exec: &ExecContext) -> Result<Vec<(RecordBatch, Lease)>> {
    let held = |stream: SendableRecordBatchStream| {
        let (exec, mut footprint) = (exec.clone(), Footprint::default());
        stream.map(move |batch| batch.and_then(|batch| footprint.hold(batch, &exec))).try_collect()
    };
    scan(streams, held).await
}

/// Concatenates the `parts` of one atom. If `with_null_row` is set, it appends a row of NULLs to the payload.
fn concatenate(mut parts: Vec<Encoded>, with_null_row: bool, exec: &ExecContext) -> Result<Encoded> {
    let mut whole = parts.remove(0);
    if let Some(first) = whole.payload.first()
        && (with_null_row || !parts.is_empty())
    {
        let nulls = with_columns(first, 1, |column| Ok(new_null_array(column.data_type(), 1)))?;
        whole.payload.extend(parts.iter_mut().flat_map(|part| std::mem::take(&mut part.payload)));
        whole.payload.extend(with_null_row.then_some(nulls));
        whole.concatenate_payload(exec)?;
    }
    if !parts.is_empty() {
        let (rest, _leases): (Vec<_>, Vec<_>) = parts.into_iter().map(|part| (part.tuples, part.leases)).unzip();
        whole.tuples = whole.tuples.chain(rest, exec)?;
    }
    Ok(whole)
}
