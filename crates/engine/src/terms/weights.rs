//! Columns of weights, one for each semiring in a query.
//!
//! All of a query's aggregates share one structure of codes. Each operation on the structure
//! makes one dynamic call for each column, into a loop compiled for that column's semiring.
//! The weight of a row without support is unspecified: whoever adds weights checks [`SelectionMask`].

use std::any::Any;
use std::sync::Arc;

use crate::columns::group::Members;
use crate::columns::runs::run;
use crate::compare::sweep::Sweep;
use crate::linear::chain::Chain;
use crate::linear::sum::Weighed;
use crate::parallel;
use crate::semiring::Algebra;
use crate::{Buffer, Column, Error, ExecContext, MORSEL, NONE, Result, SelectionMask};

/// One weight for each row. Most tables weigh the same throughout, and store that once.
#[derive(Clone)]
pub enum Values<V> {
    Same(V),
    Each(Arc<Buffer<V>>),
}

impl<V> Values<V> {
    #[inline]
    pub fn get(&self, row: usize) -> &V {
        match self {
            Self::Same(value) => value,
            Self::Each(values) => &values[row],
        }
    }
}

/// The weights of a table's rows in one semiring.
#[derive(Clone)]
pub struct WeightColumn(Arc<dyn Operations>);

impl WeightColumn {
    pub fn same<A: Algebra>(algebra: &A, value: A::Value) -> Self {
        Self(Arc::new(Typed { algebra: algebra.clone(), values: Values::Same(value), known: Known::Neither }))
    }

    pub fn ones<A: Algebra>(algebra: &A) -> Self {
        Self(Arc::new(Typed { algebra: algebra.clone(), values: Values::Same(algebra.one()), known: Known::One }))
    }

    pub fn each<A: Algebra>(algebra: &A, values: Buffer<A::Value>) -> Self {
        Self::shared(algebra, Arc::new(values))
    }

    pub fn shared<A: Algebra>(algebra: &A, values: Arc<Buffer<A::Value>>) -> Self {
        Self(Arc::new(Typed { algebra: algebra.clone(), values: Values::Each(values), known: Known::Neither }))
    }

    pub fn values<A: Algebra>(&self) -> Result<&Values<A::Value>> {
        let typed = (&*self.0 as &dyn Any).downcast_ref::<Typed<A>>();
        typed.map(|typed| &typed.values).ok_or(Error::Internal("weights of different semirings met"))
    }
}

/// The weights of a table's rows in every semiring of the query. None if only support matters.
#[derive(Clone, Default)]
pub struct Weights(pub Vec<WeightColumn>);

impl Weights {
    fn map(&self, operation: impl Fn(usize, &dyn Operations) -> Result<WeightColumn> + Sync) -> Result<Self> {
        self.0.iter().enumerate().map(|(i, column)| operation(i, &*column.0)).collect::<Result<_>>().map(Self)
    }

    pub fn ones(&self) -> Self {
        Self(self.0.iter().map(|column| column.0.ones()).collect())
    }

    /// Whether every row weighs the same.
    pub fn is_uniform(&self) -> bool {
        self.0.iter().all(|column| column.0.is_uniform())
    }

    /// The columns that are zero throughout.
    pub fn zero_columns(&self) -> Vec<usize> {
        (0..self.0.len()).filter(|&i| self.0[i].0.known() == Known::Zero).collect()
    }

    /// Resets the given columns to one.
    pub fn forget(&mut self, columns: &[usize]) {
        columns.iter().for_each(|&i| self.0[i] = self.0[i].0.ones());
    }

    /// The weights at `rows`; unspecified where a row is [`NONE`].
    pub fn gather(&self, rows: &[u32], exec: &ExecContext) -> Result<Self> {
        self.map(|_, column| column.gather(rows, exec))
    }

    /// The weights at `rows`, and where a row is [`NONE`], that of `default` at the same place.
    pub fn gather_or(&self, rows: &[u32], default: &Self, exec: &ExecContext) -> Result<Self> {
        self.map(|i, column| column.gather_or(rows, &default.0[i], exec))
    }

    pub fn multiply(&self, other: &Self, len: usize, exec: &ExecContext) -> Result<Self> {
        self.map(|i, column| column.multiply(&other.0[i], len, exec))
    }

    pub fn add(&self, other: &Self, len: usize, exec: &ExecContext) -> Result<Self> {
        self.map(|i, column| column.add(&other.0[i], len, exec))
    }

    /// Zero in every row without support.
    pub fn masked(&self, live: &SelectionMask, len: usize, exec: &ExecContext) -> Result<Self> {
        match live {
            SelectionMask::All => Ok(self.clone()),
            _ => self.map(|_, column| column.masked(live, len, exec)),
        }
    }

    /// The sum of each of `groups` groups of the `len` rows.
    pub fn fold(&self, members: &Members, len: usize, groups: usize, exec: &ExecContext) -> Result<Self> {
        // Adding into many groups may be sequential, so the columns go side by side.
        parallel::try_map(self.0.iter(), |column| column.0.fold(members, len, groups, exec)).map(Self)
    }

    /// For each code in the domain of `column`, the sum of its live rows.
    pub fn sum_by_code(&self, column: &Column, live: &SelectionMask, exec: &ExecContext) -> Result<Self> {
        parallel::try_map(self.0.iter(), |weights| weights.0.histogram(&column.codes, live, column.domain, exec))
            .map(Self)
    }

    /// Parts of the given lengths, end to end.
    pub fn concat(parts: &[(&Self, usize)], exec: &ExecContext) -> Result<Self> {
        parts[0].0.map(|i, column| {
            column.concat(&parts.iter().map(|(part, len)| (&part.0[i], *len)).collect::<Vec<_>>(), exec)
        })
    }

    /// The total of each key, at the pivot and then at each level of `chain`.
    pub fn sum_chain(chain: &Chain, exec: &ExecContext) -> Result<Vec<Self>> {
        let mut totals = vec![Self::default(); 1 + chain.levels.len()];
        for (i, column) in chain.pivot.weights.0.iter().enumerate() {
            totals.iter_mut().zip(column.0.sum_chain(chain, i, exec)?).for_each(|(total, sum)| total.0.push(sum));
        }
        Ok(totals)
    }

    /// The sum for each query of `sweep`, whose rows weigh this.
    pub fn sum_sweep(&self, sweep: &Sweep, exec: &ExecContext) -> Result<Self> {
        parallel::try_map(self.0.iter(), |column| column.0.sum_sweep(sweep, exec)).map(Self)
    }
}

trait Operations: Any + Send + Sync {
    fn ones(&self) -> WeightColumn;
    fn known(&self) -> Known;
    fn is_uniform(&self) -> bool;
    fn gather(&self, rows: &[u32], exec: &ExecContext) -> Result<WeightColumn>;
    fn gather_or(&self, rows: &[u32], default: &WeightColumn, exec: &ExecContext) -> Result<WeightColumn>;
    fn multiply(&self, other: &WeightColumn, len: usize, exec: &ExecContext) -> Result<WeightColumn>;
    fn add(&self, other: &WeightColumn, len: usize, exec: &ExecContext) -> Result<WeightColumn>;
    fn masked(&self, live: &SelectionMask, len: usize, exec: &ExecContext) -> Result<WeightColumn>;
    fn fold(&self, members: &Members, len: usize, groups: usize, exec: &ExecContext) -> Result<WeightColumn>;
    fn histogram(&self, labels: &[u32], live: &SelectionMask, len: usize, exec: &ExecContext) -> Result<WeightColumn>;
    fn concat(&self, parts: &[(&WeightColumn, usize)], exec: &ExecContext) -> Result<WeightColumn>;
    fn sum_chain(&self, chain: &Chain, column: usize, exec: &ExecContext) -> Result<Vec<WeightColumn>>;
    fn sum_sweep(&self, sweep: &Sweep, exec: &ExecContext) -> Result<WeightColumn>;
}

#[derive(Clone)]
struct Typed<A: Algebra> {
    algebra: A,
    values: Values<A::Value>,
    known: Known,
}

/// A column that is one or zero throughout is multiplied for free.
#[derive(Clone, Copy, PartialEq)]
enum Known {
    Zero,
    One,
    Neither,
}

impl<A: Algebra> Typed<A> {
    fn unchanged(&self) -> Result<WeightColumn> {
        Ok(WeightColumn(Arc::new(self.clone())))
    }

    fn tabulate(
        &self,
        len: usize,
        exec: &ExecContext,
        value: impl Fn(usize) -> A::Value + Sync + Send,
    ) -> Result<WeightColumn> {
        Ok(WeightColumn::each(&self.algebra, exec.tabulate(len, value)?))
    }

    #[inline]
    fn sum(&self, rows: impl Iterator<Item = usize>) -> A::Value {
        rows.fold(self.algebra.zero(), |sum, row| self.algebra.add(&sum, self.values.get(row)))
    }
}

impl<A: Algebra> Operations for Typed<A> {
    fn ones(&self) -> WeightColumn {
        WeightColumn::ones(&self.algebra)
    }

    fn known(&self) -> Known {
        self.known
    }

    fn is_uniform(&self) -> bool {
        matches!(self.values, Values::Same(_))
    }

    fn gather(&self, rows: &[u32], exec: &ExecContext) -> Result<WeightColumn> {
        let Values::Each(values) = &self.values else { return self.unchanged() };
        let (values, zero) = (&values[..], &self.algebra.zero());
        let gathered = exec.map(rows, move |&row| values.get(row as usize).unwrap_or(zero).clone());
        Ok(WeightColumn::each(&self.algebra, gathered?))
    }

    fn gather_or(&self, rows: &[u32], default: &WeightColumn, exec: &ExecContext) -> Result<WeightColumn> {
        if self.known == Known::One && default.0.known() == Known::One {
            return self.unchanged();
        }
        let default = default.values::<A>()?;
        self.tabulate(rows.len(), exec, |i| match rows[i] {
            NONE => default.get(i).clone(),
            row => self.values.get(row as usize).clone(),
        })
    }

    fn multiply(&self, other: &WeightColumn, len: usize, exec: &ExecContext) -> Result<WeightColumn> {
        match (&self.values, other.values::<A>()?) {
            _ if self.known == Known::One || other.0.known() == Known::Zero => Ok(other.clone()),
            _ if self.known == Known::Zero || other.0.known() == Known::One => self.unchanged(),
            (Values::Each(a), Values::Each(b)) => {
                Ok(WeightColumn::each(&self.algebra, exec.zip(&a[..len], b, |a, b| self.algebra.multiply(a, b))?))
            }
            (Values::Same(a), Values::Same(b)) => Ok(WeightColumn::same(&self.algebra, self.algebra.multiply(a, b))),
            (a, b) => self.tabulate(len, exec, |i| self.algebra.multiply(a.get(i), b.get(i))),
        }
    }

    fn add(&self, other: &WeightColumn, len: usize, exec: &ExecContext) -> Result<WeightColumn> {
        let other = other.values::<A>()?;
        self.tabulate(len, exec, |i| self.algebra.add(self.values.get(i), other.get(i)))
    }

    fn masked(&self, live: &SelectionMask, len: usize, exec: &ExecContext) -> Result<WeightColumn> {
        if self.known == Known::Zero || matches!(live, SelectionMask::None) {
            return Self {
                algebra: self.algebra.clone(),
                values: Values::Same(self.algebra.zero()),
                known: Known::Zero,
            }
            .unchanged();
        }
        self.tabulate(len, exec, |i| if live.get(i) { self.values.get(i).clone() } else { self.algebra.zero() })
    }

    fn fold(&self, members: &Members, len: usize, groups: usize, exec: &ExecContext) -> Result<WeightColumn> {
        let algebra = &self.algebra;

        match members {
            Members::Alone => self.unchanged(),
            _ if self.known == Known::Zero => self.unchanged(),
            Members::Codes { .. } if len == groups && self.is_uniform() => self.unchanged(),
            Members::Together => {
                exec.work(len)?;
                // Ranges of a fixed size round a sum of floats alike on any number of threads.
                let parts = parallel::map(parallel::ranges(len, MORSEL), |rows| self.sum(rows));
                Ok(WeightColumn::same(algebra, parts.iter().fold(algebra.zero(), |sum, part| algebra.add(&sum, part))))
            }
            Members::Permuted(rows) => self.gather(rows, exec),
            Members::Runs { rows, starts } => {
                let sum = |group| self.sum(rows[run(starts, group)].iter().map(|&row| row as usize));
                Ok(WeightColumn::each(algebra, exec.tabulate_runs(starts, sum)?))
            }
            Members::Labels(labels) => self.histogram(&labels[..len], &SelectionMask::All, groups, exec),
            Members::Codes { rows, groups } => {
                self.histogram(&rows.codes, &SelectionMask::All, rows.domain, exec)?.0.gather(groups, exec)
            }
        }
    }

    fn histogram(&self, labels: &[u32], live: &SelectionMask, len: usize, exec: &ExecContext) -> Result<WeightColumn> {
        let (zero, add) = (&self.algebra.zero(), |a: &_, b: &_| self.algebra.add(a, b));
        let sums = match (&self.values, live) {
            (Values::Same(value), SelectionMask::All) => exec.histogram(labels, len, zero.clone(), move |_| value, add),
            (Values::Each(values), SelectionMask::All) => {
                let values = &values[..];
                exec.histogram(labels, len, zero.clone(), move |row| &values[row], add)
            }
            (values, _) => {
                let value = move |row| std::hint::select_unpredictable(live.get(row), values.get(row), zero);
                exec.histogram(labels, len, zero.clone(), value, add)
            }
        };
        Ok(WeightColumn::each(&self.algebra, sums?))
    }

    fn concat(&self, parts: &[(&WeightColumn, usize)], exec: &ExecContext) -> Result<WeightColumn> {
        if parts.iter().all(|(part, _)| part.0.known() == Known::One) {
            return Ok(self.ones());
        }
        let values = parts.iter().map(|(part, _)| part.values::<A>()).collect::<Result<Vec<_>>>()?;
        let lengths: Vec<usize> = parts.iter().map(|(_, len)| *len).collect();
        let piece = |number: usize| {
            let part = values[number];
            (0..lengths[number]).map(move |row| part.get(row).clone())
        };
        Ok(WeightColumn::each(&self.algebra, exec.pieces(&lengths, piece)?))
    }

    fn sum_sweep(&self, sweep: &Sweep, exec: &ExecContext) -> Result<WeightColumn> {
        Ok(WeightColumn::each(&self.algebra, sweep.sums(&self.algebra, &self.values, exec)?))
    }

    fn sum_chain(&self, chain: &Chain, column: usize, exec: &ExecContext) -> Result<Vec<WeightColumn>> {
        let totals = Weighed::new(&self.algebra, chain, column, exec)?.totals()?;
        Ok(totals.into_iter().map(|sums| WeightColumn::each(&self.algebra, sums)).collect())
    }
}
