//! Finding tuples in a table, a batch at a time.
//!
//! **Idea.** If one column tells the rows apart, an array over its codes finds the only
//! candidate. Otherwise a hash table does, which all cores fill at once. Its slot is one word: a
//! row's number, and above that the packed tuple, or as much of its hash as fits.
//!
//! **Invariant.** A tuple finds some row equal to it, or [`NONE`].
//!
//! **Cost.** Linear to build; constant expected time for a probe.

use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::quality::RandomState;

use super::group::inverse;
use super::meter::MORSEL;
use super::{Buffer, Column, Live, Meter, NONE, Result, Tuples};
use crate::parallel;

/// Tuples whose slots are fetched together, so that their cache misses overlap.
const BLOCK: usize = 256;
const EMPTY: u64 = 0;

pub struct Index {
    table: Tuples,
    kind: Kind,
}

enum Kind {
    NoColumns,
    Array { column: usize, rows: Buffer<u32> },
    Hashed(Hashed),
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
                let (codes, rows) = (&column.codes[..], inverse(&column.codes, column.domain, meter)?);
                let finds_itself = |row: usize| rows[codes[row] as usize] == row as u32;
                if alone || matches!(Live::tabulate(table.len, meter, finds_itself)?, Live::All) {
                    return indexed(Kind::Array { column: number, rows });
                }
            }
        }
        indexed(Kind::Hashed(Hashed::new(table, meter)?))
    }

    /// The row of each of `probes`, which have at least the table's variables.
    pub fn find(&self, probes: &Tuples, meter: &Meter) -> Result<Buffer<u32>> {
        let probes = probes.select(&self.table.vars())?;
        let (wanted, stored) = (probes.slices(), self.table.slices());
        match &self.kind {
            Kind::NoColumns => meter.filled(probes.len, if self.table.len == 0 { NONE } else { 0 }),
            Kind::Array { column, rows } => {
                let mut found = meter.gather(rows, wanted[*column])?;
                for (_, (wanted, stored)) in wanted.iter().zip(&stored).enumerate().filter(|(other, _)| other != column)
                {
                    meter.for_each(found.chunks_mut(MORSEL).zip(wanted.chunks(MORSEL)), |(rows, codes)| {
                        for (row, &code) in rows.iter_mut().zip(codes) {
                            *row |= u32::from(stored.get(*row as usize) == Some(&code)).wrapping_sub(1);
                        }
                    })?;
                }
                Ok(found)
            }
            Kind::Hashed(hashed) => {
                let mut found = meter.filled(probes.len, NONE)?;
                meter.for_each(found.chunks_mut(MORSEL / 4).enumerate(), |(number, rows)| {
                    let start = number * (MORSEL / 4);
                    hashed.visit(&wanted, start..start + rows.len(), |probe, tag, at| {
                        rows[probe - start] = hashed.probe(tag, at, |row| equal(&wanted, probe, &stored, row)).1;
                    });
                })?;
                Ok(found)
            }
        }
    }
}

fn equal(left: &[&[u32]], row: usize, right: &[&[u32]], other: u32) -> bool {
    left.iter().zip(right).all(|(left, right)| left[row] == right[other as usize])
}

/// Linear probing, at most half full. A slot holds a tag, and below it a row's number plus one.
struct Hashed {
    state: RandomState,
    row_bits: u32,
    /// The width of each column, if all fit a tag. Equal tags then mean equal tuples.
    packing: Option<Vec<u32>>,
    slots: Buffer<AtomicU64>,
}

impl Hashed {
    fn new(table: &Tuples, meter: &Meter) -> Result<Self> {
        let row_bits = (table.len + 1).ilog2() + 1;
        let widths: Vec<u32> = table.columns.iter().map(Column::bits).collect();
        let this = Self {
            state: RandomState::default(),
            row_bits,
            packing: (widths.iter().sum::<u32>() + row_bits <= u64::BITS).then_some(widths),
            slots: meter.tabulate(2 * table.len + table.len / 2 + 1, |_| AtomicU64::new(EMPTY))?,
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
        meter.for_each(parallel::ranges(table.len, MORSEL / 4), |rows| this.visit(&columns, rows, insert))?;
        Ok(this)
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
                *place = ((u128::from(self.state.hash_one(*tag)) * self.slots.len() as u128) >> u64::BITS) as usize;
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
