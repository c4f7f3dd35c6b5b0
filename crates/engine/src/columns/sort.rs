//! A parallel radix sort of packed tuples.
//!
//! **Idea.** A tuple's codes, followed by its row number if the caller needs that, are the digits of one number. One
//! parallel pass partitions the numbers into buckets by their top bits. Those bits then need not be stored, so the rest
//! often fits a narrower word. Each bucket is sorted inside one core's cache, least significant digit first. A bucket
//! that is too large for the cache, as when one key has half the rows, is partitioned again by its next bits.
//!
//! **Invariant.** The sort is stable, so the bits of the row number never need a pass.
//!
//! **Cost.** One pass for about every ten bits, whatever the skew, and one array of words.

use std::ops::Range;

use num_traits::{AsPrimitive, PrimInt};

use crate::parallel::{self, split};
use crate::{Buffer, Column, ExecContext, Result, Tuples};

/// The number of words that a core's cache holds with room to spare, together with their scratch copy.
const IN_CACHE: usize = 1 << 15;
/// Fewer words than this are sorted by comparisons, because they do not repay a histogram.
const MIN_RADIX_WORDS: usize = 200;
const MAX_DIGIT_BITS: u32 = 11;
const MAX_BUCKET_BITS: u32 = 13;
/// The number of tuples that are packed at a time while they are partitioned.
const BLOCK: usize = 1024;

/// An unsigned integer into which tuples are packed.
pub trait Word: PrimInt + From<u32> + AsPrimitive<u32> + Send + Sync {
    /// Returns the `bits` bits that lie above the lowest `shift`.
    #[inline]
    fn bits(self, shift: u32, bits: u32) -> u32 {
        (self >> shift as usize).as_() & ((1u64 << bits) - 1) as u32
    }
}

impl Word for u32 {}
impl Word for u64 {}
impl Word for u128 {}

/// Says how a tuple is packed into a number.
///
/// ```text
/// | column 0   | column 1   | row number |      the fields, and then `row_bits`
/// | bucket | word                        |      `bucket_bits`, and then `word_bits`
/// ```
pub struct Packing {
    pub fields: Vec<Field>,
    pub row_bits: u32,
    /// The number of low bits that are carried along and not sorted by. They include the row number.
    unsorted_bits: u32,
    /// The number of bits below those that choose the bucket. The word's type must be wider than this.
    pub word_bits: u32,
    bucket_bits: u32,
}

/// The place of one column in the packed number. It may lie partly in the bucket's number and partly in the word.
#[derive(Clone, Copy)]
pub struct Field {
    shift: u32,
    bits: u32,
    word_bits: u32,
}

impl Field {
    /// Returns a function that extracts this column's code from a word of `bucket`.
    #[inline]
    pub fn reader<W: Word>(self, bucket: u32) -> impl Fn(W) -> u32 {
        let (high, shift, bits) = match self.shift.checked_sub(self.word_bits) {
            Some(above) => (bucket.bits(above, self.bits), 0, 0),
            None => {
                let high = bucket.checked_shl(self.word_bits - self.shift).unwrap_or(0);
                (high.bits(0, self.bits), self.shift, self.bits)
            }
        };
        move |word| high | word.bits(shift, bits)
    }
}

impl Packing {
    /// Chooses a packing for `tuples`, with room for their row numbers if `keep_rows` is set.
    pub fn new(tuples: &Tuples, keep_rows: bool) -> Self {
        let row_bits = if keep_rows { tuples.len.next_power_of_two().ilog2() } else { 0 };
        Self::by_first(tuples, tuples.columns.len(), row_bits)
    }

    /// Chooses a packing that sorts `tuples` by their first `keys` columns only.
    pub fn by_first(tuples: &Tuples, keys: usize, row_bits: u32) -> Self {
        let [key_bits, other_bits] =
            [&tuples.columns[..keys], &tuples.columns[keys..]].map(|columns| columns.iter().map(Column::bits).sum());
        let (total, usual) = (key_bits + other_bits + row_bits, bucket_bits(tuples.len, key_bits));
        // A few more buckets are cheaper than a word twice as wide, as long as the cache holds a line for each bucket.
        // So this stops short of MAX_BUCKET_BITS, which only tens of millions of rows repay.
        let narrows = |&bits: &u32| usual > 0 && matches!(total - bits, 31 | 63);
        let bucket_bits = (usual..=MAX_DIGIT_BITS.min(key_bits).min(usual + 4)).find(narrows).unwrap_or(usual);
        Self { unsorted_bits: other_bits + row_bits, ..Self::with_buckets(tuples, row_bits, bucket_bits) }
    }

    fn with_buckets(tuples: &Tuples, row_bits: u32, bucket_bits: u32) -> Self {
        let mut shift = tuples.columns.iter().map(Column::bits).sum::<u32>() + row_bits;
        let word_bits = shift - bucket_bits;
        let field = |column: &Column| {
            shift -= column.bits();
            Field { shift, bits: column.bits(), word_bits }
        };
        let fields = tuples.columns.iter().map(field).collect();
        Self { fields, row_bits, unsorted_bits: row_bits, word_bits, bucket_bits }
    }

    /// Packs and sorts `tuples`. Returns the words in order, and the size of each bucket.
    pub fn sorted<W: Word>(&self, tuples: &Tuples, exec: &ExecContext) -> Result<(Buffer<W>, Vec<usize>)> {
        let fields = || tuples.columns.iter().map(|column| &column.codes[..]).zip(&self.fields);
        let buckets_at = |start: usize, buckets: &mut [u32]| {
            buckets.fill(0);
            for (codes, field) in fields().filter(|(_, field)| field.shift + field.bits > self.word_bits) {
                let (left, right) =
                    (field.shift.saturating_sub(self.word_bits), self.word_bits.saturating_sub(field.shift));
                buckets.iter_mut().zip(&codes[start..]).for_each(|(bucket, code)| *bucket |= code << left >> right);
            }
        };
        // A word may also get some of the bucket's bits. They are the same throughout the bucket, and so do no harm.
        let words_at = |start: usize, words: &mut [W]| {
            let row_mask = if self.row_bits == 0 { 0 } else { u32::MAX };
            words.iter_mut().zip(start as u32..).for_each(|(word, row)| *word = (row & row_mask).into());
            for (codes, field) in fields().filter(|(_, field)| field.shift < self.word_bits) {
                let shift = field.shift as usize;
                for (word, &code) in words.iter_mut().zip(&codes[start..]) {
                    *word = *word | <W as From<u32>>::from(code) << shift;
                }
            }
        };

        let (mut words, bits) = (exec.filled(tuples.len, W::zero())?, self.unsorted_bits..self.word_bits);
        if self.bucket_bits == 0 {
            words_at(0, &mut words);
            sort_bucket(&mut words, bits, &mut Vec::new(), exec)?;
            return Ok((words, vec![tuples.len]));
        }
        let sizes = partition_and_sort(&mut words, self.bucket_bits, bits, &buckets_at, &words_at, exec)?;
        Ok((words, sizes))
    }
}

/// Returns how many top bits to partition `len` words by, so that a bucket fits the cache.
fn bucket_bits(len: usize, key_bits: u32) -> u32 {
    if len <= 2 * IN_CACHE { 0 } else { (len / (IN_CACHE / 4)).ilog2().min(MAX_BUCKET_BITS).min(key_bits) }
}

/// A function that fills a slice with the items from a given index on. Computing the items on demand saves storing them
/// unsorted.
type Reader<'a, T> = &'a (dyn Fn(usize, &mut [T]) + Sync);

/// Partitions the input into `words` by bucket, sorts each bucket by `bits`, and returns the sizes of the buckets.
fn partition_and_sort<W: Word>(
    words: &mut [W],
    bucket_bits: u32,
    bits: Range<u32>,
    buckets_at: Reader<u32>,
    words_at: Reader<W>,
    exec: &ExecContext,
) -> Result<Vec<usize>> {
    let stripes: Vec<_> = parallel::ranges(words.len(), words.len().div_ceil(2 * parallel::threads())).collect();
    let scan = |stripe: &Range<usize>, visit: &mut dyn FnMut(usize, &[u32])| {
        let mut block = [0; BLOCK];
        stripe.clone().step_by(BLOCK).try_for_each(|start| {
            let block = &mut block[..BLOCK.min(stripe.end - start)];
            buckets_at(start, block);
            visit(start, block);
            exec.work(block.len())
        })
    };

    // Count how many words each stripe of the input has for each bucket.
    let counts = parallel::try_map(stripes.iter(), |stripe| -> Result<_> {
        let mut counts = vec![0usize; 1 << bucket_bits];
        scan(stripe, &mut |_, buckets| count(buckets, &mut counts))?;
        Ok(counts)
    })?;
    let sizes_in = |bucket: usize| counts.iter().map(move |counts| counts[bucket]);

    // Give each stripe its own slots in each bucket, so that the stripes can be scattered in parallel.
    let mut slots: Vec<Vec<_>> = counts.iter().map(|_| Vec::new()).collect();
    for (number, share) in split(words, (0..1 << bucket_bits).flat_map(sizes_in)).into_iter().enumerate() {
        slots[number % counts.len()].push(share.iter_mut());
    }
    parallel::try_map(stripes.iter().zip(slots), |(stripe, mut slots)| {
        let mut block = [W::zero(); BLOCK];
        scan(stripe, &mut |start, buckets| {
            words_at(start, &mut block[..buckets.len()]);
            scatter(buckets, &block, &mut slots);
        })
    })?;

    let sizes: Vec<usize> = (0..1 << bucket_bits).map(|bucket| sizes_in(bucket).sum()).collect();
    let sort = |(scratch, outcome): &mut (Vec<W>, Result<()>), bucket| {
        if outcome.is_ok() {
            *outcome = sort_bucket(bucket, bits.clone(), scratch, exec);
        }
    };
    // The large buckets are sorted one after another, because each of them uses all the threads.
    let (large, small): (Vec<_>, Vec<_>) =
        split(words, sizes.iter().copied()).into_iter().partition(|bucket| is_large(bucket));
    large.into_iter().try_for_each(|bucket| sort_bucket(bucket, bits.clone(), &mut Vec::new(), exec))?;
    parallel::fold(small.into_iter(), || (Vec::new(), Ok(())), sort)
        .into_iter()
        .try_for_each(|(_, outcome)| outcome)?;
    Ok(sizes)
}

/// Returns whether `bucket` must be partitioned again before it fits the cache.
fn is_large<W>(bucket: &[W]) -> bool {
    bucket.len() > 8 * IN_CACHE
}

#[inline(never)]
fn count(buckets: &[u32], counts: &mut [usize]) {
    buckets.iter().for_each(|&bucket| counts[bucket as usize] += 1);
}

/// Writes each word into the next free slot of its bucket.
#[inline(never)]
fn scatter<W: Word>(buckets: &[u32], words: &[W], slots: &mut [std::slice::IterMut<W>]) {
    for (&bucket, &word) in buckets.iter().zip(words) {
        if let Some(slot) = slots[bucket as usize].next() {
            *slot = word;
        }
    }
}

/// Sorts the words of one bucket by the range `bits` of their bits.
fn sort_bucket<W: Word>(words: &mut [W], bits: Range<u32>, scratch: &mut Vec<W>, exec: &ExecContext) -> Result<()> {
    let (len, span) = (words.len(), bits.end - bits.start);
    exec.work(len)?;
    if span == 0 {
        return Ok(());
    }
    if len < MIN_RADIX_WORDS {
        words.sort_unstable();
        return Ok(());
    }
    if is_large(words) {
        // Skip the top bits in which all the words agree, which would put them all in one bucket again.
        let differing = words.iter().fold(W::zero(), |differing, &word| differing | (word ^ words[0]));
        let end = (W::zero().leading_zeros() - differing.leading_zeros()).max(bits.start);
        let (copy, width) = (exec.concat(&[words])?, bucket_bits(len, end - bits.start));
        let buckets_at = |start: usize, buckets: &mut [u32]| {
            buckets.iter_mut().zip(&copy[start..]).for_each(|(bucket, word)| *bucket = word.bits(end - width, width));
        };
        let words_at = |start: usize, block: &mut [W]| block.copy_from_slice(&copy[start..][..block.len()]);
        return partition_and_sort(words, width, bits.start..end - width, &buckets_at, &words_at, exec).map(drop);
    }

    // Sort by one digit at a time, lowest first, moving the words back and forth between the bucket and `scratch`. Each
    // pass also counts the digits for the next pass.
    let passes = span.div_ceil(len.ilog2().min(MAX_DIGIT_BITS));
    let width = span.div_ceil(passes);
    scratch.resize(scratch.len().max(len), W::zero());
    let (mut from, mut to) = (words, &mut scratch[..len]);
    let mut counts = [[0; 1 << MAX_DIGIT_BITS]; 2];
    let [mut places, mut next] = counts.each_mut();
    from.iter().for_each(|&word| places[digit(word, bits.start, width)] += 1);
    for shift in (0..passes).map(|pass| bits.start + pass * width) {
        // Turn the count of each digit into the index of its first word.
        places[..1 << width].iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
        if shift + width < bits.end {
            next[..1 << width].fill(0);
            pass(from, to, shift, width, places, |word| next[digit(word, shift + width, width)] += 1);
        } else {
            pass(from, to, shift, width, places, |_| {});
        }
        std::mem::swap(&mut from, &mut to);
        std::mem::swap(&mut places, &mut next);
    }
    if passes % 2 == 1 {
        to.copy_from_slice(from);
    }
    Ok(())
}

#[inline]
fn digit<W: Word>(word: W, shift: u32, width: u32) -> usize {
    word.bits(shift, width) as usize % (1 << MAX_DIGIT_BITS)
}

/// Moves each word to the next free index for its digit, and calls `also` with it.
#[inline(never)]
fn pass<W: Word>(
    from: &[W],
    to: &mut [W],
    shift: u32,
    width: u32,
    places: &mut [u32; 1 << MAX_DIGIT_BITS],
    mut also: impl FnMut(W),
) {
    for &word in from {
        let place = &mut places[digit(word, shift, width)];
        to[*place as usize] = word;
        *place += 1;
        also(word);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Forces each number of buckets, since the largest is chosen only for tens of millions of rows.
    #[test]
    fn every_number_of_buckets_sorts() {
        let (mut random, exec, len) = (fastrand::Rng::with_seed(5), ExecContext::unlimited(1), 20_000);
        let rows: Vec<_> = (0..len).map(|_| [random.u32(..900), random.u32(..70_000)]).collect();
        let column = |var: usize, domain| Column::new(var, domain, exec.map(&rows, |row| row[var]).unwrap());
        let tuples = Tuples { columns: vec![column(0, 900), column(1, 70_000)], len };
        let mut expected = rows.clone();
        expected.sort_unstable();
        for bucket_bits in 0..=MAX_BUCKET_BITS {
            let packing = Packing::with_buckets(&tuples, 0, bucket_bits);
            let (words, sizes) = packing.sorted::<u32>(&tuples, &exec).unwrap();
            let buckets = (0..).zip(sizes).flat_map(|(bucket, size)| std::iter::repeat_n(bucket, size));
            let read = |(bucket, &word)| [0, 1].map(|var| packing.fields[var].reader(bucket)(word));
            assert!(buckets.zip(words.iter()).map(read).eq(expected.iter().copied()), "{bucket_bits} bits");
        }
    }
}
