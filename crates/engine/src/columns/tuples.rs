//! Tuples of dense codes, stored by column.

use std::ops::Range;
use std::sync::Arc;

use crate::{Buffer, Error, ExecContext, Result, SelectionMask, positions};

pub type Var = usize;

/// No row, or no code.
pub const NONE: u32 = u32::MAX;
/// The most rows in one table.
pub const MAX_ROWS: usize = 1_000_000_000;

#[derive(Clone)]
pub struct Column {
    pub var: Var,
    /// Every code is below this.
    pub domain: usize,
    pub codes: Arc<Buffer<u32>>,
}

impl Column {
    pub fn new(var: Var, domain: usize, codes: Buffer<u32>) -> Self {
        Self { var, domain, codes: Arc::new(codes) }
    }

    pub fn with_codes(&self, codes: Buffer<u32>) -> Self {
        Self::new(self.var, self.domain, codes)
    }

    /// How often each code comes.
    pub fn counts(&self, exec: &ExecContext) -> Result<Buffer<u32>> {
        exec.histogram(&self.codes, self.domain, 0, |_| &1, |a, b| a + b)
    }

    /// The codes that some live row has, in order.
    pub fn distinct(&self, live: &SelectionMask, exec: &ExecContext) -> Result<Self> {
        let seen = live.in_any(&self.codes, self.domain, exec)?.rows(self.domain, exec)?;
        Ok(self.with_codes(seen.map_or_else(|| exec.tabulate(self.domain, |code| code as u32), Ok)?))
    }

    /// Whether a value for every code takes not much more room than one for every row.
    pub fn has_small_domain(&self) -> bool {
        self.domain <= 2 * self.codes.len()
    }

    /// The bits that one code needs.
    pub fn bits(&self) -> u32 {
        self.domain.next_power_of_two().ilog2()
    }
}

#[derive(Clone)]
pub struct Tuples {
    pub columns: Vec<Column>,
    pub len: usize,
}

impl Tuples {
    /// The one tuple with no variables.
    pub const UNIT: Self = Self { columns: Vec::new(), len: 1 };

    /// Each code below `domain`, in order.
    pub fn every_code(var: Var, domain: usize, exec: &ExecContext) -> Result<Self> {
        Ok(Self { columns: vec![Column::new(var, domain, exec.tabulate(domain, |code| code as u32)?)], len: domain })
    }

    pub fn vars(&self) -> Vec<Var> {
        self.columns.iter().map(|column| column.var).collect()
    }

    pub fn vars_except(&self, excluded: &[Var]) -> Vec<Var> {
        self.columns.iter().map(|column| column.var).filter(|var| !excluded.contains(var)).collect()
    }

    pub fn has(&self, var: Var) -> bool {
        self.columns.iter().any(|column| column.var == var)
    }

    pub fn has_all(&self, vars: &[Var]) -> bool {
        vars.iter().all(|&var| self.has(var))
    }

    pub fn column(&self, var: Var) -> Result<&Column> {
        let found = self.columns.iter().find(|column| column.var == var);
        found.ok_or(Error::Internal("a term lacks a variable that the schedule needs"))
    }

    pub fn slices(&self) -> Vec<&[u32]> {
        self.columns.iter().map(|column| &column.codes[..]).collect()
    }

    /// The given columns in the given order, repeats and all. Nothing is copied.
    pub fn select(&self, vars: &[Var]) -> Result<Self> {
        let columns = vars.iter().map(|&var| self.column(var).cloned()).collect::<Result<_>>()?;
        Ok(Self { columns, len: self.len })
    }

    pub fn gather(&self, rows: &[u32], exec: &ExecContext) -> Result<Self> {
        self.map_columns(rows.len(), |column| exec.gather(&column.codes, rows))
    }

    pub fn slice(&self, rows: Range<usize>, exec: &ExecContext) -> Result<Self> {
        self.map_columns(rows.len(), |column| exec.adopt(column.codes[rows.clone()].to_vec()))
    }

    pub fn filter(self, live: &SelectionMask, exec: &ExecContext) -> Result<Self> {
        match live.rows(self.len, exec)? {
            Some(rows) => self.gather(&rows, exec),
            None => Ok(self),
        }
    }

    /// This one's tuples, then those of `others`, which have at least its variables. Each column
    /// of theirs is let go as soon as it is copied.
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

    /// For each row, the place of its tuple among the distinct ones in order; and how many those are.
    pub fn dense_ranks(self, exec: &ExecContext) -> Result<(Buffer<u32>, usize)> {
        let len = self.len;
        let (distinct, members) = super::group::group(self, exec)?;
        Ok((members.into_labels(len, exec)?, distinct.len))
    }

    /// Where each run of equal tuples starts, and then `len`.
    pub fn run_starts(&self, exec: &ExecContext) -> Result<Buffer<u32>> {
        let (len, columns) = (self.len, self.slices());
        positions(len + 1, exec, &|start, flags| {
            let inner = start.max(1)..len.min(start + flags.len());
            for codes in columns.iter().filter(|_| !inner.is_empty()) {
                let pairs = codes[inner.start - 1..].iter().zip(&codes[inner.clone()]);
                flags[inner.start - start..].iter_mut().zip(pairs).for_each(|(flag, (a, b))| *flag |= a != b);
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
