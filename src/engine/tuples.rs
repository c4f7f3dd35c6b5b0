//! Tuples of dense codes, stored by column.

use std::ops::Range;
use std::sync::Arc;

use super::meter::{morsels, split};
use super::{Buffer, Error, Meter, Result};
use crate::parallel;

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

    /// How often the commonest code comes.
    pub fn most_repeats(&self, meter: &Meter) -> Result<usize> {
        let mut counts = meter.filled(self.domain, 0u32)?;
        let slots = &mut counts[..];
        self.codes.iter().for_each(|&code| slots[code as usize] += 1);
        Ok(counts.iter().copied().max().unwrap_or(0) as usize)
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

    pub fn vars(&self) -> Vec<Var> {
        self.columns.iter().map(|column| column.var).collect()
    }

    pub fn vars_except(&self, excluded: &[Var]) -> Vec<Var> {
        self.columns.iter().map(|column| column.var).filter(|var| !excluded.contains(var)).collect()
    }

    pub fn has(&self, var: Var) -> bool {
        self.columns.iter().any(|column| column.var == var)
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

    pub fn gather(&self, rows: &[u32], meter: &Meter) -> Result<Self> {
        self.map_columns(rows.len(), |column| meter.gather(&column.codes, rows))
    }

    pub fn slice(&self, rows: Range<usize>, meter: &Meter) -> Result<Self> {
        self.map_columns(rows.len(), |column| meter.adopt(column.codes[rows.clone()].to_vec()))
    }

    pub fn filter(self, live: &Live, meter: &Meter) -> Result<Self> {
        match live.rows(self.len, meter)? {
            Some(rows) => self.gather(&rows, meter),
            None => Ok(self),
        }
    }

    /// This one's tuples, then those of `others`, which have at least its variables.
    pub fn chain(&self, others: &[&Self], meter: &Meter) -> Result<Self> {
        let len = self.len + others.iter().map(|other| other.len).sum::<usize>();
        if len > MAX_ROWS {
            return Err(Error::TooManyRows);
        }
        self.map_columns(len, |column| {
            let mut parts = vec![&column.codes[..]];
            for other in others {
                parts.push(&other.column(column.var)?.codes);
            }
            meter.concat(&parts)
        })
    }

    /// Where each run of equal tuples starts, and then `len`.
    pub fn run_starts(&self, meter: &Meter) -> Result<Buffer<u32>> {
        let len = self.len;
        match self.slices().as_slice() {
            [] => meter.adopt(if len == 0 { vec![0] } else { vec![0, len as u32] }),
            &[a] => positions(len + 1, meter, move |i| i == 0 || i == len || a[i - 1] != a[i]),
            &[a, b] => {
                positions(len + 1, meter, move |i| i == 0 || i == len || (a[i - 1] != a[i]) | (b[i - 1] != b[i]))
            }
            all => positions(len + 1, meter, |i| i == 0 || i == len || all.iter().any(|c| c[i - 1] != c[i])),
        }
    }

    fn map_columns(&self, len: usize, codes: impl Fn(&Column) -> Result<Buffer<u32>>) -> Result<Self> {
        let columns = self.columns.iter().map(|column| Ok(column.with_codes(codes(column)?)));
        Ok(Self { columns: columns.collect::<Result<_>>()?, len })
    }
}

/// Which rows have support. This alone decides which tuples exist: a weight of zero does not.
#[derive(Clone)]
pub enum Live {
    All,
    None,
    Some(Arc<Buffer<bool>>),
}

impl Live {
    pub fn tabulate(len: usize, meter: &Meter, live: impl Fn(usize) -> bool + Sync + Send) -> Result<Self> {
        let flags = meter.tabulate(len, live)?;
        let lacks = |wanted: bool| {
            flags.chunks(4096).all(|block| !block.iter().fold(false, |found, &flag| found | (flag == wanted)))
        };
        Ok(if lacks(false) {
            Self::All
        } else if lacks(true) {
            Self::None
        } else {
            Self::Some(Arc::new(flags))
        })
    }

    #[inline]
    pub fn get(&self, row: usize) -> bool {
        match self {
            Self::All => true,
            Self::None => false,
            Self::Some(flags) => flags[row],
        }
    }

    pub fn and(self, other: Self, meter: &Meter) -> Result<Self> {
        match (self, other) {
            (Self::All, live) | (live, Self::All) => Ok(live),
            (Self::None, _) | (_, Self::None) => Ok(Self::None),
            (Self::Some(a), Self::Some(b)) => Self::tabulate(a.len(), meter, |i| a[i] & b[i]),
        }
    }

    pub fn not(&self, meter: &Meter) -> Result<Self> {
        match self {
            Self::All => Ok(Self::None),
            Self::None => Ok(Self::All),
            Self::Some(flags) => Self::tabulate(flags.len(), meter, |i| !flags[i]),
        }
    }

    pub fn gather(&self, rows: &[u32], meter: &Meter) -> Result<Self> {
        match self {
            Self::Some(flags) => Self::tabulate(rows.len(), meter, |i| flags[rows[i] as usize]),
            uniform => Ok(uniform.clone()),
        }
    }

    /// The live ones among `len` rows, unless that is all of them.
    pub fn rows(&self, len: usize, meter: &Meter) -> Result<Option<Buffer<u32>>> {
        match self {
            Self::All => Ok(None),
            Self::None => meter.adopt(Vec::new()).map(Some),
            Self::Some(flags) => {
                let flags = &flags[..len];
                positions(len, meter, move |i| flags[i]).map(Some)
            }
        }
    }
}

/// The numbers below `len` that pass `test`, in order.
pub fn positions(len: usize, meter: &Meter, test: impl Fn(usize) -> bool + Sync) -> Result<Buffer<u32>> {
    meter.work(len)?;
    let counts: Vec<usize> = parallel::map(morsels(len), |numbers| numbers.filter(|&i| test(i)).count());
    let mut found = meter.filled(counts.iter().sum(), 0)?;
    parallel::for_each(morsels(len).zip(split(&mut found, counts)), |(numbers, slots)| {
        // Writing first and advancing after keeps the unpredictable test out of a branch.
        let mut next = 0;
        for i in numbers {
            let Some(slot) = slots.get_mut(next) else { break };
            *slot = i as u32;
            next += usize::from(test(i));
        }
    });
    Ok(found)
}

/// The rows of run `run`, given where each run starts.
#[inline]
pub fn run(starts: &[u32], run: usize) -> Range<usize> {
    starts[run] as usize..starts[run + 1] as usize
}

/// For each row, the run that it is in.
pub fn run_of_each_row(starts: &[u32], meter: &Meter) -> Result<Buffer<u32>> {
    let mut runs = meter.filled(starts[starts.len() - 1] as usize, 0)?;
    for number in 1..starts.len() - 1 {
        runs[run(starts, number)].fill(number as u32);
    }
    Ok(runs)
}
