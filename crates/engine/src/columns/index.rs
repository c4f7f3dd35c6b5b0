//! Finding tuples in a table, a batch at a time.
//!
//! **Idea.** If one column tells the rows apart, its code finds the only candidate, by subtraction
//! or in an array. In a sorted table the first code finds a run, which is searched if no run is
//! long. Otherwise a hash table does the work.
//!
//! **Invariant.** A tuple finds some row equal to it, or [`NONE`].
//!
//! **Cost.** Linear to build; constant expected time for a probe.

use std::ops::Range;

use super::context::MORSEL;
use super::group::{inverse, strictly_ascends};
use super::hashed::Hashed;
use super::runs::run;
use crate::{Buffer, ExecContext, NONE, Result, SelectionMask, Tuples, Var};

const LONGEST_SEARCHED_RUN: usize = 1 << 12;

pub struct Index {
    table: Tuples,
    kind: Kind,
}

enum Kind {
    NoColumns,
    /// One column, whose codes count up from this one.
    Consecutive(u32),
    Array {
        column: usize,
        rows: Buffer<u32>,
    },
    /// The run of each code of the first column, and where each run starts.
    Sorted {
        runs: Buffer<u32>,
        starts: Buffer<u32>,
    },
    Hashed(Hashed),
}

impl Kind {
    fn of(table: &Tuples, exec: &ExecContext) -> Result<Self> {
        let Some(first) = table.columns.first() else { return Ok(Self::NoColumns) };
        let is_sorted = strictly_ascends(table, exec)?;
        if table.columns.len() == 1 {
            return Ok(match first.codes[..] {
                [least, .., most] if is_sorted && (most - least) as usize + 1 == table.len => Self::Consecutive(least),
                _ => Self::Array { column: 0, rows: inverse(&first.codes, first.domain, exec)? },
            });
        }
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
        Hashed::new(table, exec).map(Self::Hashed)
    }
}

impl Index {
    pub fn new(table: &Tuples, exec: &ExecContext) -> Result<Self> {
        Ok(Self { table: table.clone(), kind: Kind::of(table, exec)? })
    }

    /// The table's one variable, if it has no other and a probe takes a read from memory.
    pub fn gathered_var(&self) -> Option<Var> {
        match (&self.kind, &self.table.columns[..]) {
            (Kind::Array { .. }, [column]) => Some(column.var),
            _ => None,
        }
    }

    /// The row of one tuple, given its code in each of the table's columns.
    #[inline]
    pub fn find_one(&self, code: impl Fn(usize) -> u32) -> Option<usize> {
        let stored = |column: usize| &self.table.columns[column].codes[..];
        let is_it = |row: u32| (0..self.table.columns.len()).all(|i| stored(i).get(row as usize) == Some(&code(i)));
        let row = match &self.kind {
            Kind::NoColumns => 0,
            Kind::Consecutive(least) => code(0).wrapping_sub(*least),
            Kind::Array { column, rows } => Some(rows[code(*column) as usize]).filter(|&row| is_it(row))?,
            Kind::Sorted { runs, starts } => {
                let all = run(starts, Some(runs[code(0) as usize]).filter(|&number| number != NONE)? as usize);
                return (1..self.table.columns.len()).fold(all, |rows, i| narrowed(rows, stored(i), code(i))).next();
            }
            Kind::Hashed(hashed) => hashed.find_one((0..self.table.columns.len()).map(&code), is_it),
        };
        Some(row as usize).filter(|&row| row < self.table.len)
    }

    /// The row of each of `probes`, which have at least the table's variables.
    pub fn find(&self, probes: &Tuples, exec: &ExecContext) -> Result<Buffer<u32>> {
        let probes = probes.select(&self.table.vars())?;
        let (wanted, stored) = (probes.slices(), self.table.slices());
        match &self.kind {
            Kind::NoColumns => exec.filled(probes.len, if self.table.len == 0 { NONE } else { 0 }),
            Kind::Array { column, rows } => {
                let mut found = exec.gather(rows, wanted[*column])?;
                for (_, (wanted, stored)) in wanted.iter().zip(&stored).enumerate().filter(|(other, _)| other != column)
                {
                    exec.for_each(found.chunks_mut(MORSEL).zip(wanted.chunks(MORSEL)), |(rows, codes)| {
                        for (row, &code) in rows.iter_mut().zip(codes) {
                            *row |= u32::from(stored.get(*row as usize) == Some(&code)).wrapping_sub(1);
                        }
                    })?;
                }
                Ok(found)
            }
            &Kind::Consecutive(least) => {
                let len = self.table.len as u32;
                exec.map(wanted[0], move |code| Some(code.wrapping_sub(least)).filter(|&row| row < len).unwrap_or(NONE))
            }
            Kind::Sorted { runs, starts } => {
                let (runs, starts, last) = (&runs[..], &starts[..], stored.len() - 1);
                let (firsts, lasts, stored_lasts) = (wanted[0], wanted[last], stored[last]);
                exec.tabulate(probes.len, |probe| {
                    let number = runs[firsts[probe] as usize];
                    let all = if number == NONE { 0..0 } else { run(starts, number as usize) };
                    let rows = (1..last).fold(all, |rows, i| narrowed(rows, stored[i], wanted[i][probe]));
                    stored_lasts[rows.clone()].binary_search(&lasts[probe]).map_or(NONE, |at| (rows.start + at) as u32)
                })
            }
            Kind::Hashed(hashed) => hashed.find(&wanted, &stored, exec),
        }
    }
}

/// Those of `rows` that have `code`, where `codes` ascends over them.
fn narrowed(rows: Range<usize>, codes: &[u32], code: u32) -> Range<usize> {
    let (start, codes) = (rows.start, &codes[rows]);
    start + codes.partition_point(|&other| other < code)..start + codes.partition_point(|&other| other <= code)
}
