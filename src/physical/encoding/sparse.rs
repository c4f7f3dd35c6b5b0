//! Codes for integers that lie far apart.
//!
//! **Idea.** Linear probing over slots that hold the integer and its code, so a probe is one cache
//! miss. Integers are looked up a block at a time, so that those misses overlap.
//!
//! **Invariant.** Codes count from 1, in order of first appearance. At most half of the slots are in use.
//!
//! **Cost.** Constant expected time for each integer.

use std::hash::BuildHasher;

use arrow::array::{Array, Int64Array};
use foldhash::quality::RandomState;
use nonesuch_engine::{Buffer, ExecContext, NONE, Result};

use super::probing::{doubled, probe};

const BLOCK: usize = 256;
/// Up to this many slots fit the cache even if few are in use, which spares most collisions.
const ROOMY_SLOTS: usize = 1 << 13;
const EMPTY: (i64, u32) = (0, NONE);

pub struct Sparse {
    state: RandomState,
    slots: Buffer<(i64, u32)>,
}

impl Sparse {
    /// The codes of `integers`, and for each code from 1 on the first row that has it.
    pub fn new(integers: &Int64Array, exec: &ExecContext) -> Result<(Self, Vec<u32>)> {
        let len = (4 * integers.len()).next_power_of_two().clamp(4 * BLOCK, ROOMY_SLOTS);
        let (mut this, mut firsts) =
            (Self { state: RandomState::default(), slots: exec.filled(len, EMPTY)? }, Vec::new());
        for (block, start) in integers.values().chunks(BLOCK).zip((0..).step_by(BLOCK)) {
            exec.work(block.len())?;
            if 2 * (firsts.len() + BLOCK) > this.slots.len() {
                this.slots = doubled(&this.slots, EMPTY, |slot| this.state.hash_one(slot.0) as usize, exec)?;
            }
            for ((row, &integer), home) in (start..).zip(block).zip(this.homes(block)) {
                let at = place(&this.slots, integer, home);
                if this.slots[at].1 == NONE && integers.is_valid(row) {
                    firsts.push(row as u32);
                    this.slots[at] = (integer, firsts.len() as u32);
                }
            }
        }
        Ok((this, firsts))
    }

    /// Writes the code of each of `integers`, or [`NONE`].
    pub fn find(&self, integers: &[i64], codes: &mut [u32]) {
        let slots = &self.slots[..];
        for (codes, block) in codes.chunks_mut(BLOCK).zip(integers.chunks(BLOCK)) {
            for ((code, &integer), &home) in codes.iter_mut().zip(block).zip(&self.homes(block)) {
                *code = slots[place(slots, integer, home)].1;
            }
        }
    }

    /// The first slot for each of a block of integers, brought into the cache.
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

/// The first slot from `at` on that has `integer` or is empty.
#[inline]
fn place(slots: &[(i64, u32)], integer: i64, at: usize) -> usize {
    probe(slots, at, |slot| slot.0 == integer || slot.1 == NONE)
}
