//! Sums out a leaf that has comparisons and no negation, by a sweep line.
//!
//! **Idea.** Each outer tuple is a *probe*, which asks for the sum of the inner rows that pass its comparisons. Sort
//! the rows and the probes together by one comparison, so that a probe is reached when exactly the rows that pass it
//! have been added. A second dimension goes into a segment tree: a row is added at each of its [nodes](super::dyadic),
//! and a probe adds up its own nodes.
//!
//! ```text
//! Σ w where x < a      rows (x, w)   (1, 5)  (3, 2)      (6, 4)
//!                      probes a                      4           9       give 7 and 11
//! ```
//!
//! **Invariant.** Nothing is ever taken out of a sum, so the sweep works in any semiring.
//!
//! **Cost.** Each side is sorted once. Each row and each probe then takes a logarithm.

use super::Dimension;
use super::dyadic::Ranks;
use crate::columns::group::sorted_rows;
use crate::columns::index::Index;
use crate::columns::runs::run;
use crate::semiring::{Algebra, Boolean};
use crate::terms::weight_column::Values;
use crate::{Buffer, Column, ExecContext, MORSEL, Result, SelectionMask, Table, Tuples, Var, WeightColumn};

/// A temporary variable that says when the sweep reaches a row or a probe.
const TIME: Var = Var::MAX - 3;
/// A temporary variable that holds the number of a probe's key.
const KEY: Var = Var::MAX - 4;

/// The rows and the probes in sorted order, which all the weight columns share.
pub struct Sweep {
    /// For each probe, the range of rows that have its key and come before it.
    ready: Buffer<(u32, u32)>,
    /// If a dimension needs a tree: the number of its ranks, the ranks of the rows and the ranks of the probes.
    tree: Option<(usize, Ranks, Ranks)>,
}

impl Sweep {
    /// Returns whether a sweep can handle `dimensions`. Only a dimension with a single bound can be swept, and the tree
    /// takes one more of any kind.
    pub fn can_handle(dimensions: &[Dimension]) -> bool {
        dimensions.len() == 1 || dimensions.len() == 2 && dimensions.iter().any(|dimension| dimension.bounds.len() == 1)
    }

    /// Returns each of the `outer` tuples that some row of `pivot` matches under `dimensions`, with the sum of those
    /// rows.
    pub fn sum_out(
        mut pivot: Table,
        vars: &[Var],
        mut dimensions: Vec<Dimension>,
        outer: Tuples,
        exec: &ExecContext,
    ) -> Result<Table> {
        let swept = dimensions.iter().position(|dimension| dimension.bounds.len() == 1).map(|i| dimensions.remove(i));
        let (key, tree) = (pivot.tuples.vars_except(vars), dimensions.pop());

        // Group and sort the rows by key and time.
        let (row_times, probe_times) = times(swept.as_ref(), &pivot.tuples, &outer, exec)?;
        pivot.tuples.columns.push(row_times);
        let tree_vars = tree.as_ref().map_or(Vec::new(), |dimension| dimension.vars(true));
        let Table { tuples: rows, mut weights, .. } =
            pivot.project_live(&[&key[..], &[TIME], &tree_vars].concat(), exec)?;
        let starts = rows.select(&key)?.run_starts(exec)?;
        let keys = rows.select(&key)?.gather(&starts[..starts.len() - 1], exec)?;

        // Sort the probes the same way, and find the rows that come before each.
        let found = Index::new(&keys, exec)?.find(&outer, exec)?;
        let (is_found, mut probes) = (SelectionMask::found(&found, exec)?, outer);
        probes.columns.extend([Column::new(KEY, keys.len, found), probe_times]);
        let probes = probes.filter(&is_found, exec)?;
        let probes = probes.gather(&sorted_rows(probes.select(&[KEY, TIME])?, exec)?, exec)?;
        let row_times = &rows.column(TIME)?.codes[..];
        let ready = exec.zip(&probes.column(KEY)?.codes, &probes.column(TIME)?.codes, |&key, &time| {
            let own = run(&starts, key as usize);
            (own.start as u32, (own.start + row_times[own].partition_point(|&other| other < time)) as u32)
        })?;
        let tree_ranks = |dimension: &Dimension| -> Result<_> {
            let (rows, probes) =
                (Ranks::new(dimension, &rows, true, exec)?, Ranks::new(dimension, &probes, false, exec)?);
            Ok((dimension.point.size, rows, probes))
        };

        // One more column, in the Boolean semiring, tells which probes match any row.
        weights.0.push(WeightColumn::ones(&Boolean));
        let mut weights = weights.sum_sweep(&Self { ready, tree: tree.as_ref().map(tree_ranks).transpose()? }, exec)?;
        let support = weights.0.split_off(weights.0.len() - 1);
        let support = support[0].values::<Boolean>()?;
        let live = SelectionMask::tabulate(probes.len, exec, |probe| *support.get(probe))?;
        Table { tuples: probes.select(&probes.vars_except(&[KEY, TIME]))?, live, weights, distinct: true }
            .without_dead(exec)
    }

    /// Returns the sum for each probe, given the `weights` of the rows.
    pub fn sums<A: Algebra>(
        &self,
        algebra: &A,
        weights: &Values<A::Value>,
        exec: &ExecContext,
    ) -> Result<Buffer<A::Value>> {
        let mut tree = exec.filled(self.tree.as_ref().map_or(1, |(size, ..)| 2 * size), algebra.zero())?;
        let (mut sums, mut added) = (exec.filled(self.ready.len(), algebra.zero())?, 0..0);
        for (probe, (sum, &(start, end))) in sums.iter_mut().zip(self.ready.iter()).enumerate() {
            // At a new key, clear only the nodes that the last key touched.
            if start != added.start {
                added.for_each(|row| self.nodes(row as usize, true, |node| tree[node] = algebra.zero()));
                added = start..start;
            }
            for row in added.end as usize..end as usize {
                if row.is_multiple_of(MORSEL) {
                    exec.work(0)?;
                }
                self.nodes(row, true, |node| tree[node] = algebra.add(&tree[node], weights.get(row)));
            }
            added.end = end;
            self.nodes(probe, false, |node| *sum = algebra.add(sum, &tree[node]));
        }
        Ok(sums)
    }

    /// Visits the nodes of a row, or of a probe. Without a tree there is a single node.
    #[inline]
    fn nodes(&self, number: usize, is_row: bool, mut visit: impl FnMut(usize)) {
        match &self.tree {
            Some((size, rows, probes)) => if is_row { rows } else { probes }.nodes(number, *size, visit),
            None => visit(0),
        }
    }
}

/// Returns a time for each row and each probe, such that a row passes `swept` exactly for the probes with a later time.
/// If no dimension is swept, all the rows come first.
fn times(swept: Option<&Dimension>, rows: &Tuples, probes: &Tuples, exec: &ExecContext) -> Result<(Column, Column)> {
    let Some(swept) = swept else {
        return Ok((
            Column::new(TIME, 1, exec.filled(rows.len, 0)?),
            Column::new(TIME, 2, exec.filled(probes.len, 1)?),
        ));
    };
    let (size, ascends) = (swept.point.size as u32, swept.bounds[0].low == swept.point);
    let rows = exec.map(&swept.point.of(rows, exec)?, move |&rank| if ascends { rank } else { size - 1 - rank })?;
    let probes =
        exec.map(&swept.intervals(probes, exec)?, move |&(start, end)| if ascends { end } else { size - start })?;
    Ok((Column::new(TIME, size as usize, rows), Column::new(TIME, size as usize + 1, probes)))
}
