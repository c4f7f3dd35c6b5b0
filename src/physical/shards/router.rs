//! Assigns rows to buckets by their partition key.

use arrow::array::RecordBatch;
use arrow::datatypes::Fields;
use datafusion::catalog::Session;
use datafusion_common::Result;
use nonesuch_engine::ExecContext;

use crate::faq::PartitionKey;
use crate::functions::cast;
use crate::physical::batch::hashes;
use crate::physical::compile::Input;

/// Hashes the partition key of each row of one table. Rows with equal keys get the same bucket.
pub struct Router {
    key: PartitionKey,
    input: Input,
    /// An odd number that is derived from the salt, for multiply-shift hashing.
    multiplier: u64,
}

impl Router {
    /// Returns a router for a table with `fields`. Another `salt` separates the rows that one salt had kept together.
    pub fn new(key: PartitionKey, fields: &Fields, salt: u64, session: &dyn Session) -> Result<Self> {
        let exprs = if let PartitionKey::Value { expr, .. } = &key { vec![expr] } else { Vec::new() };
        let input = Input::new(fields, exprs, true, session)?;
        Ok(Self { key, input, multiplier: fastrand::Rng::with_seed(salt).u64(..) | 1 })
    }

    /// Returns a hash of sixteen bits for each row of `batch`, which comes after `before` other rows. A key whose
    /// expression fails counts as NULL here, and its shard decides whether that is an error.
    pub fn buckets(&self, batch: &RecordBatch, before: usize, exec: &ExecContext) -> Result<Vec<u16>> {
        let bucket = |hash: u64| ((hash ^ (hash >> 32)).wrapping_mul(self.multiplier) >> 48) as u16;
        let PartitionKey::Value { expr, data_type } = &self.key else {
            // A table that is partitioned by rows has no key, so the row's number is hashed.
            let scrambled = |row: usize| fastrand::Rng::with_seed(row as u64).u64(..);
            return Ok((before..before + batch.num_rows()).map(scrambled).map(bucket).collect());
        };
        let keys = self.input.attempt(expr, &[self.input.conformed(batch)?], exec)?.values;
        Ok(hashes(&cast(&keys, data_type)?)?.into_iter().map(bucket).collect())
    }
}
