//! What the tables in FROM settle for a block's other inputs: their codes, and which of their rows can matter.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion_common::{DataFusionError, Result};
use nonesuch_engine::parallel;
use nonesuch_engine::{ExecContext, Lease, SemiJoinFilter};

use super::encode::{Encoded, Encoder};
use crate::faq::{AtomId, Role};
use crate::physical::batch::row_count;
use crate::physical::compile::Compiled;

/// Some rows of an input, and their piece of each atom that reads it.
pub struct Stretch {
    pub rows: usize,
    pub atoms: Vec<(AtomId, Encoded)>,
}

pub struct Defined {
    pub encoder: Arc<Encoder>,
    /// Each drops rows of an atom that its widening would drop later.
    sieves: Vec<(AtomId, SemiJoinFilter)>,
}

impl Defined {
    /// Encodes the `collected` inputs, which are those in FROM. Every other gets an empty stretch,
    /// which gives its atoms their columns.
    pub fn new(
        compiled: Arc<Compiled>,
        collected: impl Iterator<Item = (usize, Vec<(RecordBatch, Lease)>)>,
        exec: &ExecContext,
    ) -> Result<(Self, Vec<Stretch>)> {
        let (mut batches, mut leases): (Vec<_>, Vec<_>) =
            compiled.inputs.iter().map(|_| (Vec::new(), Vec::new())).unzip();
        for (input, parts) in collected {
            for (batch, lease) in parts {
                batches[input].push(compiled.inputs[input].conformed(&batch)?);
                leases[input].push(lease);
            }
        }
        for (batches, input) in batches.iter_mut().zip(&compiled.inputs).filter(|(batches, _)| batches.is_empty()) {
            batches.push(RecordBatch::new_empty(Arc::clone(&input.schema)));
        }
        let mut this = Self { encoder: Arc::new(Encoder::new(compiled, &batches, exec)?), sieves: Vec::new() };
        let whole =
            |(input, (batches, _leases)): (usize, (Vec<RecordBatch>, Vec<Lease>))| this.encode(input, &batches, exec);
        let stretches = parallel::try_map(batches.into_iter().zip(leases).enumerate(), whole)?;
        match sieves(&this.encoder.compiled, &stretches, exec) {
            Ok(sieves) => this.sieves = sieves,
            Err(DataFusionError::ResourcesExhausted(_)) => {}
            Err(error) => return Err(error),
        }
        Ok((this, stretches))
    }

    /// Some more rows of `input`, in at least one batch.
    pub fn encode(&self, input: usize, batches: &[RecordBatch], exec: &ExecContext) -> Result<Stretch> {
        let mut atoms = self.encoder.encode(input, batches, exec)?;
        for (atom, piece) in &mut atoms {
            for (_, sieve) in self.sieves.iter().filter(|(sifted, _)| sifted == atom) {
                piece.tuples = sieve.sift(piece.tuples.clone(), exec)?;
            }
        }
        Ok(Stretch { rows: row_count(batches)?, atoms })
    }
}

/// For the atoms that are yet to be read and are nothing but tuples.
fn sieves(compiled: &Compiled, stretches: &[Stretch], exec: &ExecContext) -> Result<Vec<(AtomId, SemiJoinFilter)>> {
    let pieces = || stretches.iter().flat_map(|stretch| &stretch.atoms);
    let bags = pieces().filter(|(atom, _)| compiled.query.atoms[*atom].role == Role::Bag);
    let (bags, mut sieves) = (bags.map(|(_, piece)| piece.tuples.clone()).collect::<Vec<_>>(), Vec::new());
    let additions =
        compiled.plan.branches.iter().flat_map(|branch| &branch.widenings).flat_map(|widening| &widening.additions);
    for (atom, piece) in pieces().filter(|(_, piece)| piece.tuples.len == 0 && piece.payload.is_none()) {
        let firsts = additions.clone().filter(|(widened, _)| widened == atom).filter_map(|(_, added)| added.first());
        for &var in firsts.collect::<BTreeSet<_>>() {
            sieves.extend(SemiJoinFilter::new(&piece.tuples.vars(), var, &bags, exec)?.map(|sieve| (*atom, sieve)));
        }
    }
    Ok(sieves)
}
