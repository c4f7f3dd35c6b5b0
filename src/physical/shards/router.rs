//! Sends rows to buckets.

use arrow::array::RecordBatch;
use arrow::datatypes::Fields;
use datafusion::catalog::Session;
use datafusion_common::Result;
use nonesuch_engine::ExecContext;

use crate::faq::PartitionKey;
use crate::functions::cast;
use crate::physical::batch::hashes;
use crate::physical::compile::Input;

pub struct Router {
    route: PartitionKey,
    input: Input,
    multiplier: u64,
}

impl Router {
    /// For a table with `fields`. Another `salt` parts the rows that one had kept together.
    pub fn new(route: PartitionKey, fields: &Fields, salt: u64, session: &dyn Session) -> Result<Self> {
        let key = if let PartitionKey::Value { expr, .. } = &route { vec![expr] } else { Vec::new() };
        let input = Input::new(fields, key, true, session)?;
        Ok(Self { route, input, multiplier: fastrand::Rng::with_seed(salt).u64(..) | 1 })
    }

    /// Sixteen bits for each row of `batch`, which comes after `before` others. A key that fails counts as NULL here,
    /// and its shard decides whether that is an error.
    pub fn buckets(&self, batch: &RecordBatch, before: usize, exec: &ExecContext) -> Result<Vec<u16>> {
        let bucket = |hash: u64| ((hash ^ (hash >> 32)).wrapping_mul(self.multiplier) >> 48) as u16;
        let PartitionKey::Value { expr, data_type } = &self.route else {
            let scrambled = |row: usize| fastrand::Rng::with_seed(row as u64).u64(..);
            return Ok((before..before + batch.num_rows()).map(scrambled).map(bucket).collect());
        };
        let keys = self.input.attempt(expr, &[self.input.conformed(batch)?], exec)?.values;
        Ok(hashes(&cast(&keys, data_type)?)?.into_iter().map(bucket).collect())
    }
}
