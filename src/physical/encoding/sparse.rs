//! A hash table that assigns codes to integers that lie far apart.
//!
//! **Idea.** The table uses linear probing, and a slot holds both the integer and its code, so a probe costs one cache
//! miss. Integers are looked up a block at a time, so that those misses overlap.
//!
//! **Invariant.** Codes count from 1, in the order of first appearance. At most half of the slots are in use.
//!
//! **Cost.** Each integer takes constant expected time.

use std::hash::BuildHasher;

use arrow::array::{Array, Int64Array};
use foldhash::quality::RandomState;
use nonesuch_engine::{Buffer, ExecContext, NONE, Result};

use super::probing::{doubled, probe};

/// The number of integers that are prefetched together.
const BLOCK: usize = 256;
/// The table starts with up to this many slots. They fit the cache even if few are in use, and that avoids most
/// collisions.
const MAX_INITIAL_SLOTS: usize = 1 << 13;
const EMPTY: (i64, u32) = (0, NONE);

pub struct Sparse {
    state: RandomState,
    slots: Buffer<(i64, u32)>,
}

impl Sparse {
    /// Assigns codes to `integers`, except for NULLs. Also returns, for each code from 1 on, the first row that has it.
    pub fn new(integers: &Int64Array, exec: &ExecContext) -> Result<(Self, Vec<u32>)> {
        let len = (4 * integers.len()).next_power_of_two().clamp(4 * BLOCK, MAX_INITIAL_SLOTS);
        let (mut this, mut firsts) =
            (Self { state: RandomState::default(), slots: exec.filled(len, EMPTY)? }, Vec::new());
        for (block, start) in integers.values().chunks(BLOCK).zip((0..).step_by(BLOCK)) {
            exec.work(block.len())?;
            if 2 * (firsts.len() + BLOCK) > this.slots.len() {
                this.slots = doubled(&this.slots, EMPTY, |slot| this.state.hash_one(slot.0) as usize, exec)?;
            }
            for ((row, &integer), home) in (start..).zip(block).zip(this.homes(block)) {
                let at = find_slot(&this.slots, integer, home);
                if this.slots[at].1 == NONE && integers.is_valid(row) {
                    firsts.push(row as u32);
                    this.slots[at] = (integer, firsts.len() as u32);
                }
            }
        }
        Ok((this, firsts))
    }

    /// Writes the code of each of `integers` into `codes`, or [`NONE`] if it has no code.
    pub fn find(&self, integers: &[i64], codes: &mut [u32]) {
        let slots = &self.slots[..];
        for (codes, block) in codes.chunks_mut(BLOCK).zip(integers.chunks(BLOCK)) {
            for ((code, &integer), &home) in codes.iter_mut().zip(block).zip(&self.homes(block)) {
                *code = slots[find_slot(slots, integer, home)].1;
            }
        }
    }

    /// Returns the home slot of each integer in `block`, and brings those slots into the cache.
    fn homes(&self, block: &[i64]) -> [usize; BLOCK] {
        let (slots, mut homes, mut fetched) = (&self.slots[..], [0; BLOCK], 0);
        for (home, integer) in homes.iter_mut().zip(block) {
            *home = self.state.hash_one(integer) as usize & (slots.len() - 1);
            fetched |= slots[*home].1;
        }
        std::hint::black_box(fetched);
        homes
    }
}

/// Returns the index of the first slot from `at` on that has `integer` or is empty.
#[inline]
fn find_slot(slots: &[(i64, u32)], integer: i64, at: usize) -> usize {
    probe(slots, at, |slot| slot.0 == integer || slot.1 == NONE)
}
