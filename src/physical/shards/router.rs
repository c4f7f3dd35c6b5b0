//! Assigns rows to buckets by their partition key.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::Fields;
use datafusion::catalog::Session;
use datafusion::physical_plan::PhysicalExpr;
use datafusion_common::Result;
use nonesuch_engine::ExecContext;

use crate::faq::PartitionKey;
use crate::functions::cast;
use crate::physical::batch::hashes;
use crate::physical::compile::Input;

/// Gives each row of a batch a hash of sixteen bits. It is also told how many rows came before the batch.
pub type Route = Arc<dyn Fn(&RecordBatch, usize, &ExecContext) -> Result<Vec<u16>> + Send + Sync>;

/// Hashes the partition key of each row of one table. Rows with equal keys get the same bucket.
pub struct Router {
    key: PartitionKey,
    input: Input,
    salt: Salt,
}

impl Router {
    /// Returns a router for a table with `fields`. Another `salt` separates the rows that one salt had kept together.
    pub fn new(key: PartitionKey, fields: &Fields, salt: u64, session: &dyn Session) -> Result<Self> {
        let exprs = if let PartitionKey::Value { expr, .. } = &key { vec![expr] } else { Vec::new() };
        let input = Input::new(fields, exprs, true, session)?;
        Ok(Self { key, input, salt: Salt::new(salt) })
    }

    /// Returns a hash of sixteen bits for each row of `batch`, which comes after `before` other rows. A key whose
    /// expression fails counts as NULL here, and its shard decides whether that is an error.
    pub fn buckets(&self, batch: &RecordBatch, before: usize, exec: &ExecContext) -> Result<Vec<u16>> {
        let bucket = |hash: u64| self.salt.bucket(hash);
        let PartitionKey::Value { expr, data_type } = &self.key else {
            // A table that is partitioned by rows has no key, so the row's number is hashed.
            let scrambled = |row: usize| fastrand::Rng::with_seed(row as u64).u64(..);
            return Ok((before..before + batch.num_rows()).map(scrambled).map(bucket).collect());
        };
        let keys = self.input.attempt(expr, &[self.input.conformed(batch)?], exec)?.values;
        Ok(hashes(&cast(&keys, data_type)?)?.into_iter().map(bucket).collect())
    }
}

/// An odd multiplier, for multiply-shift hashing.
#[derive(Clone, Copy)]
struct Salt(u64);

impl Salt {
    fn new(seed: u64) -> Self {
        Self(fastrand::Rng::with_seed(seed).u64(..) | 1)
    }

    fn bucket(self, hash: u64) -> u16 {
        ((hash ^ (hash >> 32)).wrapping_mul(self.0) >> 48) as u16
    }
}

/// Routes rows by the values of `keys`. Another `salt` separates the rows that one salt had kept together.
pub fn by_keys(keys: Vec<Arc<dyn PhysicalExpr>>, salt: u64) -> Route {
    let salt = Salt::new(salt);
    Arc::new(move |batch, _, _| Ok(key_hashes(&keys, batch)?.into_iter().map(|hash| salt.bucket(hash)).collect()))
}

/// Returns one hash of all the `keys` for each row of `batch`.
pub fn key_hashes(keys: &[Arc<dyn PhysicalExpr>], batch: &RecordBatch) -> Result<Vec<u64>> {
    let mut combined = vec![0_u64; batch.num_rows()];
    for key in keys {
        let values = key.evaluate(batch)?.into_array(batch.num_rows())?;
        for (all, own) in combined.iter_mut().zip(hashes(&values)?) {
            *all = all.rotate_left(23).wrapping_mul(31).wrapping_add(own);
        }
    }
    Ok(combined)
}
