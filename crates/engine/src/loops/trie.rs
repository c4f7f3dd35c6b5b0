//! A table as a tree of sorted lists, one level for each variable.

use std::ops::Range;

use crate::columns::group::{distinct, inverse};
use crate::columns::runs::run;
use crate::{Buffer, Column, ExecContext, Result, Tuples, Var};

pub struct Trie {
    /// The code of each node, by depth. Siblings are adjacent and ascending.
    pub levels: Vec<Column>,
    /// Each node's first child, for all depths but the last.
    children: Vec<Buffer<u32>>,
    /// The top node of each code.
    pub roots: Buffer<u32>,
}

impl Trie {
    /// `order` holds at least one of the variables of `tuples`; the others are projected away.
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
        Ok(Self { levels, children, roots })
    }

    /// The nodes at `depth` under `parent`, which depth 0 ignores.
    #[inline]
    pub fn siblings(&self, depth: usize, parent: u32) -> Range<usize> {
        match depth {
            0 => 0..self.levels[0].codes.len(),
            _ => run(&self.children[depth - 1], parent as usize),
        }
    }
}

/// Moves `range.start` to the first of the ascending `codes[range]` not below `code`, and says whether
/// it equals `code`. Gallops, so a sweep costs the shorter list times a logarithm.
#[inline(always)]
pub fn seek(codes: &[u32], range: &mut Range<usize>, code: u32) -> bool {
    let len = (range.end - range.start) as u32;
    // Counting a fixed window needs no branch, even where it reaches past the range, and most seeks end inside it.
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
