//! A comparison as an equality, on the nodes of a binary tree over the ranks.
//!
//! **Idea.** An interval is the disjoint union of a few subtrees, and a point lies in it exactly when one of its
//! ancestors is the root of one of them. So give each side a row for each of its nodes, and join on the node.
//!
//! ```text
//!               1                  the interval [1, 4) has the nodes 5 and 3
//!         2           3            the point 2 has 6, 3 and 1
//!      4     5     6     7         they meet in 3
//!      0     1     2     3
//! ```
//!
//! **Invariant.** A pair that passes has one node in common, and any other has none.
//!
//! **Cost.** A logarithm times the rows of each side.

use super::{Dimension, Guard};
use crate::linear::chain::Layer;
use crate::{Buffer, Column, ExecContext, Result, Table, Tuples, Var};

/// The variables from this one on stand for nodes.
pub const FIRST: Var = Var::MAX / 4;

/// That of the dimension `number` of the leaf `var`.
pub fn variable(var: Var, number: usize) -> Var {
    FIRST + (var << 10) + number
}

/// Where each row of one side lies among the ranks.
pub enum Places {
    Points(Buffer<u32>),
    Intervals(Buffer<(u32, u32)>),
}

impl Places {
    /// `tuples` are of the side that is summed out if `inner`, and else of the other.
    pub fn new(dimension: &Dimension, tuples: &Tuples, inner: bool, exec: &ExecContext) -> Result<Self> {
        match inner == dimension.point_is_inner {
            true => dimension.point.of(tuples, exec).map(Self::Points),
            false => dimension.intervals(tuples, exec).map(Self::Intervals),
        }
    }

    /// Visits the nodes of `row`, in a tree with `size` leaves. All are below twice that.
    #[inline]
    pub fn nodes(&self, row: usize, size: usize, mut visit: impl FnMut(usize)) {
        match self {
            Self::Points(points) => {
                std::iter::successors(Some(size + points[row] as usize), |&node| (node > 1).then_some(node / 2))
                    .for_each(visit)
            }
            Self::Intervals(intervals) => {
                let (mut start, mut end) = (size + intervals[row].0 as usize, size + intervals[row].1 as usize);
                while start < end {
                    if start % 2 == 1 {
                        visit(start);
                    }
                    if end % 2 == 1 {
                        visit(end - 1);
                    }
                    (start, end) = (start.div_ceil(2), end / 2);
                }
            }
        }
    }
}

/// Gives every table of a leaf, and its guard, the variable `node` in place of `dimension`.
pub fn equate(
    dimension: &Dimension,
    node: Var,
    pivot: &mut Table,
    layers: &mut [Layer],
    guard: &mut Guard,
    exec: &ExecContext,
) -> Result<()> {
    let size = dimension.point.size;
    // Each row with each of its nodes that the other side has too: at the same row if it can, or else anywhere.
    let spread = |tuples: &Tuples, inner: bool, wanted: &[bool]| -> Result<_> {
        let own = Places::new(dimension, tuples, inner, exec)?;
        let other = tuples
            .has_all(&dimension.vars(!inner))
            .then(|| Places::new(dimension, tuples, !inner, exec))
            .transpose()?;
        let (mut rows, mut nodes, mut theirs) = (Vec::new(), Vec::new(), Vec::new());
        for row in 0..tuples.len {
            if row.is_multiple_of(exec.batch_size) {
                exec.work(exec.batch_size.min(tuples.len))?;
                // Fails early, rather than after the rows are all in memory.
                exec.reserve(2 * size_of::<u32>() * rows.len())?;
            }
            theirs.clear();
            other.iter().for_each(|other| other.nodes(row, size, |node| theirs.push(node)));
            own.nodes(row, size, |node| {
                if wanted[node] && (other.is_none() || theirs.contains(&node)) {
                    rows.push(row as u32);
                    nodes.push(node as u32);
                }
            });
        }
        Ok((rows, Column::new(node, 2 * size, exec.adopt(nodes)?)))
    };
    let (asked, mut wanted) = (Places::new(dimension, &guard.tuples, false, exec)?, exec.filled(2 * size, false)?);
    (0..guard.tuples.len).for_each(|row| asked.nodes(row, size, |node| wanted[node] = true));

    for table in layers.iter_mut().map(|layer| &mut layer.table).chain([&mut *pivot]) {
        let (rows, nodes) = spread(&table.tuples, true, &wanted)?;
        *table = table.gather(&rows, exec)?;
        table.tuples.columns.push(nodes);
    }
    wanted.fill(false);
    pivot.tuples.column(node)?.codes.iter().for_each(|&node| wanted[node as usize] = true);
    let (rows, nodes) = spread(&guard.tuples, false, &wanted)?;
    guard.tuples = guard.tuples.gather(&rows, exec)?;
    guard.tuples.columns.push(nodes);
    guard.key.push(node);
    Ok(())
}
