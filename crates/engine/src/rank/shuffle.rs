//! A lazy Fisher–Yates shuffle, which draws distinct numbers from a range of any length.
//!
//! **Idea.** Step `i` swaps the number at the index `i` with that at a random later index, and returns the latter. Only
//! the numbers that have been moved are stored, in a table with linear probing. The indexes are random already, so their
//! low bits serve as the hash.
//!
//! **Invariant.** At most a quarter of the slots are in use.
//!
//! **Cost.** A step takes constant expected time, and the memory is proportional to the number of steps.

use num_traits::PrimInt;

/// The table is made large enough for this many steps at once, and grows if there are more.
const MAX_INITIAL_STEPS: u128 = 1 << 12;

#[derive(Default)]
pub struct Shuffle<W> {
    /// Each slot has one more than an index, or zero if it is empty, and the number that was moved to that index.
    slots: Vec<(W, W)>,
    steps: usize,
    /// No index below this one has been written.
    least_written: W,
}

impl<W: PrimInt> Shuffle<W> {
    /// Starts a new shuffle, which will take about this many `steps`.
    pub fn reset(&mut self, steps: u128) {
        self.slots.clear();
        self.slots.resize((4 * steps.min(MAX_INITIAL_STEPS) as usize).next_power_of_two(), (W::zero(), W::zero()));
        (self.steps, self.least_written) = (0, W::max_value());
    }

    /// Takes the step at `index`, with the index `other`, which must not be before it.
    #[inline(always)]
    pub fn swap(&mut self, index: W, other: W) -> W {
        self.steps += 1;
        if 4 * self.steps > self.slots.len() {
            self.grow();
        }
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
        let mut at = W::from(mask).and_then(|mask| (index & mask).to_usize()).unwrap_or_default();
        while !self.slots[at].0.is_zero() && self.slots[at].0 != index + W::one() {
            at = (at + 1) & mask;
        }
        at
    }

    #[cold]
    fn grow(&mut self) {
        let larger = vec![(W::zero(), W::zero()); 4 * self.slots.len()];
        for slot in std::mem::replace(&mut self.slots, larger).into_iter().filter(|slot| !slot.0.is_zero()) {
            let at = self.find(slot.0 - W::one());
            self.slots[at] = slot;
        }
    }

    pub fn bytes(&self) -> usize {
        self.slots.capacity() * size_of::<(W, W)>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_shuffling_an_array() {
        let (mut random, mut shuffle) = (fastrand::Rng::with_seed(9), Shuffle::<i64>::default());
        for (len, steps) in [(1, 1), (10, 10), (100_000, 20), (50_000, 50_000), (1000, 300)] {
            let mut numbers = Vec::from_iter(0..len as i64);
            shuffle.reset(steps as u128);
            for index in 0..steps {
                let other = random.usize(index..len);
                numbers.swap(index, other);
                assert_eq!(shuffle.swap(index as i64, other as i64), numbers[index]);
            }
        }
    }
}
