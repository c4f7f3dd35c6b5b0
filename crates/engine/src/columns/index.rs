//! An index that finds the row of a tuple in a table.
//!
//! **Idea.** If one column is unique, its code leads to the only candidate row, by a subtraction or through an array.
//! In a sorted table whose runs are all short, the first code leads to a run, which is binary searched. Any other table
//! gets a hash table.
//!
//! **Invariant.** A probe returns some row that equals its tuple, or [`NONE`] if there is no such row.
//!
//! **Cost.** Building is linear, and a probe takes constant expected time.

use std::ops::Range;

use super::context::MORSEL;
use super::group::{inverse, strictly_ascends};
use super::hash_table::HashTable;
use super::runs::run;
use super::search::last_at_most;
use crate::{Buffer, ExecContext, NONE, Result, SelectionMask, Tuples, Var};

const LONGEST_SEARCHED_RUN: usize = 1 << 12;

/// An index on all the columns of a table.
pub struct Index {
    table: Tuples,
    kind: Kind,
}

enum Kind {
    NoColumns,
    /// The table has one column, whose codes count up from this one.
    Consecutive(u32),
    /// The column number `column` is unique, and `rows` holds the row of each of its codes.
    Array {
        column: usize,
        rows: Buffer<u32>,
    },
    /// The table is sorted. `runs` holds the run of each code of the first column, and `starts` the first row of each
    /// run.
    Sorted {
        runs: Buffer<u32>,
        starts: Buffer<u32>,
    },
    Hashed(HashTable),
}

impl Kind {
    /// Builds the cheapest kind of index that `table` allows.
    fn of(table: &Tuples, exec: &ExecContext) -> Result<Self> {
        let Some(first) = table.columns.first() else { return Ok(Self::NoColumns) };
        let is_sorted = strictly_ascends(table, exec)?;
        if table.columns.len() == 1 {
            return Ok(match first.codes[..] {
                [least, .., most] if is_sorted && (most - least) as usize + 1 == table.len => Self::Consecutive(least),
                _ => Self::Array { column: 0, rows: inverse(&first.codes, first.domain, exec)? },
            });
        }

        // A column is unique if every row is the one that its own code leads to.
        for (number, column) in table.columns.iter().enumerate().filter(|(_, column)| column.domain >= table.len) {
            let (codes, rows) = (&column.codes[..], inverse(&column.codes, column.domain, exec)?);
            let finds_itself = |row: usize| rows[codes[row] as usize] == row as u32;
            if matches!(SelectionMask::tabulate(table.len, exec, finds_itself)?, SelectionMask::All) {
                return Ok(Self::Array { column: number, rows });
            }
        }

        if is_sorted {
            let starts = table.select(&[first.var])?.run_starts(exec)?;
            if starts.windows(2).all(|run| (run[1] - run[0]) as usize <= LONGEST_SEARCHED_RUN) {
                let codes = exec.gather(&first.codes, &starts[..starts.len() - 1])?;
                return Ok(Self::Sorted { runs: inverse(&codes, first.domain, exec)?, starts });
            }
        }
        HashTable::new(table, exec).map(Self::Hashed)
    }
}

impl Index {
    /// Builds an index on `table`, whose tuples may repeat.
    pub fn new(table: &Tuples, exec: &ExecContext) -> Result<Self> {
        Ok(Self { table: table.clone(), kind: Kind::of(table, exec)? })
    }

    /// Returns the table's variable, if it has only one and each probe costs a random read from an array.
    pub fn array_var(&self) -> Option<Var> {
        match (&self.kind, &self.table.columns[..]) {
            (Kind::Array { .. }, [column]) => Some(column.var),
            _ => None,
        }
    }

    /// Returns the row of one tuple. `code(i)` is the tuple's code in the table's column `i`.
    #[inline]
    pub fn find_one(&self, code: impl Fn(usize) -> u32) -> Option<usize> {
        let stored = |column: usize| &self.table.columns[column].codes[..];
        let is_match = |row: u32| (0..self.table.columns.len()).all(|i| stored(i).get(row as usize) == Some(&code(i)));
        let row = match &self.kind {
            Kind::NoColumns => 0,
            Kind::Consecutive(least) => code(0).wrapping_sub(*least),
            Kind::Array { column, rows } => Some(rows[code(*column) as usize]).filter(|&row| is_match(row))?,
            Kind::Sorted { runs, starts } => {
                let all = run(starts, Some(runs[code(0) as usize]).filter(|&number| number != NONE)? as usize);
                return (1..self.table.columns.len()).fold(all, |rows, i| narrowed(rows, stored(i), code(i))).next();
            }
            Kind::Hashed(hashed) => hashed.find_one((0..self.table.columns.len()).map(&code), is_match),
        };
        Some(row as usize).filter(|&row| row < self.table.len)
    }

    /// Returns the row of each tuple in `probes`, or [`NONE`]. `probes` must have all the table's variables.
    pub fn find(&self, probes: &Tuples, exec: &ExecContext) -> Result<Buffer<u32>> {
        let probes = probes.select(&self.table.vars())?;
        let (probed, stored) = (probes.slices(), self.table.slices());
        match &self.kind {
            Kind::NoColumns => exec.filled(probes.len, if self.table.len == 0 { NONE } else { 0 }),
            Kind::Array { column, rows } => {
                // The unique column proposes a row, and the others confirm it.
                let mut found = exec.gather(rows, probed[*column])?;
                for other in (0..stored.len()).filter(|other| other != column) {
                    confirm(&mut found, stored[other], probed[other], exec)?;
                }
                Ok(found)
            }
            &Kind::Consecutive(least) => {
                let len = self.table.len as u32;
                exec.map(probed[0], move |code| Some(code.wrapping_sub(least)).filter(|&row| row < len).unwrap_or(NONE))
            }
            Kind::Sorted { runs, starts } => {
                let (runs, starts, last) = (&runs[..], &starts[..], stored.len() - 1);
                let (firsts, lasts, stored_lasts) = (probed[0], probed[last], stored[last]);
                let search = |probe: usize| {
                    let number = runs[firsts[probe] as usize];
                    let all = if number == NONE { 0..0 } else { run(starts, number as usize) };
                    ((1..last).fold(all, |rows, i| narrowed(rows, stored[i], probed[i][probe])), lasts[probe])
                };
                let mut found = last_at_most(stored_lasts, probes.len, search, exec)?;
                confirm(&mut found, stored_lasts, lasts, exec)?;
                Ok(found)
            }
            Kind::Hashed(hashed) => hashed.find(&probed, &stored, exec),
        }
    }
}

/// Replaces each of `rows` by [`NONE`], which is all ones, unless `stored` has the `probed` code in that row.
fn confirm(rows: &mut [u32], stored: &[u32], probed: &[u32], exec: &ExecContext) -> Result<()> {
    exec.for_each(rows.chunks_mut(MORSEL).zip(probed.chunks(MORSEL)), |(rows, codes)| {
        for (row, &code) in rows.iter_mut().zip(codes) {
            *row |= u32::from(stored.get(*row as usize) == Some(&code)).wrapping_sub(1);
        }
    })
}

/// Returns the part of `rows` that has `code`. `codes` must ascend over `rows`.
fn narrowed(rows: Range<usize>, codes: &[u32], code: u32) -> Range<usize> {
    let (start, codes) = (rows.start, &codes[rows]);
    start + codes.partition_point(|&other| other < code)..start + codes.partition_point(|&other| other <= code)
}
