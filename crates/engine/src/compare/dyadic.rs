//! Turns a comparison into an equality, by dyadic decomposition.
//!
//! **Idea.** Put a binary tree over the ranks, as in a segment tree. An interval is the disjoint union of a few
//! subtrees, and a point lies in the interval exactly when one of its ancestors is the root of one of those subtrees.
//! So give each row of both sides one copy for each of its nodes, and join on the node.
//!
//! ```text
//!               1                  the interval [1, 4) has the nodes 5 and 3
//!         2           3            the point 2 has 6, 3 and 1
//!      4     5     6     7         they meet in 3
//!      0     1     2     3
//! ```
//!
//! **Invariant.** A pair of rows that passes the comparison has exactly one node in common. Any other pair has none.
//!
//! **Cost.** The rows of each side grow by a logarithmic factor.

use super::{Dimension, OuterTuples};
use crate::linear::chain::Layer;
use crate::{Buffer, Column, ExecContext, Result, Table, Tuples, Var};

/// Variables from this number up hold tree nodes, and are never output.
pub const FIRST_NODE_VAR: Var = Var::MAX / 4;

/// Returns the variable for the nodes of dimension `number` of the leaf `var`.
pub fn node_var(var: Var, number: usize) -> Var {
    FIRST_NODE_VAR + (var << 10) + number
}

/// The ranks of the rows on one side of a dimension.
pub enum Ranks {
    Points(Buffer<u32>),
    /// Each row has a half-open range of ranks.
    Intervals(Buffer<(u32, u32)>),
}

impl Ranks {
    /// Computes the ranks of `tuples`, which are on the inner side of `dimension` if `inner` is set, and otherwise on
    /// the outer side.
    pub fn new(dimension: &Dimension, tuples: &Tuples, inner: bool, exec: &ExecContext) -> Result<Self> {
        match inner == dimension.point_is_inner {
            true => dimension.point.of(tuples, exec).map(Self::Points),
            false => dimension.intervals(tuples, exec).map(Self::Intervals),
        }
    }

    /// Visits the nodes of `row`, in a tree over `size` ranks. Every node's number is below `2 * size`.
    #[inline]
    pub fn nodes(&self, row: usize, size: usize, mut visit: impl FnMut(usize)) {
        match self {
            Self::Points(points) => {
                let mut node = size + points[row] as usize;
                while node > 0 {
                    visit(node);
                    node /= 2;
                }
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

/// Replaces `dimension` by an equality: adds the variable `node` to every table of a leaf, and to its `outer` tuples.
pub fn equate(
    dimension: &Dimension,
    node: Var,
    pivot: &mut Table,
    layers: &mut [Layer],
    outer: &mut OuterTuples,
    exec: &ExecContext,
) -> Result<()> {
    let size = dimension.point.size;

    // The inner rows need only the nodes that some outer row has.
    let outer_ranks = Ranks::new(dimension, &outer.tuples, false, exec)?;
    let mut is_needed = exec.filled(2 * size, false)?;
    for row in 0..outer.tuples.len {
        outer_ranks.nodes(row, size, |node| is_needed[node] = true);
    }
    for table in layers.iter_mut().map(|layer| &mut layer.table).chain([&mut *pivot]) {
        let (rows, nodes) = copies(dimension, &table.tuples, true, &is_needed, exec)?;
        *table = table.gather(&rows, exec)?;
        table.tuples.columns.push(Column::new(node, 2 * size, nodes));
    }

    // The outer rows need only the nodes that the pivot has.
    is_needed.fill(false);
    pivot.tuples.column(node)?.codes.iter().for_each(|&node| is_needed[node as usize] = true);
    let (rows, nodes) = copies(dimension, &outer.tuples, false, &is_needed, exec)?;
    outer.tuples = outer.tuples.gather(&rows, exec)?;
    outer.tuples.columns.push(Column::new(node, 2 * size, nodes));
    outer.key.push(node);
    Ok(())
}

/// Pairs each row of `tuples` with each of its nodes that `is_needed`. Returns the row and the node of each pair.
///
/// `inner` says which side the tuples are on. If they have the variables of both sides, a row keeps only the node that
/// its two sides share.
fn copies(
    dimension: &Dimension,
    tuples: &Tuples,
    inner: bool,
    is_needed: &[bool],
    exec: &ExecContext,
) -> Result<(Vec<u32>, Buffer<u32>)> {
    let size = dimension.point.size;
    let own = Ranks::new(dimension, tuples, inner, exec)?;
    let has_both_sides = tuples.has_all(&dimension.vars(!inner));
    let other = if has_both_sides { Some(Ranks::new(dimension, tuples, !inner, exec)?) } else { None };

    let (mut rows, mut nodes, mut other_nodes) = (Vec::new(), Vec::new(), Vec::new());
    for row in 0..tuples.len {
        if row.is_multiple_of(exec.batch_size) {
            exec.work(exec.batch_size.min(tuples.len))?;
            // This makes the query fail early, rather than after all the rows are in memory.
            exec.reserve(2 * size_of::<u32>() * rows.len())?;
        }
        other_nodes.clear();
        if let Some(other) = &other {
            other.nodes(row, size, |node| other_nodes.push(node));
        }
        own.nodes(row, size, |node| {
            if is_needed[node] && (other.is_none() || other_nodes.contains(&node)) {
                rows.push(row as u32);
                nodes.push(node as u32);
            }
        });
    }
    Ok((rows, exec.adopt(nodes)?))
}
