//! Summing out a leaf with comparisons and no negation.
//!
//! **Idea.** Take the rows and the queries together in the order of one comparison, so that a query comes when just
//! the rows that pass it have been added. For the other dimension, a row is added at each of its [nodes](super::nodes),
//! and a query adds up its own.
//!
//! ```text
//! Σ w where x < a      rows (x, w)   (1, 5)  (3, 2)      (6, 4)
//!                      queries a                     4           9       give 7 and 11
//! ```
//!
//! **Invariant.** Nothing is ever taken out of a sum, so any semiring will do.
//!
//! **Cost.** A sort of each side, and a logarithm for each row and query.

use super::Dimension;
use super::nodes::Places;
use crate::columns::group::sorted_rows;
use crate::columns::index::Index;
use crate::columns::runs::run;
use crate::semiring::{Algebra, Boolean};
use crate::terms::weights::Values;
use crate::{Buffer, Column, ExecContext, MORSEL, Result, SelectionMask, Table, Tuples, Var, WeightColumn};

/// Stand-ins for when a row or a query comes, and for its key.
const TIME: Var = Var::MAX - 3;
const KEY: Var = Var::MAX - 4;

pub struct Sweep {
    /// By query: the first row of its key, and the first that does not come before it.
    ready: Buffer<(u32, u32)>,
    /// The leaves of the tree, and the places of the rows and of the queries.
    tree: Option<(usize, Places, Places)>,
}

impl Sweep {
    pub fn takes(dimensions: &[Dimension]) -> bool {
        dimensions.len() == 1 || dimensions.len() == 2 && dimensions.iter().any(|dimension| dimension.bounds.len() == 1)
    }

    /// For each tuple of `guard` that has any, the sum of the rows of `pivot` that match it and pass `dimensions`.
    pub fn sum_out(
        mut pivot: Table,
        vars: &[Var],
        mut dimensions: Vec<Dimension>,
        guard: Tuples,
        exec: &ExecContext,
    ) -> Result<Table> {
        let swept = dimensions.iter().position(|dimension| dimension.bounds.len() == 1).map(|i| dimensions.remove(i));
        let (key, tree) = (pivot.tuples.vars_except(vars), dimensions.pop());
        let (row_times, query_times) = times(swept.as_ref(), &pivot.tuples, &guard, exec)?;
        pivot.tuples.columns.push(row_times);
        let placed = tree.as_ref().map_or(Vec::new(), |dimension| dimension.vars(true));
        let Table { tuples: rows, mut weights, .. } =
            pivot.project_live(&[&key[..], &[TIME], &placed].concat(), exec)?;
        let starts = rows.select(&key)?.run_starts(exec)?;
        let keys = rows.select(&key)?.gather(&starts[..starts.len() - 1], exec)?;

        let found = Index::new(&keys, exec)?.find(&guard, exec)?;
        let (is_found, mut queries) = (SelectionMask::found(&found, exec)?, guard);
        queries.columns.extend([Column::new(KEY, keys.len, found), query_times]);
        let queries = queries.filter(&is_found, exec)?;
        let queries = queries.gather(&sorted_rows(queries.select(&[KEY, TIME])?, exec)?, exec)?;
        let row_times = &rows.column(TIME)?.codes[..];
        let ready = exec.zip(&queries.column(KEY)?.codes, &queries.column(TIME)?.codes, |&key, &time| {
            let own = run(&starts, key as usize);
            (own.start as u32, (own.start + row_times[own].partition_point(|&other| other < time)) as u32)
        })?;
        let places = |dimension: &Dimension| -> Result<_> {
            let (rows, queries) =
                (Places::new(dimension, &rows, true, exec)?, Places::new(dimension, &queries, false, exec)?);
            Ok((dimension.point.size, rows, queries))
        };

        weights.0.push(WeightColumn::ones(&Boolean));
        let mut weights = weights.sum_sweep(&Self { ready, tree: tree.as_ref().map(places).transpose()? }, exec)?;
        let support = weights.0.split_off(weights.0.len() - 1);
        let support = support[0].values::<Boolean>()?;
        let live = SelectionMask::tabulate(queries.len, exec, |query| *support.get(query))?;
        Table { tuples: queries.select(&queries.vars_except(&[KEY, TIME]))?, live, weights, distinct: true }
            .without_dead(exec)
    }

    /// The sum for each query, given the `weights` of the rows.
    pub fn sums<A: Algebra>(
        &self,
        algebra: &A,
        weights: &Values<A::Value>,
        exec: &ExecContext,
    ) -> Result<Buffer<A::Value>> {
        let mut tree = exec.filled(self.tree.as_ref().map_or(1, |(size, ..)| 2 * size), algebra.zero())?;
        let (mut sums, mut added) = (exec.filled(self.ready.len(), algebra.zero())?, 0..0);
        for (query, (sum, &(start, end))) in sums.iter_mut().zip(self.ready.iter()).enumerate() {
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
            self.nodes(query, false, |node| *sum = algebra.add(sum, &tree[node]));
        }
        Ok(sums)
    }

    #[inline]
    fn nodes(&self, number: usize, is_row: bool, mut visit: impl FnMut(usize)) {
        match &self.tree {
            Some((size, rows, queries)) => if is_row { rows } else { queries }.nodes(number, *size, visit),
            None => visit(0),
        }
    }
}

/// Times such that a row passes `swept` for the queries that come after it. Without one, all rows come first.
fn times(swept: Option<&Dimension>, rows: &Tuples, queries: &Tuples, exec: &ExecContext) -> Result<(Column, Column)> {
    let Some(swept) = swept else {
        return Ok((
            Column::new(TIME, 1, exec.filled(rows.len, 0)?),
            Column::new(TIME, 2, exec.filled(queries.len, 1)?),
        ));
    };
    let (size, ascends) = (swept.point.size as u32, swept.bounds[0].low == swept.point);
    let rows = exec.map(&swept.point.of(rows, exec)?, move |&rank| if ascends { rank } else { size - 1 - rank })?;
    let queries =
        exec.map(&swept.intervals(queries, exec)?, move |&(start, end)| if ascends { end } else { size - start })?;
    Ok((Column::new(TIME, size as usize, rows), Column::new(TIME, size as usize + 1, queries)))
}
