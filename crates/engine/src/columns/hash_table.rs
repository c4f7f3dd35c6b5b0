//! A hash table from tuples to row numbers, which all threads fill at once.
//!
//! **Idea.** The table uses linear probing. A slot is one word. Its low bits hold a row number plus one, and its high
//! bits hold a *tag*: the packed tuple if that fits, and otherwise part of the tuple's hash.
//!
//! **Invariant.** No two slots hold equal tuples, and under half of them are in use.
//!
//! **Cost.** Constant expected time, and about one cache miss, for each row and each probe.

use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::quality::RandomState;

use super::context::{morsel, morsels};
use crate::{Buffer, Column, ExecContext, NONE, Result, Tuples};

/// The number of tuples whose slots are prefetched together, so that their cache misses overlap.
const BLOCK: usize = 256;
const EMPTY: u64 = 0;

/// Returns whether `row` of the columns `left` equals the row `other` of the columns `right`.
fn equal(left: &[&[u32]], row: usize, right: &[&[u32]], other: u32) -> bool {
    left.iter().zip(right).all(|(left, right)| left[row] == right[other as usize])
}

/// The slots of the table. It stores no tuples, so a lookup needs the columns from which it was built.
pub struct HashTable {
    state: RandomState,
    /// The number of low bits of a slot that hold the row number.
    row_bits: u32,
    /// The width of each column in bits, if all the columns fit in a tag. Equal tags then mean equal tuples.
    packing: Option<Vec<u32>>,
    slots: Buffer<AtomicU64>,
}

impl HashTable {
    pub fn new(table: &Tuples, exec: &ExecContext) -> Result<Self> {
        let row_bits = (table.len + 1).ilog2() + 1;
        let widths: Vec<u32> = table.columns.iter().map(Column::bits).collect();
        let this = Self {
            state: RandomState::default(),
            row_bits,
            packing: if widths.iter().sum::<u32>() + row_bits <= u64::BITS { Some(widths) } else { None },
            slots: exec.tabulate(2 * table.len + table.len / 2 + 1, |_| AtomicU64::new(EMPTY))?,
        };

        // If another thread takes the empty slot first, the search resumes there.
        let columns = table.slices();
        let insert = |row: usize, tag: u64, mut at: usize| loop {
            let (place, found) = this.probe(tag, at, |other| equal(&columns, row, &columns, other));
            let slot = tag | (row as u64 + 1);
            if found != NONE || this.slots[place].compare_exchange(EMPTY, slot, Relaxed, Relaxed).is_ok() {
                return;
            }
            at = place;
        };
        exec.for_each(morsels(table.len), |rows| this.visit(&columns, rows, insert))?;
        Ok(this)
    }

    /// Returns the row of each tuple in the columns `probed`, or [`NONE`]. `stored` holds the table's own columns.
    pub fn find(&self, probed: &[&[u32]], stored: &[&[u32]], exec: &ExecContext) -> Result<Buffer<u32>> {
        let len = probed[0].len();
        let mut found = exec.filled(len, NONE)?;
        exec.for_each(morsels(len).zip(found.chunks_mut(morsel(len))), |(probes, rows)| {
            self.visit(probed, probes.clone(), |probe, tag, at| {
                rows[probe - probes.start] = self.probe(tag, at, |row| equal(probed, probe, stored, row)).1;
            });
        })?;
        Ok(found)
    }

    /// Returns the row of the tuple with these `codes`, or [`NONE`]. `equal` says whether a given row has that tuple.
    pub fn find_one(&self, codes: impl Iterator<Item = u32>, equal: impl Fn(u32) -> bool) -> u32 {
        let tag = codes.enumerate().fold(0, |tag: u64, (number, code)| match &self.packing {
            Some(widths) => tag << widths[number] | u64::from(code),
            None => self.state.hash_one((tag, code)),
        });
        self.probe(tag << self.row_bits, self.first_slot(tag), equal).1
    }

    #[inline]
    fn first_slot(&self, tag: u64) -> usize {
        ((u128::from(self.state.hash_one(tag)) * self.slots.len() as u128) >> u64::BITS) as usize
    }

    /// Calls `visit` for each of `rows`, with the row's tag and the first slot to probe.
    #[inline]
    fn visit(&self, columns: &[&[u32]], rows: Range<usize>, mut visit: impl FnMut(usize, u64, usize)) {
        let (mut tags, mut places) = ([0u64; BLOCK], [0; BLOCK]);
        for start in rows.clone().step_by(BLOCK) {
            let tags = &mut tags[..BLOCK.min(rows.end - start)];
            tags.fill(0);
            for (number, codes) in columns.iter().enumerate() {
                let pairs = tags.iter_mut().zip(&codes[start..]);
                match self.packing.as_ref().map(|widths| widths[number]) {
                    Some(bits) => pairs.for_each(|(tag, &code)| *tag = *tag << bits | u64::from(code)),
                    None => pairs.for_each(|(tag, &code)| *tag = self.state.hash_one((*tag, code))),
                }
            }
            // Reading the whole block's slots before any is needed brings them into the cache together.
            let mut fetched = 0;
            for (tag, place) in tags.iter_mut().zip(&mut places) {
                *place = self.first_slot(*tag);
                *tag <<= self.row_bits;
                fetched |= self.slots[*place].load(Relaxed);
            }
            std::hint::black_box(fetched);
            (start..).zip(tags).zip(places).for_each(|((row, tag), place)| visit(row, *tag, place));
        }
    }

    /// Probes from the slot `at`. Returns the slot that has the tuple and its row, or the first empty slot and
    /// [`NONE`].
    #[inline]
    fn probe(&self, tag: u64, mut at: usize, equal: impl Fn(u32) -> bool) -> (usize, u32) {
        loop {
            let slot = self.slots[at].load(Relaxed);
            if slot == EMPTY {
                return (at, NONE);
            }
            let row = ((slot ^ tag) as u32).wrapping_sub(1);
            if (slot ^ tag) >> self.row_bits == 0 && (self.packing.is_some() || equal(row)) {
                return (at, row);
            }
            at = if at + 1 == self.slots.len() { 0 } else { at + 1 };
        }
    }
}
