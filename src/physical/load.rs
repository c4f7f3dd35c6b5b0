//! Reads a block's inputs on all cores.
//!
//! The tables in FROM come first, since they define the codes. Every other input is encoded a
//! batch at a time as it is scanned, so a large negated table is never held as Arrow.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, new_null_array};
use datafusion::arrow::compute::concat;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::{ExecutionPlan, execute_stream_partitioned};
use futures::TryStreamExt;
use futures::future::try_join_all;
use rayon::prelude::*;

use super::compile::Compiled;
use super::encode::{Encoded, Encoder, batch_of};
use super::runtime::{Job, hold};
use crate::engine::{self, Lease, MAX_ROWS, Meter};
use crate::faq::Role;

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

    let collected = try_join_all(in_from.iter().map(|&input| collect(&children[input], context, &job.meter))).await?;
    let (compiled_copy, inputs) = (Arc::clone(compiled), children.len());
    let (encoder, batches, leases) = job
        .spawn(move |meter| {
            let (mut batches, mut leases) = (vec![None; inputs], Vec::new());
            for (input, parts) in in_from.into_iter().zip(collected) {
                let (batch, lease) =
                    concatenated(&compiled_copy.inputs[input].schema, parts.iter().map(|(batch, _)| batch), meter)?;
                batches[input] = Some(batch);
                leases.push(lease);
            }
            Ok((Arc::new(Encoder::new(compiled_copy, &batches, meter)?), batches, leases))
        })
        .await?;

    let streamed = others.into_iter().map(|input| {
        let (encoder, meter) = (Arc::clone(&encoder), job.meter.clone());
        scan(&children[input], context, move |batch| {
            let schema = Arc::clone(&encoder.compiled.inputs[input].schema);
            let mut atoms =
                encoder.encode(input, &batch_of(schema, batch.columns().to_vec(), batch.num_rows())?, &meter)?;
            for (_, piece) in &mut atoms {
                piece.leases.push(meter.hold(piece.tuples.len * piece.tuples.columns.len() * size_of::<u32>())?);
                piece.leases.extend(piece.payload.as_ref().map(|payload| hold(payload, &meter)).transpose()?);
            }
            Ok((batch.num_rows(), atoms))
        })
    });
    let streamed = try_join_all(streamed).await?;

    job.spawn(move |meter| {
        let mut input_rows = batches.iter().flatten().map(RecordBatch::num_rows).sum();
        // An empty first piece gives an atom its columns even if its input has no batches.
        let whole = |(input, batch): (usize, &Option<RecordBatch>)| {
            let empty = || RecordBatch::new_empty(Arc::clone(&encoder.compiled.inputs[input].schema));
            encoder.encode(input, &batch.clone().unwrap_or_else(empty), meter)
        };
        let firsts = batches.par_iter().enumerate().map(whole).collect::<Result<Vec<_>>>()?;
        let mut pieces: Vec<Vec<Encoded>> = encoder.compiled.query.atoms.iter().map(|_| Vec::new()).collect();
        for (rows, atoms) in firsts.into_iter().map(|atoms| (0, atoms)).chain(streamed.into_iter().flatten()) {
            input_rows += rows;
            atoms.into_iter().for_each(|(atom, piece)| pieces[atom].push(piece));
        }
        let roles = encoder.compiled.query.atoms.iter().map(|atom| &atom.role);
        let atoms =
            pieces.into_iter().zip(roles).map(|(pieces, role)| joined(pieces, role, meter)).collect::<Result<_>>()?;
        Ok(Loaded { encoder, atoms, input_rows, _leases: leases })
    })
    .await
}

/// All of `plan`'s batches, each with its memory reserved.
pub async fn collect(
    plan: &Arc<dyn ExecutionPlan>,
    context: &Arc<TaskContext>,
    meter: &Meter,
) -> Result<Vec<(RecordBatch, Lease)>> {
    let meter = meter.clone();
    scan(plan, context, move |batch| hold(&batch, &meter).map(|lease| (batch, lease))).await
}

/// Runs each partition of `plan` as a task, and `process` on each batch where it is produced.
pub async fn scan<T: Send + 'static>(
    plan: &Arc<dyn ExecutionPlan>,
    context: &Arc<TaskContext>,
    process: impl Fn(RecordBatch) -> Result<T> + Clone + Send + 'static,
) -> Result<Vec<T>> {
    let tasks = execute_stream_partitioned(Arc::clone(plan), Arc::clone(context))?.into_iter().map(|stream| {
        let process = process.clone();
        let task = SpawnedTask::spawn(
            make_cooperative(stream).and_then(move |batch| std::future::ready(process(batch))).try_collect::<Vec<T>>(),
        );
        async { task.join_unwind().await.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))? }
    });
    Ok(try_join_all(tasks.collect::<Vec<_>>()).await?.into_iter().flatten().collect())
}

/// `parts` as one batch, with its memory reserved.
pub fn concatenated<'a>(
    schema: &SchemaRef,
    parts: impl Iterator<Item = &'a RecordBatch>,
    meter: &Meter,
) -> Result<(RecordBatch, Lease)> {
    let parts: Vec<_> = parts.collect();
    let len = parts.iter().map(|part| part.num_rows()).sum();
    if len > MAX_ROWS {
        return Err(engine::Error::TooManyRows.into());
    }
    let column = |i: usize| match parts.as_slice() {
        [] => Ok(new_null_array(schema.field(i).data_type(), 0)),
        [only] => Ok(Arc::clone(only.column(i))),
        _ => concat(&parts.iter().map(|part| part.column(i).as_ref()).collect::<Vec<_>>()),
    };
    let columns = (0..schema.fields().len()).into_par_iter().map(column).collect::<Result<_, _>>()?;
    let batch = batch_of(Arc::clone(schema), columns, len)?;
    hold(&batch, meter).map(|lease| (batch, lease))
}

fn joined(mut pieces: Vec<Encoded>, role: &Role, meter: &Meter) -> Result<Encoded> {
    let mut whole = pieces.remove(0);
    if !pieces.is_empty() {
        whole.tuples = whole.tuples.chain(&pieces.iter().map(|piece| &piece.tuples).collect::<Vec<_>>(), meter)?;
    }
    if let (Role::Optional { .. }, Some(first)) = (role, &whole.payload) {
        let nulls = super::encode::with_columns(first, 1, |column| Ok(new_null_array(column.data_type(), 1)))?;
        let parts =
            std::iter::once(first).chain(pieces.iter().filter_map(|piece| piece.payload.as_ref())).chain([&nulls]);
        let (payload, lease) = concatenated(&first.schema(), parts, meter)?;
        (whole.payload, whole.leases) = (Some(payload), vec![lease]);
    }
    Ok(whole)
}
