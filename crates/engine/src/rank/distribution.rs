//! Two ways to draw an index of an array, with a probability in proportion to its weight.
//!
//! **Idea.** Both invert the cumulative distribution. They lay the weights end to end, and return the index that lies at
//! a given fraction of the total. A [`GuideTable`] does that for ranges that are known in advance, and a [`SumTree`] for
//! any range.
//!
//! **Invariant.** No weight outside a range enters its sums, so an excluded 1e100 cannot swallow a 1.5. A rounding error
//! only moves the border between two indexes a little. In an alias table it could rearrange all the entries, and a seed
//! would then not repeat its sample.
//!
//! **Cost.** Both are built in linear time. A draw takes two steps on average from a guide table, and a logarithm from a
//! sum tree.

use std::ops::Range;

use smallvec::SmallVec;

/// Chen and Asau's guide table, for each of some consecutive runs of an array.
pub struct GuideTable {
    /// For each index, the fraction of its run's weight that lies at or before it.
    cumulative: Vec<f64>,
    /// For the `j`-th of the `n` entries of a run, the index that lies at the fraction `j / n`.
    guides: Vec<u32>,
}

impl GuideTable {
    /// `starts` holds the first index of each run, and then the number of `weights`. Every weight must be positive.
    pub fn new(weights: &[f64], starts: &[u32]) -> Self {
        let (mut cumulative, mut guides) = (vec![0.0; weights.len()], vec![0; weights.len()]);
        for ends in starts.windows(2) {
            let run = ends[0] as usize..ends[1] as usize;
            let (total, mut sum) = (weights[run.clone()].iter().sum::<f64>(), 0.0);
            for index in run.clone() {
                sum += weights[index];
                cumulative[index] = sum / total;
            }

            let mut index = run.start;
            for entry in 0..run.len() {
                while index + 1 < run.end && cumulative[index] <= entry as f64 / run.len() as f64 {
                    index += 1;
                }
                guides[run.start + entry] = index as u32;
            }
        }
        Self { cumulative, guides }
    }

    /// Returns the index that lies at `fraction` of the weight of `run`, which must be a whole run.
    #[inline(always)]
    pub fn find(&self, run: Range<usize>, fraction: f64) -> usize {
        let entry = (run.start + (fraction * f64::from(run.len() as u32)) as u32 as usize).min(run.end - 1);
        let mut index = self.guides[entry] as usize;
        // The number of steps is unpredictable, so the first few are counted without a branch.
        if let Some(window) = self.cumulative[index..run.end - 1].first_chunk::<4>() {
            index += window.iter().map(|&sum| usize::from(sum <= fraction)).sum::<usize>();
        }
        while index + 1 < run.end && self.cumulative[index] <= fraction {
            index += 1;
        }
        index
    }
}

/// A segment tree of sums. The weights are the second half of its nodes, and node `i` is the sum of `2i` and `2i + 1`.
pub struct SumTree(Vec<f64>);

impl SumTree {
    pub fn new(weights: &[f64]) -> Self {
        let mut nodes = vec![0.0; 2 * weights.len()];
        nodes[weights.len()..].copy_from_slice(weights);
        for node in (1..weights.len()).rev() {
            nodes[node] = nodes[2 * node] + nodes[2 * node + 1];
        }
        Self(nodes)
    }

    /// Returns the nodes that make up `range` and have some weight, from left to right.
    fn cover(&self, range: Range<usize>) -> SmallVec<[usize; 32]> {
        let first_leaf = self.0.len() / 2;
        let (mut start, mut end) = (first_leaf + range.start, first_leaf + range.end);
        let (mut nodes, mut from_right) = (SmallVec::new(), SmallVec::<[usize; 32]>::new());
        while start < end {
            if start % 2 == 1 {
                nodes.push(start);
            }
            if end % 2 == 1 {
                from_right.push(end - 1);
            }
            (start, end) = (start.div_ceil(2), end / 2);
        }
        nodes.extend(from_right.into_iter().rev());
        nodes.retain(|node: &mut usize| self.0[*node] > 0.0);
        nodes
    }

    pub fn sum(&self, range: Range<usize>) -> f64 {
        self.cover(range).iter().map(|&node| self.0[node]).sum()
    }

    /// Returns the index that lies at `fraction` of the weight of `range`, which must have some. However the sums are
    /// rounded, that is never an index whose weight is zero.
    pub fn find(&self, range: Range<usize>, fraction: f64) -> usize {
        let (nodes, first_leaf) = (self.cover(range), self.0.len() / 2);
        let mut rest = fraction * nodes.iter().map(|&node| self.0[node]).sum::<f64>();
        let mut passed = 0;
        while passed + 1 < nodes.len() && rest >= self.0[nodes[passed]] {
            rest -= self.0[nodes[passed]];
            passed += 1;
        }

        let mut node = nodes[passed];
        while node < first_leaf {
            node *= 2;
            if rest >= self.0[node] && self.0[node + 1] > 0.0 {
                rest -= self.0[node];
                node += 1;
            }
        }
        node - first_leaf
    }
}
