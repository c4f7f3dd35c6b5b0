//! A table of tuples with their support and weights.

use crate::columns::group::{Grouping, distinct, group};
use crate::{ExecContext, NONE, Result, SelectionMask, Tuples, Var, Weights};

/// A relation whose rows are annotated with weights.
///
/// A tuple may be in several rows. Its weight is then the sum of its live rows, and it has support if any of them is
/// live.
#[derive(Clone)]
pub struct Table {
    /// The tuple in each row.
    pub tuples: Tuples,
    /// The rows that have support. The others are dead: they are stored only to say that their tuples have no support.
    pub live: SelectionMask,
    /// The weight of each row in each of the query's semirings.
    pub weights: Weights,
    /// Whether it is known that no two rows have the same tuple.
    pub distinct: bool,
}

impl Table {
    /// Returns a table of live rows, whose tuples may repeat.
    pub fn bag(tuples: Tuples, weights: Weights) -> Self {
        Self { distinct: tuples.len <= 1, tuples, live: SelectionMask::All, weights }
    }

    /// Returns a table with one live row for each distinct tuple. `weights` must be the same for every row.
    pub fn set(tuples: Tuples, weights: Weights, exec: &ExecContext) -> Result<Self> {
        Ok(Self { tuples: distinct(tuples, exec)?, live: SelectionMask::All, weights, distinct: true })
    }

    /// Returns whether repeating a row would change nothing, because the weights are never read or are all zero.
    pub(crate) fn is_weightless(&self) -> bool {
        match self.live {
            SelectionMask::None => true,
            SelectionMask::All => self.weights.zero_columns().len() == self.weights.0.len(),
            SelectionMask::Some(_) => false,
        }
    }

    /// Groups the rows by `vars` and adds up their weights, like `SELECT vars, sum(weight) … GROUP BY vars`. The result
    /// is sorted by `vars`, in that order. A group is live if any of its rows is.
    pub(crate) fn project(self, vars: &[Var], exec: &ExecContext) -> Result<Self> {
        let weightless = self.is_weightless();
        let Self { tuples, live, weights, .. } = self;
        let keys = tuples.select(vars)?;
        drop(tuples);
        if weightless {
            let weights = if matches!(live, SelectionMask::None) { weights.ones() } else { weights };
            return Ok(Self { tuples: distinct(keys, exec)?, live, weights, distinct: true });
        }

        let len = keys.len;
        let (tuples, grouping) = group(keys, exec)?;
        let weights = weights.masked(&live, len, exec)?.fold(&grouping, len, tuples.len, exec)?;
        let live = match live {
            SelectionMask::Some(flags) if !matches!(grouping, Grouping::Identity) => {
                SelectionMask::Some(flags).in_any(&grouping.into_labels(len, exec)?, tuples.len, exec)?
            }
            unchanged => unchanged,
        };
        Ok(Self { tuples, live, weights, distinct: true })
    }

    /// Works like [`project`](Self::project), but leaves out the dead rows.
    pub(crate) fn project_live(self, vars: &[Var], exec: &ExecContext) -> Result<Self> {
        // If the key is one dense column and most rows are live, skipping the dead rows is cheaper than copying the
        // rest.
        if let [column] = &self.tuples.select(vars)?.columns[..]
            && column.has_small_domain()
            && self.live.is_dense()
        {
            let keys = column.distinct(&self.live, exec)?;
            let weights = self.weights.sum_by_code(column, &self.live, exec)?.gather(&keys.codes, exec)?;
            let tuples = Tuples { len: keys.codes.len(), columns: vec![keys] };
            return Ok(Self { tuples, live: SelectionMask::All, weights, distinct: true });
        }
        self.without_dead(exec)?.project(vars, exec)
    }

    /// Returns the table with one row for each tuple.
    pub(crate) fn deduplicated(self, exec: &ExecContext) -> Result<Self> {
        let vars = self.tuples.vars();
        if self.distinct { Ok(self) } else { self.project(&vars, exec) }
    }

    /// Merges the rows of each tuple where that matters, so that any one row of a tuple gives its support and weight.
    pub(crate) fn merged(self, exec: &ExecContext) -> Result<Self> {
        if self.is_weightless() { Ok(self) } else { self.deduplicated(exec) }
    }

    /// Returns the given rows, in the given order. No row may be given twice, unless the caller then makes the copies
    /// differ.
    pub(crate) fn gather(&self, rows: &[u32], exec: &ExecContext) -> Result<Self> {
        Ok(Self {
            tuples: self.tuples.gather(rows, exec)?,
            live: self.live.gather(rows, exec)?,
            weights: self.weights.gather(rows, exec)?,
            distinct: self.distinct,
        })
    }

    /// Returns the rows that `keep` selects.
    pub fn filter(self, keep: &SelectionMask, exec: &ExecContext) -> Result<Self> {
        match keep.rows(self.tuples.len, exec)? {
            Some(rows) => self.gather(&rows, exec),
            None => Ok(self),
        }
    }

    /// Returns the live rows.
    pub fn without_dead(mut self, exec: &ExecContext) -> Result<Self> {
        let live = std::mem::replace(&mut self.live, SelectionMask::All);
        self.filter(&live, exec)
    }

    /// Appends a dead row for each of `tuples`.
    pub(crate) fn with_dead(self, tuples: Tuples, exec: &ExecContext) -> Result<Self> {
        let (own, tuples) = (self.tuples.len, self.tuples.chain(vec![tuples], exec)?);
        if let SelectionMask::None = self.live {
            return Ok(Self { tuples, weights: self.weights.ones(), distinct: false, ..self });
        }
        let rows = exec.tabulate(tuples.len, |row| if row < own { row as u32 } else { NONE })?;
        let live = SelectionMask::tabulate(tuples.len, exec, |row| row < own && self.live.get(row))?;
        Ok(Self { tuples, live, weights: self.weights.gather(&rows, exec)?, distinct: false })
    }

    /// Concatenates `parts`. There must be at least one, and all their rows must be live.
    pub(crate) fn concat(parts: &[Self], exec: &ExecContext) -> Result<Self> {
        let others = parts[1..].iter().map(|part| part.tuples.clone()).collect();
        let weights: Vec<_> = parts.iter().map(|part| (&part.weights, part.tuples.len)).collect();
        Ok(Self::bag(parts[0].tuples.clone().chain(others, exec)?, Weights::concat(&weights, exec)?))
    }
}
