//! Decides how many shards and scan tasks a job has, from the size of its data and the slots of the cluster.

use super::calls::Census;
use super::task::Source;
use crate::catalog::{Format, Version};
use crate::faq::Atom;

/// A shard is not made smaller than this for the sake of more slots. The engine also runs each shard on all threads.
const MIN_ROWS_PER_SHARD: usize = 1 << 20;
/// A slot gets several shards in turn, so that an executor holds only a part of its rows at a time.
const MAX_SHARDS_PER_SLOT: usize = 4;
/// Each scan task keeps a file open for each shard.
const MAX_SHARDS: usize = 2048;
/// The least bytes of files that are worth a scan task.
const MIN_BYTES_PER_SHARE: u64 = 4 << 20;
/// A row of a file without statistics is taken to have this many bytes.
const BYTES_PER_ROW: u64 = 16;

/// Estimates the rows of `atom`, which reads `source`, or without one an input that the client has yet to compute.
pub fn rows(atom: &Atom, source: Option<&Source>) -> usize {
    let rows = match source {
        Some(Source::Rows(rows)) => rows.batches.iter().map(|batch| batch.num_rows()).sum(),
        Some(Source::Files { table, .. }) => atom.rows.unwrap_or((bytes(table) / BYTES_PER_ROW) as usize),
        // What the client can send is small, so any file that is costly to copy must count as larger.
        None => atom.rows.unwrap_or(MIN_ROWS_PER_SHARD),
    };
    rows.max(1)
}

fn bytes(table: &Version) -> u64 {
    table.files.iter().map(|(_, stamp)| stamp.bytes).sum()
}

/// Returns the number of shards for a block that has `partitioned` rows, and `copied` rows that every shard reads.
pub fn shards(partitioned: usize, copied: usize, cluster: &Census) -> usize {
    // A shard with fewer rows of its own than copied ones would mostly repeat the work of the others.
    let worthwhile = partitioned / MIN_ROWS_PER_SHARD.max(copied);
    let shards = worthwhile.min(MAX_SHARDS_PER_SLOT * cluster.slots).min(MAX_SHARDS).max(cluster.executors);

    // Round down, so that the last shards keep every slot busy, or at least every executor.
    let round = if shards >= cluster.slots { cluster.slots } else { cluster.executors };
    shards / round * round
}

/// Returns the number of tasks that share the scan of `source`.
pub fn shares(source: &Source, cluster: &Census) -> usize {
    let Source::Files { table, .. } = source else { return 1 };

    // Tasks that share a file of any other format must each read all of it, and each parses its part on all threads.
    let most = if table.format == Format::Parquet { cluster.slots } else { table.files.len().max(cluster.executors) };
    ((bytes(table) / MIN_BYTES_PER_SHARE) as usize).min(most).clamp(1, cluster.slots)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shards_grow_with_the_data_until_every_slot_has_several() {
        let cluster = Census { executors: 3, slots: 48, faults: Vec::new() };
        let counts = [0, 10, 100, 10_000].map(|millions| shards(millions << 20, 1000, &cluster));
        assert_eq!(counts, [3, 9, 96, 192]);
        assert_eq!(shards(100 << 20, 10 << 20, &cluster), 9);
        assert_eq!(shards(usize::MAX, 0, &Census { executors: 100, slots: 6400, faults: Vec::new() }), 2000);
    }
}
