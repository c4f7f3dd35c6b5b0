//! A parallel radix sort of packed tuples.
//!
//! **Idea.** One pass over all cores deals the words into buckets by their top bits. Each bucket
//! is then finished inside one core's cache, lowest digit first. A bucket too large for that (one
//! key with half the rows, say) is dealt again by its next bits.
//!
//! **Invariant.** Only the bits in the given range are compared, and ties keep their order, so
//! lower bits can carry a row number.
//!
//! **Cost.** One pass for about every ten bits, whatever the skew, and one array of words.

use std::ops::Range;

use num_traits::{AsPrimitive, PrimInt};

use super::meter::split;
use super::{Buffer, Meter, Result};
use crate::parallel;

/// Words that a core's cache holds together with their scratch copy.
const IN_CACHE: usize = 1 << 16;
/// Fewer words than this do not repay a histogram.
const FEW: usize = 200;
const MAX_DIGIT_BITS: u32 = 11;
const BLOCK: usize = 1024;

pub trait Word: PrimInt + From<u32> + AsPrimitive<u32> + Default + Send + Sync {
    #[inline]
    fn field(self, shift: u32, bits: u32) -> u32 {
        (self >> shift as usize).as_() & ((1u64 << bits) - 1) as u32
    }
}

impl Word for u32 {}
impl Word for u64 {}
impl Word for u128 {}

/// Writes the words from a given position on into a slice, so that they are never stored unsorted.
pub type Pack<'a, W> = &'a (dyn Fn(usize, &mut [W]) + Sync);

pub fn sorted<W: Word>(len: usize, bits: Range<u32>, pack: Pack<W>, meter: &Meter) -> Result<Buffer<W>> {
    let mut words = meter.filled(len, W::zero())?;
    if len <= IN_CACHE || bits.is_empty() {
        pack(0, &mut words);
        finish(&mut words, bits, &mut Vec::new(), meter)?;
    } else {
        deal(&mut words, bits, pack, meter)?;
    }
    Ok(words)
}

fn deal<W: Word>(words: &mut [W], bits: Range<u32>, pack: Pack<W>, meter: &Meter) -> Result<()> {
    let len = words.len();
    let width = (len / (IN_CACHE / 8)).ilog2().min(MAX_DIGIT_BITS).min(bits.end - bits.start);
    let shift = bits.end - width;
    let stripe = len.div_ceil(parallel::threads() * 2);
    let scan = |number: usize, visit: &mut dyn FnMut(&[W])| {
        let end = len.min((number + 1) * stripe);
        let mut block = [W::zero(); BLOCK];
        (number * stripe..end).step_by(BLOCK).try_for_each(|start| {
            let block = &mut block[..BLOCK.min(end - start)];
            pack(start, block);
            visit(block);
            meter.work(block.len())
        })
    };

    let count = |number| -> Result<_> {
        let mut counts = vec![0usize; 1 << width];
        scan(number, &mut |block| block.iter().for_each(|word| counts[word.field(shift, width) as usize] += 1))?;
        Ok(counts)
    };
    let counts = parallel::try_map(0..len.div_ceil(stripe), count)?;
    let sizes_in = |bucket: usize| counts.iter().map(move |counts| counts[bucket]);

    let mut slots: Vec<Vec<_>> = counts.iter().map(|_| Vec::new()).collect();
    for (number, piece) in split(words, (0..1 << width).flat_map(sizes_in)).into_iter().enumerate() {
        slots[number % counts.len()].push(piece.iter_mut());
    }
    parallel::try_map(slots.into_iter().enumerate(), |(number, mut slots)| {
        scan(number, &mut |block| {
            for &word in block {
                if let Some(slot) = slots[word.field(shift, width) as usize].next() {
                    *slot = word;
                }
            }
        })
    })?;

    let buckets = split(words, (0..1 << width).map(|bucket| sizes_in(bucket).sum()));
    let sort = |(scratch, outcome): &mut (Vec<W>, Result<()>), bucket| {
        if outcome.is_ok() {
            *outcome = finish(bucket, bits.start..shift, scratch, meter);
        }
    };
    parallel::fold(buckets.into_iter(), || (Vec::new(), Ok(())), sort).into_iter().try_for_each(|(_, outcome)| outcome)
}

fn finish<W: Word>(words: &mut [W], bits: Range<u32>, scratch: &mut Vec<W>, meter: &Meter) -> Result<()> {
    meter.work(words.len())?;
    if bits.is_empty() {
        return Ok(());
    }
    if words.len() < FEW {
        words.sort_unstable();
        return Ok(());
    }
    if words.len() > 4 * IN_CACHE {
        let copy = meter.make(words.len(), || words.to_vec())?;
        return deal(words, bits, &|start, block| block.copy_from_slice(&copy[start..][..block.len()]), meter);
    }
    let passes = (bits.end - bits.start).div_ceil(words.len().ilog2().min(MAX_DIGIT_BITS));
    let width = (bits.end - bits.start).div_ceil(passes);
    scratch.resize(scratch.len().max(words.len()), W::zero());
    let len = words.len();
    let (mut from, mut to) = (words, &mut scratch[..len]);
    for shift in (0..passes).map(|pass| bits.start + pass * width) {
        let digit = |word: W| word.field(shift, width) as usize % (1 << MAX_DIGIT_BITS);
        let mut next = [0u32; 1 << MAX_DIGIT_BITS];
        from.iter().for_each(|&word| next[digit(word)] += 1);
        next[..1 << width].iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
        for &word in &*from {
            let slot = &mut next[digit(word)];
            to[*slot as usize] = word;
            *slot += 1;
        }
        std::mem::swap(&mut from, &mut to);
    }
    if passes % 2 == 1 {
        to.copy_from_slice(from);
    }
    Ok(())
}
