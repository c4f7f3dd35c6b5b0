//! Tuples of dense codes, stored by column.

use std::ops::Range;
use std::sync::Arc;

use super::runs::flagged_rows;
use crate::{Buffer, Error, ExecContext, Result, SelectionMask};

/// The number of a variable, which is a set of columns that the query equates.
///
/// A query's variables are small numbers. The engine uses numbers from `Var::MAX / 4` up for temporary columns.
pub type Var = usize;

/// Stands for a row or a code that does not exist, such as the result of a failed lookup.
pub const NONE: u32 = u32::MAX;
/// The greatest number of rows in one table.
pub const MAX_ROWS: usize = 1_000_000_000;

/// The values of one variable in each row of a table. Clones share the codes.
#[derive(Clone)]
pub struct Column {
    /// The variable whose values these are.
    pub var: Var,
    /// The number of codes that the variable has. Every code is below it.
    pub domain: usize,
    /// The code in each row.
    pub codes: Arc<Buffer<u32>>,
}

impl Column {
    /// Returns a column of `var`. Every one of `codes` must be below `domain`.
    pub fn new(var: Var, domain: usize, codes: Buffer<u32>) -> Self {
        Self { var, domain, codes: Arc::new(codes) }
    }

    /// Returns a column of the same variable with other rows.
    pub(crate) fn with_codes(&self, codes: Buffer<u32>) -> Self {
        Self::new(self.var, self.domain, codes)
    }

    /// Returns how many rows have each code.
    pub fn counts(&self, exec: &ExecContext) -> Result<Buffer<u32>> {
        exec.histogram(&self.codes, self.domain, 0, |_| &1, |a, b| a + b)
    }

    /// Returns the distinct codes of the `live` rows, in order.
    pub(crate) fn distinct(&self, live: &SelectionMask, exec: &ExecContext) -> Result<Self> {
        let seen = live.in_any(&self.codes, self.domain, exec)?.rows(self.domain, exec)?;
        Ok(self.with_codes(seen.map_or_else(|| exec.tabulate(self.domain, |code| code as u32), Ok)?))
    }

    /// Returns whether an array with an item for every code is not much longer than the column.
    pub(crate) fn has_small_domain(&self) -> bool {
        self.domain <= 2 * self.codes.len()
    }

    /// Returns the number of bits that one code needs.
    pub(crate) fn bits(&self) -> u32 {
        self.domain.next_power_of_two().ilog2()
    }
}

/// The rows of a table, without weights. Clones share the columns.
#[derive(Clone)]
pub struct Tuples {
    /// One column for each variable.
    pub columns: Vec<Column>,
    /// The number of rows. A table with no columns can have rows too.
    pub len: usize,
}

impl Tuples {
    /// The one tuple with no variables.
    pub const UNIT: Self = Self { columns: Vec::new(), len: 1 };

    /// Returns a table of one column that has each code below `domain`, in order.
    pub fn every_code(var: Var, domain: usize, exec: &ExecContext) -> Result<Self> {
        Ok(Self { columns: vec![Column::new(var, domain, exec.tabulate(domain, |code| code as u32)?)], len: domain })
    }

    /// Returns the variable of each column.
    pub fn vars(&self) -> Vec<Var> {
        self.columns.iter().map(|column| column.var).collect()
    }

    /// Returns the variables that are not among `excluded`, in the order of the columns.
    pub(crate) fn vars_except(&self, excluded: &[Var]) -> Vec<Var> {
        self.columns.iter().map(|column| column.var).filter(|var| !excluded.contains(var)).collect()
    }

    /// Returns whether there is a column of `var`.
    pub fn has(&self, var: Var) -> bool {
        self.columns.iter().any(|column| column.var == var)
    }

    /// Returns whether there is a column of each of `vars`.
    pub(crate) fn has_all(&self, vars: &[Var]) -> bool {
        vars.iter().all(|&var| self.has(var))
    }

    /// Returns the column of `var`. It is an internal error if there is none.
    #[inline]
    pub fn column(&self, var: Var) -> Result<&Column> {
        let found = self.columns.iter().find(|column| column.var == var);
        found.ok_or(Error::Internal("a term lacks a variable that the schedule needs"))
    }

    /// Returns the number of different tuples that the domains allow, or `usize::MAX` if that is more.
    pub(crate) fn combinations(&self) -> usize {
        self.columns.iter().fold(1, |product, column| product.saturating_mul(column.domain))
    }

    /// Returns the codes of each column.
    pub(crate) fn slices(&self) -> Vec<&[u32]> {
        self.columns.iter().map(|column| &column.codes[..]).collect()
    }

    /// Returns the columns of `vars`, in that order. No codes are copied, and rows that become equal are all kept.
    pub fn select(&self, vars: &[Var]) -> Result<Self> {
        let columns = vars.iter().map(|&var| self.column(var).cloned()).collect::<Result<_>>()?;
        Ok(Self { columns, len: self.len })
    }

    /// Returns the given rows, in the given order.
    pub fn gather(&self, rows: &[u32], exec: &ExecContext) -> Result<Self> {
        self.map_columns(rows.len(), |column| exec.gather(&column.codes, rows))
    }

    /// Returns a copy of a range of rows.
    pub(crate) fn slice(&self, rows: Range<usize>, exec: &ExecContext) -> Result<Self> {
        self.map_columns(rows.len(), |column| exec.adopt(column.codes[rows.clone()].to_vec()))
    }

    /// Returns the rows that `live` selects.
    pub fn filter(self, live: &SelectionMask, exec: &ExecContext) -> Result<Self> {
        match live.rows(self.len, exec)? {
            Some(rows) => self.gather(&rows, exec),
            None => Ok(self),
        }
    }

    /// Appends the rows of `others`, which must have all these variables. Each of their columns is dropped as soon as
    /// it is copied, to save memory.
    pub fn chain(mut self, mut others: Vec<Self>, exec: &ExecContext) -> Result<Self> {
        self.len += others.iter().map(|other| other.len).sum::<usize>();
        if self.len > MAX_ROWS {
            return Err(Error::TooManyRows);
        }
        for column in &mut self.columns {
            let mut parts = vec![&column.codes[..]];
            for other in &others {
                parts.push(&other.column(column.var)?.codes);
            }
            column.codes = Arc::new(exec.concat(&parts)?);
            others.iter_mut().for_each(|other| other.columns.retain(|theirs| theirs.var != column.var));
        }
        Ok(self)
    }

    /// Returns the rank of each row among the distinct tuples, counted from 0, and the number of distinct tuples.
    pub fn dense_ranks(self, exec: &ExecContext) -> Result<(Buffer<u32>, usize)> {
        let len = self.len;
        let (distinct, grouping) = super::group::group(self, exec)?;
        Ok((grouping.into_labels(len, exec)?, distinct.len))
    }

    /// Returns the first row of each run of equal tuples, followed by the number of rows.
    pub(crate) fn run_starts(&self, exec: &ExecContext) -> Result<Buffer<u32>> {
        let (len, columns) = (self.len, self.slices());
        flagged_rows(len + 1, exec, &|start, flags| {
            // A row starts a run if it differs from the row before it in some column.
            let inner = start.max(1)..len.min(start + flags.len());
            if !inner.is_empty() {
                for codes in &columns {
                    let pairs = codes[inner.start - 1..].iter().zip(&codes[inner.clone()]);
                    flags[inner.start - start..].iter_mut().zip(pairs).for_each(|(flag, (a, b))| *flag |= a != b);
                }
            }
            flags[0] |= start == 0;
            if let Some(last) = flags.get_mut(len - start) {
                *last = true;
            }
        })
    }

    fn map_columns(&self, len: usize, codes: impl Fn(&Column) -> Result<Buffer<u32>>) -> Result<Self> {
        let columns = self.columns.iter().map(|column| Ok(column.with_codes(codes(column)?)));
        Ok(Self { columns: columns.collect::<Result<_>>()?, len })
    }
}
