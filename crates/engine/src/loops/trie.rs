//! A table as a trie: a tree of sorted lists, with one depth for each variable.
//!
//! The worst-case optimal join binds a variable by intersecting such lists. The rows `(1, 4)`, `(1, 7)` and `(3, 4)`
//! give the list `[1, 3]` at depth 0. At depth 1, the children of 1 are `[4, 7]`, and those of 3 are `[4]`.

use std::ops::Range;

use crate::columns::group::{distinct, inverse};
use crate::columns::runs::run;
use crate::{Buffer, Column, ExecContext, Result, Tuples, Var};

/// A trie whose nodes are numbered separately at each depth.
pub struct Trie {
    /// For each depth, the code of each node. Siblings are adjacent, and their codes ascend.
    pub levels: Vec<Column>,
    /// For each depth but the last, the first child of each node.
    children: Vec<Buffer<u32>>,
    /// For each code of the first variable, its node at depth 0, or [`NONE`](crate::NONE).
    pub roots: Buffer<u32>,
    /// Whether the join returns the node at the last depth, which is the number of a distinct row.
    pub returns_rows: bool,
}

impl Trie {
    /// Builds the trie of `tuples`, with one depth for each of its variables that is in `order`. There must be at least
    /// one. Its other variables are projected away.
    pub fn new(tuples: &Tuples, order: &[Var], exec: &ExecContext) -> Result<Self> {
        let vars: Vec<Var> = order.iter().copied().filter(|&var| tuples.has(var)).collect();
        let mut nodes = distinct(tuples.select(&vars)?, exec)?;
        let (mut levels, mut children) = (Vec::new(), Vec::new());
        while let Some(deepest) = nodes.columns.pop() {
            levels.push(deepest);
            if !nodes.columns.is_empty() {
                let starts = nodes.run_starts(exec)?;
                nodes = nodes.gather(&starts[..starts.len() - 1], exec)?;
                children.push(starts);
            }
        }
        levels.reverse();
        children.reverse();
        let roots = inverse(&levels[0].codes, levels[0].domain, exec)?;
        Ok(Self { levels, children, roots, returns_rows: false })
    }

    /// Returns the nodes at `depth` that are children of `parent`. At depth 0, `parent` is ignored.
    #[inline]
    pub fn siblings(&self, depth: usize, parent: u32) -> Range<usize> {
        match depth {
            0 => 0..self.levels[0].codes.len(),
            _ => run(&self.children[depth - 1], parent as usize),
        }
    }
}

/// Moves `range.start` to the first item of `codes[range]` that is not below `code`, and returns whether that item
/// equals `code`. The items must ascend.
///
/// It uses a galloping search, so intersecting two lists costs the length of the shorter times a logarithm.
#[inline(always)]
pub fn seek(codes: &[u32], range: &mut Range<usize>, code: u32) -> bool {
    let len = (range.end - range.start) as u32;
    // Most seeks end within eight items. Counting in a window of fixed size needs no branch, even if the
    // window reaches past the range.
    let mut skipped = match codes[range.start..].first_chunk::<8>() {
        Some(window) => (0..8).map(|i| u32::from((window[i] < code) & ((i as u32) < len))).sum::<u32>() as usize,
        None => codes[range.clone()].partition_point(|&other| other < code),
    };
    if skipped == 8 {
        let (rest, mut reach) = (&codes[range.clone()], 16);
        while reach < rest.len() && rest[reach] < code {
            reach *= 2;
        }
        skipped = reach / 2 + rest[reach / 2..reach.min(rest.len())].partition_point(|&other| other < code);
    }
    range.start += skipped;
    (range.start < range.end) & (codes.get(range.start) == Some(&code))
}
