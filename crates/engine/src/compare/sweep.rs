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
//! Where subtraction is exact, [prefix sums](PrefixSums) take the place of the segment tree, and are several times as
//! fast. An interval is then the difference of two prefixes.
//!
//! **Invariant.** No row is ever taken out of a sum, so the sweep works in any semiring.
//!
//! **Cost.** Each side is sorted once. Each row and each probe then takes a logarithm.

use super::Dimension;
use super::dyadic::Ranks;
use super::prefix_sums::PrefixSums;
use crate::columns::group::{sorted, sorted_rows};
use crate::columns::index::Index;
use crate::columns::runs::run;
use crate::semiring::{Algebra, IntegerSum};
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

        // Sort the rows by key and time.
        let (row_times, probe_times) = times(swept.as_ref(), &pivot.tuples, &outer, exec)?;
        pivot.tuples.columns.push(row_times);
        let tree_vars = tree.as_ref().map_or(Vec::new(), |dimension| dimension.vars(true));
        let Table { tuples: rows, mut weights, .. } = in_order(pivot, &[&key[..], &[TIME]].concat(), &tree_vars, exec)?;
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

        // One more column counts the rows, which tells which probes match any.
        weights.0.push(WeightColumn::ones(&IntegerSum::<i64>::NEW));
        let mut weights = weights.sum_sweep(&Self { ready, tree: tree.as_ref().map(tree_ranks).transpose()? }, exec)?;
        let support = weights.0.split_off(weights.0.len() - 1);
        let support = support[0].values::<IntegerSum<i64>>()?;
        let live = SelectionMask::tabulate(probes.len, exec, |probe| *support.get(probe) > 0)?;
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
        let zero = |sum: &mut A::Value| *sum = algebra.zero();
        let (Some(minus_one), Some((size, rows, probes))) = (algebra.minus_one(), &self.tree) else {
            return self.sweep(
                exec.filled(self.tree.as_ref().map_or(1, |(size, ..)| 2 * size), algebra.zero())?,
                |tree, row| self.nodes(row, true, |node| tree[node] = algebra.add(&tree[node], weights.get(row))),
                |tree, row| self.nodes(row, true, |node| zero(&mut tree[node])),
                |tree, probe| {
                    let mut sum = algebra.zero();
                    self.nodes(probe, false, |node| sum = algebra.add(&sum, &tree[node]));
                    sum
                },
                exec,
            );
        };

        let negated = |value: &A::Value| algebra.multiply(&minus_one, value);
        let add = |sums: &mut PrefixSums<A>, rank: u32, weight: &A::Value| {
            sums.update(rank as usize, |sum| *sum = algebra.add(sum, weight));
        };
        self.sweep(
            PrefixSums::new(algebra, *size, exec)?,
            |sums, row| match rows {
                Ranks::Points(points) => add(sums, points[row], weights.get(row)),
                Ranks::Intervals(intervals) => {
                    add(sums, intervals[row].0, weights.get(row));
                    add(sums, intervals[row].1, &negated(weights.get(row)));
                }
            },
            |sums, row| match rows {
                Ranks::Points(points) => sums.update(points[row] as usize, zero),
                Ranks::Intervals(intervals) => {
                    sums.update(intervals[row].0 as usize, zero);
                    sums.update(intervals[row].1 as usize, zero);
                }
            },
            |sums, probe| match probes {
                Ranks::Points(points) => sums.before(points[probe] as usize + 1),
                Ranks::Intervals(intervals) => {
                    let (start, end) = intervals[probe];
                    algebra.add(&sums.before(end as usize), &negated(&sums.before(start as usize)))
                }
            },
            exec,
        )
    }

    /// Runs the sweep on an empty `tree`. `add` adds a row to it, `clear` zeroes all that adding a row changed, and
    /// `sum` answers a probe.
    #[inline]
    fn sweep<T, V>(
        &self,
        mut tree: T,
        add: impl Fn(&mut T, usize),
        clear: impl Fn(&mut T, usize),
        sum: impl Fn(&T, usize) -> V,
        exec: &ExecContext,
    ) -> Result<Buffer<V>> {
        let lease = exec.reserve(self.ready.len() * size_of::<V>())?;
        let (mut sums, mut added) = (Vec::with_capacity(self.ready.len()), 0..0);
        for (probe, &(start, end)) in self.ready.iter().enumerate() {
            // At a new key, clear only what the last key touched.
            if start != added.start {
                added.for_each(|row| clear(&mut tree, row as usize));
                added = start..start;
            }
            for row in added.end as usize..end as usize {
                if row.is_multiple_of(MORSEL) {
                    exec.work(0)?;
                }
                add(&mut tree, row);
            }
            added.end = end;
            sums.push(sum(&tree, probe));
        }
        drop(lease);
        exec.adopt(sums)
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

/// Returns the live rows of `table` with the variables `order` and `others`, sorted by `order`. Equal rows are merged
/// only if there must be many, since the sweep adds them up anyway.
fn in_order(mut table: Table, order: &[Var], others: &[Var], exec: &ExecContext) -> Result<Table> {
    let vars = [order, others].concat();
    table.tuples = table.tuples.select(&vars)?;
    if table.tuples.combinations() <= table.tuples.len / 2 {
        return table.project_live(&vars, exec);
    }
    let table = table.without_dead(exec)?;
    if table.tuples.select(order)?.combinations() == 1 {
        Ok(table)
    } else if table.weights.is_uniform() {
        Ok(Table { tuples: sorted(table.tuples, order.len(), exec)?, ..table })
    } else {
        table.gather(&sorted_rows(table.tuples.select(order)?, exec)?, exec)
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
