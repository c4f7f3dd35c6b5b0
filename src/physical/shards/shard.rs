//! One shard of a block: some buckets of each atom's rows on disk, and the ways to make it smaller.

use datafusion_common::{DataFusionError, Result};
use itertools::Itertools;
use nonesuch_engine::MAX_ROWS;

use super::Inputs;
use super::router::Router;
use super::spill::Slice;
use crate::faq::{PartitionKey, Query, Role, ShardScheme};
use crate::physical::run::Run;
use crate::physical::runtime::memory_limit;
use crate::settings::Settings;

/// A first guess at the memory that a block takes for each input row. Shards are made smaller whenever one does not fit.
pub const BYTES_PER_ROW: usize = 32;
/// A shard this many times smaller than the memory limit does not fail because of its own size.
const SMALLEST_SHARE: usize = 64;

#[derive(Clone)]
pub struct Shard {
    /// The rows of each atom.
    pub slices: Vec<Slice>,
    /// What the rows were put into buckets by.
    scheme: Option<ShardScheme>,
    /// How many times the rows have been written again. Each time takes another hash function.
    salt: u64,
    /// The schemes that put all its rows into one bucket, and so cannot split it.
    exhausted: Vec<ShardScheme>,
}

impl Shard {
    /// Writes all of `inputs` to disk, reading each once.
    pub async fn whole(run: &Run, inputs: &dyn Inputs) -> Result<Self> {
        let query = &run.block.query;
        let scheme = query.best_scheme(&query.estimated_rows(), &[]);
        let keys = (0..query.atoms.len()).map(|atom| query.partition_key(scheme?, atom)).collect_vec();

        let mut slices = Vec::new();
        for (input, compiled) in run.compiled.inputs.iter().enumerate() {
            // Atoms that share an input and a key share one copy on disk. Any other atom with a key gets its own.
            let atoms = query.atoms.iter().positions(|atom| atom.input == input).collect_vec();
            let common_key = atoms.iter().map(|&atom| keys[atom].clone()).all_equal_value().ok().flatten();
            let router = common_key.clone().map(|key| Router::new(key, compiled.schema.fields(), 0, &*run.state));
            let shared = Slice::write(inputs.open(input).await?, &compiled.schema, router.transpose()?, run).await?;
            for atom in atoms {
                let slice = match (&keys[atom], &common_key) {
                    (Some(key), None) => rewritten(&shared, key.clone(), 0, run).await?,
                    _ => shared.clone(),
                };
                slices.push((atom, slice));
            }
        }
        let slices = slices.into_iter().sorted_by_key(|(atom, _)| *atom).map(|(_, slice)| slice).collect();
        Ok(Self { slices, scheme, salt: 0, exhausted: Vec::new() })
    }

    pub fn rows(&self) -> usize {
        self.slices.iter().map(Slice::rows).sum()
    }

    /// Whether every table in FROM has a row here. If not, the shard's join is empty.
    pub fn may_join(&self, query: &Query) -> bool {
        query.atoms.iter().zip(&self.slices).all(|(atom, slice)| atom.role != Role::Bag || slice.rows() > 0)
    }

    /// Returns how to partition this shard further: by its current scheme while that still shrinks it, or else by the
    /// best one that is left. Returns `None` if the shard is already small, or no scheme is left.
    pub fn next_scheme(&self, run: &Run) -> Option<ShardScheme> {
        let bytes = self.slices.iter().map(Slice::bytes).sum::<usize>() + self.rows() * BYTES_PER_ROW;
        let max_rows = Settings::of(run.state.config_options()).shard_rows.unwrap_or(MAX_ROWS).min(MAX_ROWS);
        if bytes < memory_limit(&run.context) / SMALLEST_SHARE && self.rows() <= max_rows {
            return None;
        }
        let query = &run.block.query;
        let rows = self.slices.iter().map(Slice::rows).collect_vec();
        match self.scheme {
            Some(current) if !self.exhausted.contains(&current) && query.is_worth_sharding(current, &rows) => {
                Some(current)
            }
            _ => query.best_scheme(&rows, &self.exhausted),
        }
    }

    /// Splits the shard in two without moving a row, if its rows are in several buckets of `scheme`. The half with the
    /// lower buckets comes last, so that it is taken first from a stack.
    pub fn halves(&self, scheme: ShardScheme, query: &Query) -> Option<[Self; 2]> {
        let atoms = (0..self.slices.len()).filter(|&atom| query.partition_key(scheme, atom).is_some()).collect_vec();
        let (first, last) = atoms.iter().flat_map(|&atom| self.slices[atom].filled_buckets()).minmax().into_option()?;
        if self.scheme != Some(scheme) || first == last {
            return None;
        }
        let [mut low, mut high] = [self.clone(), self.clone()];
        for atom in atoms {
            [low.slices[atom], high.slices[atom]] = self.slices[atom].split_at((first + last).div_ceil(2));
        }
        Some([high, low])
    }

    /// Writes the same rows again, into new buckets by `scheme`.
    pub async fn repartition(mut self, scheme: ShardScheme, run: &Run) -> Result<Self> {
        let query = &run.block.query;
        self.scheme = Some(scheme);
        self.salt += 1;
        for (atom, slice) in self.slices.iter_mut().enumerate() {
            if let Some(key) = query.partition_key(scheme, atom) {
                *slice = rewritten(slice, key, self.salt, run).await?;
            }
        }
        if self.halves(scheme, query).is_none() {
            self.exhausted.push(scheme);
        }
        Ok(self)
    }

    /// Adds to an out-of-memory `error` the reason why smaller shards would not help.
    pub fn explain_failure(&self, error: &DataFusionError, query: &Query) -> DataFusionError {
        let why = match self.exhausted.iter().find(|scheme| matches!(scheme, ShardScheme::Values(_))) {
            Some(&scheme) => {
                format!("the rows with one value of {} are too many, and cannot be split", query.scheme_name(scheme))
            }
            None if query.best_scheme(&query.estimated_rows(), &[]).is_none() => {
                "its answer cannot be merged from parts".into()
            }
            None => "what every shard needs is too much already".into(),
        };
        let cause = match error.find_root() {
            DataFusionError::ResourcesExhausted(cause) => cause.clone(),
            other => other.to_string(),
        };
        DataFusionError::ResourcesExhausted(format!("{cause}. It cannot be split into shards that fit: {why}"))
    }
}

/// Returns a copy of `slice` on disk, in buckets by `key`.
async fn rewritten(slice: &Slice, key: PartitionKey, salt: u64, run: &Run) -> Result<Slice> {
    let router = Router::new(key, slice.schema().fields(), salt, &*run.state)?;
    Slice::write(slice.read(run.context.session_config().target_partitions()), slice.schema(), Some(router), run).await
}
