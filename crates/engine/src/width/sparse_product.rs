//! Joins two tables and sums onto some of their variables, as a product of sparse matrices (Gustavson's algorithm).
//!
//! **Idea.** The kept variables of the left table are a matrix *row*, and the other kept variables are a *column*. One
//! matrix row is computed at a time, by adding the matches of each of its left tuples into an array with a slot for each
//! column. A first pass finds the columns that each row has, and all the semirings share it.
//!
//! **Invariant.** The array is all zero between two rows, and the result is sorted by row and then by column.
//!
//! **Cost.** A few nanoseconds for each row of the join, which is never stored. Memory is needed for the result, and for
//! one array on each thread.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use itertools::Itertools;

use crate::columns::group::group;
use crate::columns::index::Index;
use crate::columns::runs::{run, run_of_each_row};
use crate::loops::partial_sums::try_fold;
use crate::semiring::Algebra;
use crate::terms::weight_column::Values;
use crate::{Buffer, Column, Error, ExecContext, MORSEL, NONE, Result, SelectionMask, Table, Var, parallel};

/// A row reads its columns off a bitmap unless that has more than this many words for each of its matches. Otherwise it
/// sorts them.
const WORDS_PER_MATCH: usize = 8;

/// Which rows of two tables meet, and in which entries of their product.
pub struct SparseProduct {
    /// The first left tuple of each matrix row.
    lefts: Buffer<u32>,
    /// For each left tuple, the range of right tuples that it matches.
    matches: Buffer<(u32, u32)>,
    /// The matrix column of each right tuple.
    columns: Column,
    /// Ranges of matrix rows with about equally many matches, each with that number.
    tasks: Vec<(Range<usize>, usize)>,
    /// The first entry of each matrix row.
    starts: Buffer<u32>,
    /// The matrix column of each entry.
    entries: Arc<Buffer<u32>>,
}

/// Returns the join of the positive tables `a` and `b`, summed onto `kept`. Fails if that has more than `max_rows` rows.
pub fn multiply(a: Table, b: Table, kept: &[Var], max_rows: usize, exec: &ExecContext) -> Result<Table> {
    // The left table is sorted by its kept variables, and the right by its shared ones. The larger table takes the side
    // for which it is probably sorted already. A left table without kept variables would be a single task.
    let (large, small) = if a.tuples.len >= b.tuples.len { (a, b) } else { (b, a) };
    let is_kept = |column: &Column| kept.contains(&column.var);
    let large_is_left = large.tuples.columns.first().is_some_and(is_kept) || !small.tuples.columns.iter().any(is_kept);
    let (left, right) = if large_is_left { (large, small) } else { (small, large) };

    let row_vars = left.tuples.vars().into_iter().filter(|var| kept.contains(var)).collect_vec();
    let shared = right.tuples.vars().into_iter().filter(|&var| left.tuples.has(var)).collect_vec();
    let column_vars = right.tuples.vars_except(&shared).into_iter().filter(|var| kept.contains(var)).collect_vec();
    let left = left.project(&row_vars.iter().chain(&shared).copied().unique().collect_vec(), exec)?;
    let right = right.project(&[&shared[..], &column_vars].concat(), exec)?;

    // Several variables make one matrix column by the number of their tuple.
    let (columns, column_tuples) = match column_vars[..] {
        [var] => (right.tuples.column(var)?.clone(), None),
        _ => {
            let (tuples, grouping) = group(right.tuples.select(&column_vars)?, exec)?;
            (Column::new(0, tuples.len, grouping.into_labels(right.tuples.len, exec)?), Some(tuples))
        }
    };

    let keys = right.tuples.select(&shared)?;
    let starts = keys.run_starts(exec)?;
    let found = Index::new(&keys.gather(&starts[..starts.len() - 1], exec)?, exec)?.find(&left.tuples, exec)?;
    let range = |&key: &u32| if key == NONE { (0, 0) } else { (starts[key as usize], starts[key as usize + 1]) };
    let rows = left.tuples.select(&row_vars)?;
    let product = SparseProduct::new(rows.run_starts(exec)?, exec.map(&found, range)?, columns, max_rows, exec)?;
    drop(found);

    let rows = rows.gather(&product.lefts[..product.lefts.len() - 1], exec)?;
    let mut tuples = rows.gather(&run_of_each_row(&product.starts, exec)?, exec)?;
    match column_tuples {
        Some(columns) => tuples.columns.extend(columns.gather(&product.entries, exec)?.columns),
        None => tuples.columns.push(Column { codes: Arc::clone(&product.entries), ..product.columns.clone() }),
    }
    let weights = left.weights.sum_products(&right.weights, &product, exec)?;
    Ok(Table { tuples, live: SelectionMask::All, weights, distinct: true })
}

impl SparseProduct {
    /// Finds the entries of the product.
    fn new(
        lefts: Buffer<u32>,
        matches: Buffer<(u32, u32)>,
        columns: Column,
        max_rows: usize,
        exec: &ExecContext,
    ) -> Result<Self> {
        let ranges_of = |row| matches[run(&lefts, row)].iter().map(|&(start, end)| start as usize..end as usize);
        let sizes = exec.tabulate_runs(&lefts, |row| ranges_of(row).map(|range| range.len()).sum::<usize>())?;
        let (mut tasks, mut start, mut size) = (Vec::new(), 0, 0);
        for row in 0..sizes.len() {
            size += 1 + sizes[row];
            if size >= MORSEL || row + 1 == sizes.len() {
                tasks.push((start..row + 1, size));
                (start, size) = (row + 1, 0);
            }
        }

        // Each task writes the number of entries of each of its rows one place on, where a prefix sum then finds it.
        let mut starts = exec.filled(lefts.len(), 0)?;
        let mut parts = tasks.iter().map(|_| Default::default()).collect_vec();
        let total = AtomicUsize::new(0);
        let counts = parallel::split(&mut starts[1..], tasks.iter().map(|(rows, _)| rows.len()));
        let bitmap = || exec.filled(columns.domain.div_ceil(64), 0);
        try_fold(tasks.iter().zip(counts).zip(&mut parts), bitmap, |bitmap, (((rows, size), counts), part)| {
            exec.work(*size)?;
            let mut entries = Vec::new();
            for (row, count) in rows.clone().zip(counts) {
                let (before, lists) = (entries.len(), ranges_of(row).map(|range| &columns.codes[range]));
                append_union(lists, sizes[row], bitmap, &mut entries);
                *count = (entries.len() - before) as u32;
            }
            if total.fetch_add(entries.len(), Relaxed) + entries.len() > max_rows {
                return Err(Error::TooManyRows);
            }
            entries.shrink_to_fit();
            *part = (exec.hold(size_of_val(&entries[..]))?, entries);
            Ok(())
        })?;
        (1..starts.len()).for_each(|row| starts[row] += starts[row - 1]);
        let entries = Arc::new(exec.concat(&parts.iter().map(|(_, entries)| &entries[..]).collect_vec())?);
        Ok(Self { lefts, matches, columns, tasks, starts, entries })
    }

    /// Returns the weight of each entry in one semiring, given the weights of the left and the right tuples.
    pub(crate) fn sums<A: Algebra>(
        &self,
        algebra: &A,
        left: &Values<A::Value>,
        right: &Values<A::Value>,
        exec: &ExecContext,
    ) -> Result<Buffer<A::Value>> {
        let mut sums = exec.filled(self.entries.len(), algebra.zero())?;
        let lengths = self.tasks.iter().map(|(rows, _)| (self.starts[rows.end] - self.starts[rows.start]) as usize);
        let tasks = self.tasks.iter().zip(parallel::split(&mut sums, lengths));
        try_fold(
            tasks,
            || exec.filled(self.columns.domain, algebra.zero()),
            |slots, ((rows, size), sums)| {
                exec.work(*size)?;
                let (slots, mut sums) = (&mut slots[..], sums.iter_mut());
                for row in rows.clone() {
                    for tuple in run(&self.lefts, row) {
                        let (weight, (start, end)) = (left.get(tuple), self.matches[tuple]);
                        let matches = start as usize..end as usize;
                        let mut add = |column: u32, term: &A::Value| {
                            slots[column as usize] = algebra.add(&slots[column as usize], term);
                        };
                        let columns = self.columns.codes[matches.clone()].iter();
                        match right {
                            Values::Same(same) => {
                                let term = algebra.multiply(weight, same);
                                columns.for_each(|&column| add(column, &term));
                            }
                            Values::Each(each) => (columns.zip(&each[matches]))
                                .for_each(|(&column, own)| add(column, &algebra.multiply(weight, own))),
                        }
                    }
                    for (&column, sum) in self.entries[run(&self.starts, row)].iter().zip(&mut sums) {
                        // The sum is still zero, so the exchange also clears the slot.
                        std::mem::swap(sum, &mut slots[column as usize]);
                    }
                }
                Ok(())
            },
        )?;
        Ok(sums)
    }
}

/// Appends the distinct codes of `lists` to `union`, in order. The lists have `size` codes in all. `bitmap` has a bit
/// for each code, and is all zero before and after.
fn append_union<'a>(lists: impl Iterator<Item = &'a [u32]>, size: usize, bitmap: &mut [u64], union: &mut Vec<u32>) {
    if bitmap.len() <= WORDS_PER_MATCH * size {
        lists.for_each(|codes| codes.iter().for_each(|&code| bitmap[code as usize / 64] |= 1 << (code % 64)));
        for (first, word) in (0..).step_by(64).zip(bitmap) {
            let mut bits = std::mem::take(word);
            union.extend((0..bits.count_ones()).map(|_| {
                let code = first + bits.trailing_zeros();
                bits &= bits - 1;
                code
            }));
        }
        return;
    }

    let before = union.len();
    for &code in lists.flatten() {
        let (word, bit) = (&mut bitmap[code as usize / 64], 1 << (code % 64));
        if *word & bit == 0 {
            *word |= bit;
            union.push(code);
        }
    }
    union[before..].iter().for_each(|&code| bitmap[code as usize / 64] = 0);
    union[before..].sort_unstable();
}
