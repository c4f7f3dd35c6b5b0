//! A table of tuples with their support and weights.

use crate::columns::group::{Members, distinct, group};
use crate::{ExecContext, NONE, Result, SelectionMask, Tuples, Var, Weights};

/// A tuple listed several times weighs the sum of its live rows, and is live if any of them is.
#[derive(Clone)]
pub struct Table {
    pub tuples: Tuples,
    /// Which rows have support. A dead row is listed only to say that its tuple has none.
    pub live: SelectionMask,
    /// A column for each semiring of the query.
    pub weights: Weights,
    /// Known to list no tuple twice.
    pub distinct: bool,
}

impl Table {
    /// Live rows that may repeat.
    pub fn bag(tuples: Tuples, weights: Weights) -> Self {
        Self { distinct: tuples.len <= 1, tuples, live: SelectionMask::All, weights }
    }

    /// Each of `tuples` once. The weights must be uniform.
    pub fn set(tuples: Tuples, weights: Weights, exec: &ExecContext) -> Result<Self> {
        Ok(Self { tuples: distinct(tuples, exec)?, live: SelectionMask::All, weights, distinct: true })
    }

    /// Whether repeated rows would change nothing, since their weights are never read, or are all zero.
    pub fn is_weightless(&self) -> bool {
        match self.live {
            SelectionMask::None => true,
            SelectionMask::All => self.weights.zero_columns().len() == self.weights.0.len(),
            SelectionMask::Some(_) => false,
        }
    }

    /// Sums onto `vars`. The result is distinct and sorted by them, in their order.
    pub fn project(self, vars: &[Var], exec: &ExecContext) -> Result<Self> {
        let weightless = self.is_weightless();
        let Self { tuples, live, weights, .. } = self;
        let keys = tuples.select(vars)?;
        drop(tuples);
        if weightless {
            let weights = if matches!(live, SelectionMask::None) { weights.ones() } else { weights };
            return Ok(Self { tuples: distinct(keys, exec)?, live, weights, distinct: true });
        }
        let len = keys.len;
        let (tuples, members) = group(keys, exec)?;
        let weights = weights.masked(&live, len, exec)?.fold(&members, len, tuples.len, exec)?;
        let live = match live {
            SelectionMask::Some(flags) if !matches!(members, Members::Alone) => {
                SelectionMask::Some(flags).in_any(&members.into_labels(len, exec)?, tuples.len, exec)?
            }
            unchanged => unchanged,
        };
        Ok(Self { tuples, live, weights, distinct: true })
    }

    /// [`project`](Self::project) of the live rows alone.
    pub fn project_live(self, vars: &[Var], exec: &ExecContext) -> Result<Self> {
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

    /// The same table, in a form where any one row of a tuple speaks for it.
    pub fn merged(self, exec: &ExecContext) -> Result<Self> {
        if self.distinct || self.is_weightless() {
            return Ok(self);
        }
        let vars = self.tuples.vars();
        self.project(&vars, exec)
    }

    pub fn gather(&self, rows: &[u32], exec: &ExecContext) -> Result<Self> {
        Ok(Self {
            tuples: self.tuples.gather(rows, exec)?,
            live: self.live.gather(rows, exec)?,
            weights: self.weights.gather(rows, exec)?,
            distinct: self.distinct,
        })
    }

    pub fn filter(self, keep: &SelectionMask, exec: &ExecContext) -> Result<Self> {
        match keep.rows(self.tuples.len, exec)? {
            Some(rows) => self.gather(&rows, exec),
            None => Ok(self),
        }
    }

    /// Only the live rows.
    pub fn without_dead(mut self, exec: &ExecContext) -> Result<Self> {
        let live = std::mem::replace(&mut self.live, SelectionMask::All);
        self.filter(&live, exec)
    }

    /// This table with a dead row for each of `tuples`.
    pub fn with_dead(self, tuples: Tuples, exec: &ExecContext) -> Result<Self> {
        let (own, tuples) = (self.tuples.len, self.tuples.chain(vec![tuples], exec)?);
        if let SelectionMask::None = self.live {
            return Ok(Self { tuples, weights: self.weights.ones(), distinct: false, ..self });
        }
        let rows = exec.tabulate(tuples.len, |row| if row < own { row as u32 } else { NONE })?;
        let live = SelectionMask::tabulate(tuples.len, exec, |row| row < own && self.live.get(row))?;
        Ok(Self { tuples, live, weights: self.weights.gather(&rows, exec)?, distinct: false })
    }

    /// The live tables `parts`, at least one, as one bag.
    pub fn concat(parts: &[Self], exec: &ExecContext) -> Result<Self> {
        let others = parts[1..].iter().map(|part| part.tuples.clone()).collect();
        let weights: Vec<_> = parts.iter().map(|part| (&part.weights, part.tuples.len)).collect();
        Ok(Self::bag(parts[0].tuples.clone().chain(others, exec)?, Weights::concat(&weights, exec)?))
    }
}
