//! Finds where the minimum of a range of an array is.
//!
//! **Idea.** Keep the minimum of each block of values, the minimum of each block of those, and so on. A range is
//! covered by a few entries at each height.
//!
//! **Cost.** The minima take a seventh as much memory as the values. A search takes logarithmic time.

use std::ops::Range;

const BLOCK: usize = 8;

/// An array that is prepared for range minimum queries.
pub struct RangeMin<T> {
    /// First the values. Each later array holds the minimum of each whole block of the array before it.
    heights: Vec<Vec<T>>,
    /// Whether the values ascend, as those of a pivot with one key often do. No minima are needed then.
    ascends: bool,
}

impl<T: Ord + Clone> RangeMin<T> {
    pub fn new(values: Vec<T>) -> Self {
        let (ascends, mut heights) = (values.is_sorted(), vec![values]);
        while !ascends
            && let Some(below) = heights.last()
            && below.len() >= BLOCK
        {
            let blocks = below.as_chunks::<BLOCK>().0.iter();
            heights.push(blocks.map(|block| block.iter().fold(&block[0], Ord::min).clone()).collect());
        }
        Self { heights, ascends }
    }

    #[inline]
    pub fn value(&self, index: usize) -> &T {
        &self.heights[0][index]
    }

    /// Returns the index of a least value in `range`, which must not be empty.
    #[inline]
    pub fn least(&self, range: Range<usize>) -> usize {
        if self.ascends || range.len() == 1 { range.start } else { self.search(range) }
    }

    fn search(&self, Range { mut start, mut end }: Range<usize>) -> usize {
        // Going up, scan the entries that stick out of the whole blocks at each height.
        let (mut least, mut height, mut index) = (self.value(start), 0, start);
        for (number, values) in self.heights.iter().enumerate() {
            let (first, last) = (start.div_ceil(BLOCK), end / BLOCK);
            let (left, right) = if first < last { (first * BLOCK, last * BLOCK) } else { (end, end) };
            for at in (start..left).chain(right..end) {
                if values[at] < *least {
                    (least, height, index) = (&values[at], number, at);
                }
            }
            if first >= last {
                break;
            }
            (start, end) = (first, last);
        }

        // Going down, follow the minimum to the value that it came from.
        let descend = |index: usize, values: &Vec<T>| {
            index * BLOCK + values[index * BLOCK..].iter().take_while(|value| *value != least).count()
        };
        self.heights[..height].iter().rev().fold(index, descend)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_range_finds_its_minimum() {
        let mut random = fastrand::Rng::with_seed(4);
        for len in [1, 7, 8, 9, 64, 65, 200] {
            let values: Vec<u8> = (0..len).map(|_| random.u8(..)).collect();
            let minima = RangeMin::new(values.clone());
            for (start, end) in (0..len).flat_map(|start| (start + 1..=len).map(move |end| (start, end))) {
                let index = minima.least(start..end);
                assert!((start..end).contains(&index) && Some(&values[index]) == values[start..end].iter().min());
            }
        }
    }
}
