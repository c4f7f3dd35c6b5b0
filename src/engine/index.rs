//! Finding tuples in a table, a batch at a time.
//!
//! **Idea.** If one column tells the rows apart, an array over its codes finds the only
//! candidate. Otherwise a hash table does, built in one shard for each core.
//!
//! **Invariant.** A tuple finds some row equal to it, or [`NONE`].
//!
//! **Cost.** Linear to build; constant expected time for a probe.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::meter::MORSEL;
use super::{Buffer, Column, Lease, Meter, NONE, Result, Tuples};
use crate::parallel;

pub struct Index {
    table: Tuples,
    kind: Kind,
}

enum Kind {
    NoColumns,
    Array { column: usize, rows: Buffer<u32> },
    Hashed { hasher: Hasher, shards: Vec<HashTable<(u64, u32)>>, _lease: Lease },
}

struct Hasher {
    state: RandomState,
    /// The width of each column, if all fit one word. Equal words then mean equal tuples.
    packing: Option<Vec<u32>>,
}

impl Hasher {
    #[inline]
    fn word(&self, columns: &[&[u32]], row: usize) -> u64 {
        match &self.packing {
            Some(widths) => columns.iter().zip(widths).fold(0, |word, (c, bits)| word << bits | u64::from(c[row])),
            None => columns.iter().fold(0, |word, c| self.state.hash_one((word, c[row]))),
        }
    }

    /// Picks by bits that the tables themselves do not use.
    #[inline]
    fn shard(hash: u64, shards: usize) -> usize {
        ((hash >> 40) as u16 as usize * shards) >> 16
    }
}

impl Index {
    pub fn new(table: &Tuples, meter: &Meter) -> Result<Self> {
        let indexed = |kind| Ok(Self { table: table.clone(), kind });
        if table.columns.is_empty() {
            return indexed(Kind::NoColumns);
        }
        let alone = table.columns.len() == 1;
        for (number, column) in table.columns.iter().enumerate() {
            if alone || column.domain >= table.len {
                let mut rows = meter.filled(column.domain, NONE)?;
                let mut claim = |(row, &code)| std::mem::replace(&mut rows[code as usize], row as u32) == NONE || alone;
                if column.codes.iter().enumerate().all(&mut claim) {
                    return indexed(Kind::Array { column: number, rows });
                }
            }
        }

        let widths: Vec<u32> = table.columns.iter().map(Column::bits).collect();
        let packing = (widths.iter().sum::<u32>() <= 64).then_some(widths);
        let hasher = Hasher { state: RandomState::default(), packing };
        let _lease = meter.reserve(table.len * 2 * size_of::<(u64, u32)>())?;
        let count = parallel::threads().min(1 + table.len / MORSEL);
        let columns = table.slices();
        let build = |shard| -> Result<_> {
            let mut rows = HashTable::with_capacity(table.len / count);
            for row in 0..table.len {
                if row % MORSEL == 0 {
                    meter.work(MORSEL.min(table.len - row))?;
                }
                let word = hasher.word(&columns, row);
                let hash = hasher.state.hash_one(word);
                if Hasher::shard(hash, count) == shard {
                    let same = |&(other, at): &(u64, u32)| {
                        other == word && (hasher.packing.is_some() || columns.iter().all(|c| c[row] == c[at as usize]))
                    };
                    rows.entry(hash, same, |(word, _)| hasher.state.hash_one(word)).or_insert((word, row as u32));
                }
            }
            Ok(rows)
        };
        let shards = parallel::try_map(0..count, build)?;
        indexed(Kind::Hashed { hasher, shards, _lease })
    }

    /// The row of each of `probes`, which have at least the table's variables.
    pub fn find(&self, probes: &Tuples, meter: &Meter) -> Result<Buffer<u32>> {
        let probes = probes.select(&self.table.vars())?;
        let (wanted, stored) = (probes.slices(), self.table.slices());
        let equal = |probe: usize, row: u32| wanted.iter().zip(&stored).all(|(w, s)| w[probe] == s[row as usize]);
        match &self.kind {
            Kind::NoColumns => meter.filled(probes.len, if self.table.len == 0 { NONE } else { 0 }),
            Kind::Array { rows, .. } if stored.len() == 1 => meter.gather(rows, wanted[0]),
            Kind::Array { column, rows } => meter.tabulate(probes.len, |probe| {
                let row = rows[wanted[*column][probe] as usize];
                if row != NONE && equal(probe, row) { row } else { NONE }
            }),
            Kind::Hashed { hasher, shards, .. } => meter.tabulate(probes.len, |probe| {
                let word = hasher.word(&wanted, probe);
                let hash = hasher.state.hash_one(word);
                let same =
                    |&(other, row): &(u64, u32)| other == word && (hasher.packing.is_some() || equal(probe, row));
                shards[Hasher::shard(hash, shards.len())].find(hash, same).map_or(NONE, |&(_, row)| row)
            }),
        }
    }
}
