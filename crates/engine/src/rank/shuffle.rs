//! A lazy Fisher–Yates shuffle, which draws distinct numbers from a range of any length.
//!
//! **Idea.** Step `i` swaps the number at the index `i` with that at a random later index, and returns the latter. Only
//! the numbers that have been moved are stored, in a table with linear probing. The indexes are random already, so their
//! low bits serve as the hash.
//!
//! **Invariant.** At most a quarter of the slots are in use.
//!
//! **Cost.** A step takes constant expected time, and the memory is proportional to the number of steps.

use fastrand::Rng;
use num_traits::{AsPrimitive, PrimInt};

/// A table is made large enough for this many steps at once, and grows if there are more.
const MAX_INITIAL_STEPS: u128 = 1 << 12;

#[derive(Default)]
pub struct Shuffle {
    random: Rng,
    /// About how many steps there will be.
    expected_steps: usize,
    /// The first table is used if the length of the range fits its numbers, and the second otherwise.
    narrow: Moved<u32>,
    wide: Moved<u128>,
}

impl Shuffle {
    /// Starts a new shuffle, which will take about this many `steps`.
    pub fn reset(&mut self, steps: u128, random: Rng) {
        (self.expected_steps, self.random) = (steps.min(MAX_INITIAL_STEPS) as usize, random);
        self.narrow.slots.clear();
        self.wide.slots.clear();
    }

    /// Takes the next `step` over a range of `len` numbers, and returns the number that it draws.
    pub fn take_step(&mut self, step: u128, len: u128) -> u128 {
        if let Ok(len) = u32::try_from(len) {
            let mut steps = [step as u32];
            self.take_steps(&mut steps, len);
            return steps[0].into();
        }
        self.wide.make_room(self.expected_steps.max(step as usize + 1));
        self.wide.swap(step, self.random.u128(step..len))
    }

    /// Takes the next consecutive `steps`, and replaces each by the number that it draws.
    #[inline]
    pub fn take_steps(&mut self, steps: &mut [u32], len: u32) {
        let Some(&last) = steps.last() else { return };
        self.narrow.make_room(self.expected_steps.max(last as usize + 1));
        // The loop keeps a local copy of the generator in a register.
        let mut random = self.random.clone();
        steps.iter_mut().for_each(|step| *step = self.narrow.swap(*step, random.u32(*step..len)));
        self.random = random;
    }

    pub fn bytes(&self) -> usize {
        self.narrow.slots.capacity() * size_of::<(u32, u32)>() + self.wide.slots.capacity() * size_of::<(u128, u128)>()
    }
}

/// The numbers that are not at their own index.
#[derive(Default)]
struct Moved<W> {
    /// Each slot has one more than an index, or zero if it is empty, and the number that was moved to that index.
    slots: Vec<(W, W)>,
    /// No index below this one has been written.
    least_written: W,
}

impl<W: PrimInt + AsPrimitive<usize>> Moved<W> {
    /// Makes the table large enough for this many `steps` in all.
    #[inline]
    fn make_room(&mut self, steps: usize) {
        let (len, empty) = ((4 * steps).next_power_of_two(), (W::zero(), W::zero()));
        if self.slots.is_empty() {
            self.slots.resize(len, empty);
            self.least_written = W::max_value();
        } else if self.slots.len() < len {
            for slot in std::mem::replace(&mut self.slots, vec![empty; len]).into_iter().filter(|&slot| slot != empty) {
                let at = self.find(slot.0 - W::one());
                self.slots[at] = slot;
            }
        }
    }

    /// Moves the number at `index` to `other`, which must not be before it, and returns the number that was there.
    #[inline(always)]
    fn swap(&mut self, index: W, other: W) -> W {
        let own = if index < self.least_written { index } else { Self::number(self.slots[self.find(index)], index) };
        self.least_written = self.least_written.min(other);
        let at = self.find(other);
        Self::number(std::mem::replace(&mut self.slots[at], (other + W::one(), own)), other)
    }

    /// Returns the number at `index`, given the `slot` that was found for it.
    #[inline(always)]
    fn number(slot: (W, W), index: W) -> W {
        if slot.0.is_zero() { index } else { slot.1 }
    }

    /// Returns the slot that has `index`, or else the empty slot where it belongs.
    #[inline(always)]
    fn find(&self, index: W) -> usize {
        let mask = self.slots.len() - 1;
        let mut at = index.as_() & mask;
        while !self.slots[at].0.is_zero() && self.slots[at].0 != index + W::one() {
            at = (at + 1) & mask;
        }
        at
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn it_agrees_with_shuffling_an_array() {
        let mut shuffle = Shuffle::default();
        for (len, steps) in [(1, 1), (10, 10), (100_000, 20), (50_000, 50_000), (1000, 300), (1 << 100, 9000)] {
            let (mut random, mut array) = (Rng::with_seed(9), HashMap::new());
            shuffle.reset(steps, random.clone());
            for step in 0..steps {
                let other = match u32::try_from(len) {
                    Ok(len) => random.u32(step as u32..len).into(),
                    Err(_) => random.u128(step..len),
                };
                let own = array.get(&step).copied().unwrap_or(step);
                assert_eq!(shuffle.take_step(step, len), array.insert(other, own).unwrap_or(other));
            }
        }
    }

    #[test]
    fn steps_in_bulk_draw_what_single_steps_do() {
        let [mut single, mut bulk] = [Shuffle::default(), Shuffle::default()];
        single.reset(6000, Rng::with_seed(3));
        bulk.reset(6000, Rng::with_seed(3));
        let mut numbers = Vec::from_iter(0..6000);
        numbers.chunks_mut(700).for_each(|steps| bulk.take_steps(steps, 7000));
        assert!((0..6000).map(|step| single.take_step(step, 7000) as u32).eq(numbers));
    }
}
