//! Encodes the inputs of a block. The tables in FROM come first, because they define the codes and so decide which rows
//! of the other inputs can matter.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion_common::{DataFusionError, Result};
use nonesuch_engine::parallel;
use nonesuch_engine::{ExecContext, Lease, SemiJoinFilter};

use super::encode::{Encoded, Encoder};
use crate::faq::{Atom, AtomId, Role};
use crate::physical::batch::row_count;
use crate::physical::compile::Compiled;

/// Some consecutive rows of one input, after encoding.
pub struct EncodedChunk {
    /// The number of rows that were read.
    pub rows: usize,
    /// The rows that are kept, for each atom that reads the input.
    pub atoms: Vec<(AtomId, Encoded)>,
}

/// Encodes further rows of any input, once the tables in FROM have been read.
pub struct InputEncoder {
    pub encoder: Arc<Encoder>,
    /// Each filter drops rows of its atom that widening would drop later.
    filters: Vec<(AtomId, SemiJoinFilter)>,
}

impl InputEncoder {
    /// Builds the dictionaries from the `collected` inputs, which are tables in FROM. Also returns one chunk for every
    /// input: all the rows of a collected input, and no rows of any other. An empty chunk still gives its atoms their
    /// columns.
    pub fn new(
        compiled: Arc<Compiled>,
        collected: impl Iterator<Item = (usize, Vec<(RecordBatch, Lease)>)>,
        exec: &ExecContext,
    ) -> Result<(Self, Vec<EncodedChunk>)> {
        let (mut batches, mut leases): (Vec<_>, Vec<_>) =
            compiled.inputs.iter().map(|_| (Vec::new(), Vec::new())).unzip();
        let mut is_collected = vec![false; compiled.inputs.len()];
        for (input, parts) in collected {
            is_collected[input] = true;
            for (batch, lease) in parts {
                batches[input].push(compiled.inputs[input].conformed(&batch)?);
                leases[input].push(lease);
            }
        }
        for (batches, input) in batches.iter_mut().zip(&compiled.inputs).filter(|(batches, _)| batches.is_empty()) {
            batches.push(RecordBatch::new_empty(Arc::clone(&input.schema)));
        }

        let encoder = Arc::new(Encoder::new(compiled, &batches, &is_collected, exec)?);
        let mut this = Self { encoder, filters: Vec::new() };
        let whole =
            |(input, (batches, _leases)): (usize, (Vec<RecordBatch>, Vec<Lease>))| this.encode(input, &batches, exec);
        let chunks = parallel::try_map(batches.into_iter().zip(leases).enumerate(), whole)?;

        // The filters only save work, so the query goes on without them if they do not fit in memory.
        match semi_join_filters(&this.encoder.compiled, &chunks, &is_collected, exec) {
            Ok(filters) => this.filters = filters,
            Err(DataFusionError::ResourcesExhausted(_)) => {}
            Err(error) => return Err(error),
        }
        Ok((this, chunks))
    }

    /// Encodes some more rows of `input`. There must be at least one batch.
    pub fn encode(&self, input: usize, batches: &[RecordBatch], exec: &ExecContext) -> Result<EncodedChunk> {
        let mut atoms = self.encoder.encode(input, batches, exec)?;
        for (atom, part) in &mut atoms {
            for (_, filter) in self.filters.iter().filter(|(filtered, _)| filtered == atom) {
                part.tuples = filter.apply(part.tuples.clone(), exec)?;
            }
        }
        Ok(EncodedChunk { rows: row_count(batches)?, atoms })
    }
}

/// Builds filters for the atoms that may be widened, have not been read yet, and have no payload.
fn semi_join_filters(
    compiled: &Compiled,
    chunks: &[EncodedChunk],
    is_collected: &[bool],
    exec: &ExecContext,
) -> Result<Vec<(AtomId, SemiJoinFilter)>> {
    let parts = || chunks.iter().flat_map(|chunk| &chunk.atoms);
    let is_whole_bag = |atom: &Atom| atom.role == Role::Bag && is_collected[atom.input];
    let bags = parts().filter(|(atom, _)| is_whole_bag(&compiled.query.atoms[*atom]));
    let bags: Vec<_> = bags.map(|(_, part)| part.tuples.clone()).collect();
    let additions =
        compiled.plan.branches.iter().flat_map(|branch| &branch.widenings).flat_map(|widening| &widening.additions);

    let mut filters = Vec::new();
    for (atom, part) in parts().filter(|(_, part)| part.tuples.len == 0 && part.payload.is_empty()) {
        let first_added =
            additions.clone().filter(|(widened, _)| widened == atom).filter_map(|(_, added)| added.first());
        for &var in first_added.collect::<BTreeSet<_>>() {
            if let Some(filter) = SemiJoinFilter::new(&part.tuples.vars(), var, &bags, exec)? {
                filters.push((*atom, filter));
            }
        }
    }
    Ok(filters)
}
