//! A table of tuples with their support and weights.

use crate::engine::columns::group::{Members, distinct, group};
use crate::engine::{Live, Meter, NONE, Result, Tuples, Var, Weights};

/// A tuple listed several times weighs the sum of its live rows, and is live if any of them is.
#[derive(Clone)]
pub struct Table {
    pub tuples: Tuples,
    /// Which rows have support. A dead row is listed only to say that its tuple has none.
    pub live: Live,
    /// A column for each semiring of the query.
    pub weights: Weights,
    /// Known to list no tuple twice.
    pub distinct: bool,
}

impl Table {
    /// Live rows that may repeat.
    pub fn bag(tuples: Tuples, weights: Weights) -> Self {
        Self { distinct: tuples.len <= 1, tuples, live: Live::All, weights }
    }

    /// Each of `tuples` once. The weights must be uniform.
    pub fn set(tuples: Tuples, weights: Weights, meter: &Meter) -> Result<Self> {
        Ok(Self { tuples: distinct(tuples, meter)?, live: Live::All, weights, distinct: true })
    }

    /// Whether repeated rows would change nothing, since their weights are never read, or are all zero.
    pub fn is_weightless(&self) -> bool {
        match self.live {
            Live::None => true,
            Live::All => self.weights.zero_columns().len() == self.weights.0.len(),
            Live::Some(_) => false,
        }
    }

    /// Sums onto `vars`. The result is distinct and sorted by them, in their order.
    pub fn project(self, vars: &[Var], meter: &Meter) -> Result<Self> {
        let weightless = self.is_weightless();
        let Self { tuples, live, weights, .. } = self;
        let keys = tuples.select(vars)?;
        drop(tuples);
        if weightless {
            let weights = if matches!(live, Live::None) { weights.ones() } else { weights };
            return Ok(Self { tuples: distinct(keys, meter)?, live, weights, distinct: true });
        }
        let len = keys.len;
        let (tuples, members) = group(keys, meter)?;
        let weights = weights.masked(&live, len, meter)?.fold(&members, len, tuples.len, meter)?;
        let live = match live {
            Live::Some(flags) if !matches!(members, Members::Alone) => {
                Live::Some(flags).in_any(&members.into_labels(len, meter)?, tuples.len, meter)?
            }
            unchanged => unchanged,
        };
        Ok(Self { tuples, live, weights, distinct: true })
    }

    /// [`project`](Self::project) of the live rows alone.
    pub fn project_live(self, vars: &[Var], meter: &Meter) -> Result<Self> {
        if let [column] = &self.tuples.select(vars)?.columns[..]
            && column.has_small_domain()
            && self.live.is_dense()
        {
            let keys = column.distinct(&self.live, meter)?;
            let weights = self.weights.sum_by_code(column, &self.live, meter)?.gather(&keys.codes, meter)?;
            let tuples = Tuples { len: keys.codes.len(), columns: vec![keys] };
            return Ok(Self { tuples, live: Live::All, weights, distinct: true });
        }
        self.without_dead(meter)?.project(vars, meter)
    }

    /// The same table, in a form where any one row of a tuple speaks for it.
    pub fn merged(self, meter: &Meter) -> Result<Self> {
        if self.distinct || self.is_weightless() {
            return Ok(self);
        }
        let vars = self.tuples.vars();
        self.project(&vars, meter)
    }

    pub fn gather(&self, rows: &[u32], meter: &Meter) -> Result<Self> {
        Ok(Self {
            tuples: self.tuples.gather(rows, meter)?,
            live: self.live.gather(rows, meter)?,
            weights: self.weights.gather(rows, meter)?,
            distinct: self.distinct,
        })
    }

    pub fn filter(self, keep: &Live, meter: &Meter) -> Result<Self> {
        match keep.rows(self.tuples.len, meter)? {
            Some(rows) => self.gather(&rows, meter),
            None => Ok(self),
        }
    }

    /// Only the live rows.
    pub fn without_dead(mut self, meter: &Meter) -> Result<Self> {
        let live = std::mem::replace(&mut self.live, Live::All);
        self.filter(&live, meter)
    }

    /// This table with a dead row for each of `tuples`.
    pub fn with_dead(self, tuples: Tuples, meter: &Meter) -> Result<Self> {
        let (own, tuples) = (self.tuples.len, self.tuples.chain(vec![tuples], meter)?);
        if let Live::None = self.live {
            return Ok(Self { tuples, weights: self.weights.ones(), distinct: false, ..self });
        }
        let rows = meter.tabulate(tuples.len, |row| if row < own { row as u32 } else { NONE })?;
        let live = Live::tabulate(tuples.len, meter, |row| row < own && self.live.get(row))?;
        Ok(Self { tuples, live, weights: self.weights.gather(&rows, meter)?, distinct: false })
    }

    /// The live tables `parts`, at least one, as one bag.
    pub fn concat(parts: &[Self], meter: &Meter) -> Result<Self> {
        let others = parts[1..].iter().map(|part| part.tuples.clone()).collect();
        let weights: Vec<_> = parts.iter().map(|part| (&part.weights, part.tuples.len)).collect();
        Ok(Self::bag(parts[0].tuples.clone().chain(others, meter)?, Weights::concat(&weights, meter)?))
    }
}
