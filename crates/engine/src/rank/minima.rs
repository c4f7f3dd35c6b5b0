//! Where the least value of a range is.
//!
//! **Idea.** Keep the minimum of each block of values, and of each block of those, and so on. A range is a few entries
//! at each height.
//!
//! **Cost.** A seventh more memory than the values, and a logarithm for a search.

use std::ops::Range;

use crate::{Buffer, ExecContext, Result};

const BLOCK: usize = 8;

pub struct Minima<T> {
    /// The values, and then the minima of each one's whole blocks.
    heights: Vec<Buffer<T>>,
    /// Whether the values ascend, as those of a pivot with one key often do.
    ascends: bool,
}

impl<T: Ord + Clone + Send + Sync> Minima<T> {
    pub fn new(values: Buffer<T>, exec: &ExecContext) -> Result<Self> {
        let (ascends, mut heights) = (values.is_sorted(), vec![values]);
        while let Some(below) = heights.last().filter(|below| !ascends && below.len() >= BLOCK) {
            heights
                .push(exec.map(below.as_chunks::<BLOCK>().0, |block| block.iter().fold(&block[0], Ord::min).clone())?);
        }
        Ok(Self { heights, ascends })
    }

    #[inline]
    pub fn value(&self, place: usize) -> &T {
        &self.heights[0][place]
    }

    /// The place of a least value in `range`, which is not empty.
    #[inline]
    pub fn least(&self, range: Range<usize>) -> usize {
        if self.ascends || range.len() == 1 { range.start } else { self.search(range) }
    }

    fn search(&self, Range { mut start, mut end }: Range<usize>) -> usize {
        let (mut least, mut height, mut place) = (self.value(start), 0, start);
        for (number, values) in self.heights.iter().enumerate() {
            let (first, last) = (start.div_ceil(BLOCK), end / BLOCK);
            let (left, right) = if first < last { (first * BLOCK, last * BLOCK) } else { (end, end) };
            for at in (start..left).chain(right..end) {
                if values[at] < *least {
                    (least, height, place) = (&values[at], number, at);
                }
            }
            if first >= last {
                break;
            }
            (start, end) = (first, last);
        }
        let descend = |place: usize, values: &Buffer<T>| {
            place * BLOCK + values[place * BLOCK..].iter().take_while(|value| *value != least).count()
        };
        self.heights[..height].iter().rev().fold(place, descend)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_range_finds_its_minimum() {
        let (mut random, exec) = (fastrand::Rng::with_seed(4), ExecContext::unlimited(1));
        for len in [1, 7, 8, 9, 64, 65, 200] {
            let values: Vec<u8> = (0..len).map(|_| random.u8(..)).collect();
            let minima = Minima::new(exec.concat(&[&values]).unwrap(), &exec).unwrap();
            for (start, end) in (0..len).flat_map(|start| (start + 1..=len).map(move |end| (start, end))) {
                let place = minima.least(start..end);
                assert!((start..end).contains(&place) && Some(&values[place]) == values[start..end].iter().min());
            }
        }
    }
}
