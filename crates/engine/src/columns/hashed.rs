//! A hash table of tuples, which all cores fill at once.
//!
//! **Idea.** Linear probing. A slot is one word: a row's number plus one, and above that a *tag*,
//! which is the packed tuple if that fits and else part of its hash.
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

/// Tuples whose slots are fetched together, so that their cache misses overlap.
const BLOCK: usize = 256;
const EMPTY: u64 = 0;

fn equal(left: &[&[u32]], row: usize, right: &[&[u32]], other: u32) -> bool {
    left.iter().zip(right).all(|(left, right)| left[row] == right[other as usize])
}

pub struct Hashed {
    state: RandomState,
    row_bits: u32,
    /// The width of each column, if all fit a tag. Equal tags then mean equal tuples.
    packing: Option<Vec<u32>>,
    slots: Buffer<AtomicU64>,
}

impl Hashed {
    pub fn new(table: &Tuples, exec: &ExecContext) -> Result<Self> {
        let row_bits = (table.len + 1).ilog2() + 1;
        let widths: Vec<u32> = table.columns.iter().map(Column::bits).collect();
        let this = Self {
            state: RandomState::default(),
            row_bits,
            packing: (widths.iter().sum::<u32>() + row_bits <= u64::BITS).then_some(widths),
            slots: exec.tabulate(2 * table.len + table.len / 2 + 1, |_| AtomicU64::new(EMPTY))?,
        };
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

    /// The row of each of the tuples `wanted`, given the table's own columns.
    pub fn find(&self, wanted: &[&[u32]], stored: &[&[u32]], exec: &ExecContext) -> Result<Buffer<u32>> {
        let len = wanted[0].len();
        let mut found = exec.filled(len, NONE)?;
        exec.for_each(morsels(len).zip(found.chunks_mut(morsel(len))), |(probes, rows)| {
            self.visit(wanted, probes.clone(), |probe, tag, at| {
                rows[probe - probes.start] = self.probe(tag, at, |row| equal(wanted, probe, stored, row)).1;
            });
        })?;
        Ok(found)
    }

    /// The row of the tuple with these `codes`, or [`NONE`].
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

    /// Shows each of `rows` to `visit`, with its tag and its first slot.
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

    /// From slot `at` on: the first that has the tuple, with its row, or else the first empty one, with [`NONE`].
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
