//! A hash table that assigns codes to byte strings.
//!
//! **Idea.** The table uses linear probing. A slot holds 32 bits of a key's hash, and the offset of its entry. An entry
//! holds the key's code, its length and its bytes. Keys are looked up a block at a time, so that the two cache misses
//! of each key overlap with those of the others.
//!
//! **Invariant.** Codes count from 1, in the order of first appearance. At most half of the slots are in use.
//!
//! **Cost.** Each key takes constant expected time, beyond reading its bytes.

use std::hash::{BuildHasher, Hasher};

use arrow::array::{ArrayRef, AsArray, StringViewArray};
use arrow::buffer::NullBuffer;
use arrow::row::{RowConverter, Rows};
use datafusion_common::{Result, resources_datafusion_err};
use foldhash::fast::RandomState;
use nonesuch_engine::{Buffer, ExecContext, Lease, NONE};

use super::probing::{doubled, probe};

/// The number of keys that are prefetched together.
const BLOCK: usize = 256;
/// Entries start at multiples of this many bytes. It is also the size of an entry's header, which has the code and the
/// length.
const UNIT: usize = 8;
const EMPTY: u64 = 0;

/// A column whose values can be read as byte strings.
pub enum Keys {
    Text(StringViewArray),
    Rows(Rows),
}

impl Keys {
    /// Converts `values` to Arrow's row format if there is a `converter`. Without one, they must be string views.
    pub fn new(values: &ArrayRef, converter: Option<&RowConverter>) -> Result<Self> {
        Ok(match converter {
            Some(converter) => Self::Rows(converter.convert_columns(std::slice::from_ref(values))?),
            None => Self::Text(values.as_string_view().clone()),
        })
    }

    #[inline]
    fn bytes(&self, row: usize) -> &[u8] {
        match self {
            Self::Text(text) => text.value(row).as_bytes(),
            Self::Rows(rows) => rows.row(row).data(),
        }
    }
}

pub struct Interner {
    state: RandomState,
    slots: Buffer<u64>,
    /// The entries, end to end. None starts at offset zero, so no slot in use equals [`EMPTY`].
    entries: Vec<u8>,
    leases: Vec<Lease>,
}

impl Interner {
    /// Assigns codes to the first `len` of `keys`, except for NULLs. Also returns, for each code from 1 on, the first
    /// row that has it.
    pub fn new(keys: &Keys, len: usize, nulls: Option<&NullBuffer>, exec: &ExecContext) -> Result<(Self, Vec<u32>)> {
        let slots = exec.filled(4 * BLOCK, EMPTY)?;
        let mut this = Self { state: RandomState::default(), slots, entries: vec![0; UNIT], leases: Vec::new() };
        let (mut firsts, mut reserved) = (Vec::new(), 0);
        for start in (0..len).step_by(BLOCK) {
            if 2 * (firsts.len() + BLOCK) > this.slots.len() {
                this.slots = doubled(&this.slots, EMPTY, |slot| (slot >> 32) as usize, exec)?;
            }
            let hashes = this.hashes(keys, start, BLOCK.min(len - start));
            this.prefetch(&hashes);
            for (row, hash) in
                (start..len).zip(hashes).filter(|(row, _)| nulls.is_none_or(|nulls| nulls.is_valid(*row)))
            {
                if this.insert(keys.bytes(row), hash, firsts.len() as u32 + 1)? {
                    firsts.push(row as u32);
                }
            }
            // The 24 bytes for each code allow for `firsts`, and for the array of values that the caller builds from
            // it.
            let used = this.entries.capacity() + 24 * firsts.len();
            if used > reserved + (1 << 20) {
                this.leases.push(exec.hold(used - std::mem::replace(&mut reserved, used))?);
            }
            exec.work(BLOCK)?;
        }
        Ok((this, firsts))
    }

    /// Writes the code of each of `keys` into `codes`, or [`NONE`] if it has no code.
    pub fn find(&self, keys: &Keys, codes: &mut [u32]) {
        for (codes, start) in codes.chunks_mut(BLOCK).zip((0..).step_by(BLOCK)) {
            let hashes = self.hashes(keys, start, codes.len());
            let slots = self.prefetch(&hashes);
            for (i, code) in codes.iter_mut().enumerate() {
                *code = NONE;
                if slots[i] != EMPTY {
                    let (key, (found, stored)) = (keys.bytes(start + i), self.entry(slots[i]));
                    *code = if stored == key { found } else { self.code(key, hashes[i]) };
                }
            }
        }
    }

    /// Hashes the `len` keys from row `start` on.
    fn hashes(&self, keys: &Keys, start: usize, len: usize) -> [u32; BLOCK] {
        let mut hashes = [0; BLOCK];
        for (hash, row) in hashes.iter_mut().zip(start..start + len) {
            let mut hasher = self.state.build_hasher();
            hasher.write(keys.bytes(row));
            *hash = (hasher.finish() >> 32) as u32;
        }
        hashes
    }

    /// Returns, for each hash, the first slot that has it or [`EMPTY`], and brings that slot's entry into the cache. In
    /// the first and the last of its three passes, no load has to wait for another.
    fn prefetch(&self, hashes: &[u32; BLOCK]) -> [u64; BLOCK] {
        let (all, entries) = (&self.slots[..], &self.entries[..]);
        let mut slots = hashes.map(|hash| all[hash as usize & (all.len() - 1)]);
        for (slot, &hash) in slots.iter_mut().zip(hashes) {
            if (*slot >> 32) as u32 != hash {
                *slot = all[find_slot(all, hash, |_| true)];
            }
        }
        let touch = |touched: u8, &slot: &u64| {
            let start = slot as u32 as usize * UNIT;
            touched ^ entries[start] ^ entries[(start + 5 * UNIT).min(entries.len() - 1)]
        };
        std::hint::black_box(slots.iter().fold(0, touch));
        slots
    }

    /// Returns the code and the key of the entry that `slot` points to.
    #[inline]
    fn entry(&self, slot: u64) -> (u32, &[u8]) {
        let Some((head, rest)) = self.entries[slot as u32 as usize * UNIT..].split_first_chunk::<UNIT>() else {
            return (NONE, &[]);
        };
        let head = u64::from_le_bytes(*head);
        (head as u32, &rest[..(head >> 32) as usize])
    }

    /// Looks up `key` on the slow path, after another key turned out to have the same hash.
    #[cold]
    fn code(&self, key: &[u8], hash: u32) -> u32 {
        match self.slots[find_slot(&self.slots, hash, |slot| self.entry(slot).1 == key)] {
            EMPTY => NONE,
            slot => self.entry(slot).0,
        }
    }

    /// Gives `key` the given `code`, unless it already has one. Returns whether it was new.
    fn insert(&mut self, key: &[u8], hash: u32, code: u32) -> Result<bool> {
        let at = find_slot(&self.slots, hash, |slot| self.entry(slot).1 == key);
        if self.slots[at] != EMPTY {
            return Ok(false);
        }
        let (start, len) = (u32::try_from(self.entries.len() / UNIT).ok().zip(u32::try_from(key.len()).ok()))
            .ok_or_else(|| resources_datafusion_err!("the distinct values of a key are over the limit of 32 GiB"))?;
        self.slots[at] = u64::from(hash) << 32 | u64::from(start);
        self.entries.extend((u64::from(len) << 32 | u64::from(code)).to_le_bytes());
        self.entries.extend_from_slice(key);
        self.entries.resize(self.entries.len().next_multiple_of(UNIT), 0);
        Ok(true)
    }
}

/// Returns the index of the first slot for `hash` that is empty, or that has this hash and passes `accept`.
#[inline]
fn find_slot(slots: &[u64], hash: u32, accept: impl Fn(u64) -> bool) -> usize {
    probe(slots, hash as usize, |slot| slot == EMPTY || (slot >> 32) as u32 == hash && accept(slot))
}
