//! The weights of a table's rows in one semiring, behind a type that does not name the semiring.

use std::any::Any;
use std::sync::Arc;

use crate::columns::group::Grouping;
use crate::columns::runs::run;
use crate::compare::sweep::Sweep;
use crate::linear::chain::Chain;
use crate::linear::sum::WeightedChain;
use crate::parallel;
use crate::semiring::Algebra;
use crate::width::SparseProduct;
use crate::{Buffer, Error, ExecContext, MORSEL, NONE, Result, SelectionMask};

/// One weight for each row. In most tables every row has the same weight, which is then stored once.
#[derive(Clone)]
pub enum Values<V> {
    /// Every row has this weight.
    Same(V),
    /// Row `i` has the weight at index `i`.
    Each(Arc<Buffer<V>>),
}

impl<V> Values<V> {
    /// Returns the weight of `row`.
    #[inline]
    pub fn get(&self, row: usize) -> &V {
        match self {
            Self::Same(value) => value,
            Self::Each(values) => &values[row],
        }
    }
}

/// The weights of a table's rows in one semiring.
///
/// The constructors compile all the kernels for their semiring in the calling crate. For a built-in semiring, use those
/// of [`BuiltinSemiring`](crate::BuiltinSemiring) instead.
#[derive(Clone)]
pub struct WeightColumn(pub(super) Arc<dyn Operations>);

impl WeightColumn {
    /// Returns a column in which every row has the weight `value`.
    pub fn same<A: Algebra>(algebra: &A, value: A::Value) -> Self {
        Self(Arc::new(Typed { algebra: algebra.clone(), values: Values::Same(value), known: Known::Neither }))
    }

    /// Returns a column in which every row has the semiring's one.
    pub fn ones<A: Algebra>(algebra: &A) -> Self {
        Self(Arc::new(Typed { algebra: algebra.clone(), values: Values::Same(algebra.one()), known: Known::One }))
    }

    /// Returns a column in which row `i` has the weight `values[i]`.
    pub fn each<A: Algebra>(algebra: &A, values: Buffer<A::Value>) -> Self {
        Self::shared(algebra, Arc::new(values))
    }

    /// Works like [`each`](Self::each), for a buffer that has other owners.
    pub(crate) fn shared<A: Algebra>(algebra: &A, values: Arc<Buffer<A::Value>>) -> Self {
        Self(Arc::new(Typed { algebra: algebra.clone(), values: Values::Each(values), known: Known::Neither }))
    }

    /// Returns a column in which every row has minus one, if the semiring has exact subtraction.
    pub(crate) fn minus_ones(&self) -> Option<Self> {
        self.0.minus_ones()
    }

    /// Returns the weights. It is an internal error if they are not in the semiring `A`.
    pub fn values<A: Algebra>(&self) -> Result<&Values<A::Value>> {
        let typed = (&*self.0 as &dyn Any).downcast_ref::<Typed<A>>();
        typed.map(|typed| &typed.values).ok_or(Error::Internal("weights of different semirings met"))
    }
}

/// The kernels of one weight column. The methods of [`Weights`](crate::Weights) say what each does.
pub(super) trait Operations: Any + Send + Sync {
    fn ones(&self) -> WeightColumn;
    fn minus_ones(&self) -> Option<WeightColumn>;
    fn known(&self) -> Known;
    fn is_uniform(&self) -> bool;
    fn gather(&self, rows: &[u32], exec: &ExecContext) -> Result<WeightColumn>;
    fn gather_or(&self, rows: &[u32], default: &WeightColumn, exec: &ExecContext) -> Result<WeightColumn>;
    fn multiply(&self, other: &WeightColumn, len: usize, exec: &ExecContext) -> Result<WeightColumn>;
    fn add(&self, other: &WeightColumn, len: usize, exec: &ExecContext) -> Result<WeightColumn>;
    fn masked(&self, live: &SelectionMask, len: usize, exec: &ExecContext) -> Result<WeightColumn>;
    fn fold(&self, grouping: &Grouping, len: usize, groups: usize, exec: &ExecContext) -> Result<WeightColumn>;
    fn histogram(&self, labels: &[u32], live: &SelectionMask, len: usize, exec: &ExecContext) -> Result<WeightColumn>;
    fn concat(&self, parts: &[(&WeightColumn, usize)], exec: &ExecContext) -> Result<WeightColumn>;
    fn sum_chain(&self, chain: &Chain, column: usize, exec: &ExecContext) -> Result<Vec<WeightColumn>>;
    fn sum_sweep(&self, sweep: &Sweep, exec: &ExecContext) -> Result<WeightColumn>;
    fn sum_products(&self, right: &WeightColumn, product: &SparseProduct, exec: &ExecContext) -> Result<WeightColumn>;
}

/// A weight column together with its semiring.
#[derive(Clone)]
struct Typed<A: Algebra> {
    algebra: A,
    values: Values<A::Value>,
    known: Known,
}

/// Says whether a column is known to be zero, or one, in every row. Multiplying by such a column costs nothing.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Known {
    Zero,
    One,
    Neither,
}

impl<A: Algebra> Typed<A> {
    fn to_column(&self) -> Result<WeightColumn> {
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

    fn minus_ones(&self) -> Option<WeightColumn> {
        Some(WeightColumn::same(&self.algebra, self.algebra.minus_one()?))
    }

    fn known(&self) -> Known {
        self.known
    }

    fn is_uniform(&self) -> bool {
        matches!(self.values, Values::Same(_))
    }

    fn gather(&self, rows: &[u32], exec: &ExecContext) -> Result<WeightColumn> {
        let Values::Each(values) = &self.values else { return self.to_column() };
        let (values, zero) = (&values[..], &self.algebra.zero());
        let gathered = exec.map(rows, move |&row| values.get(row as usize).unwrap_or(zero).clone());
        Ok(WeightColumn::each(&self.algebra, gathered?))
    }

    fn gather_or(&self, rows: &[u32], default: &WeightColumn, exec: &ExecContext) -> Result<WeightColumn> {
        if self.known == Known::One && default.0.known() == Known::One {
            return self.to_column();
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
            _ if self.known == Known::Zero || other.0.known() == Known::One => self.to_column(),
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
            let values = Values::Same(self.algebra.zero());
            return Self { algebra: self.algebra.clone(), values, known: Known::Zero }.to_column();
        }
        self.tabulate(len, exec, |i| if live.get(i) { self.values.get(i).clone() } else { self.algebra.zero() })
    }

    fn fold(&self, grouping: &Grouping, len: usize, groups: usize, exec: &ExecContext) -> Result<WeightColumn> {
        let algebra = &self.algebra;

        match grouping {
            Grouping::Identity => self.to_column(),
            _ if self.known == Known::Zero => self.to_column(),
            Grouping::Codes { .. } if len == groups && self.is_uniform() => self.to_column(),
            Grouping::Single => {
                exec.work(len)?;
                // With ranges of a fixed size, a sum of floats is rounded the same way on any number of threads.
                let parts = parallel::map(parallel::ranges(len, MORSEL), |rows| self.sum(rows));
                Ok(WeightColumn::same(algebra, parts.iter().fold(algebra.zero(), |sum, part| algebra.add(&sum, part))))
            }
            Grouping::Permuted(rows) => self.gather(rows, exec),
            Grouping::Runs { rows, starts } => {
                let sum = |group| self.sum(rows[run(starts, group)].iter().map(|&row| row as usize));
                Ok(WeightColumn::each(algebra, exec.tabulate_runs(starts, sum)?))
            }
            Grouping::Labels(labels) => self.histogram(&labels[..len], &SelectionMask::All, groups, exec),
            Grouping::Codes { rows, groups } => {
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
        let chunk = |number: usize| {
            let part = values[number];
            (0..lengths[number]).map(move |row| part.get(row).clone())
        };
        Ok(WeightColumn::each(&self.algebra, exec.tabulate_chunks(&lengths, chunk)?))
    }

    fn sum_sweep(&self, sweep: &Sweep, exec: &ExecContext) -> Result<WeightColumn> {
        Ok(WeightColumn::each(&self.algebra, sweep.sums(&self.algebra, &self.values, exec)?))
    }

    fn sum_products(&self, right: &WeightColumn, product: &SparseProduct, exec: &ExecContext) -> Result<WeightColumn> {
        Ok(WeightColumn::each(&self.algebra, product.sums(&self.algebra, &self.values, right.values::<A>()?, exec)?))
    }

    fn sum_chain(&self, chain: &Chain, column: usize, exec: &ExecContext) -> Result<Vec<WeightColumn>> {
        let totals = WeightedChain::new(&self.algebra, chain, column, exec)?.totals()?;
        Ok(totals.into_iter().map(|sums| WeightColumn::each(&self.algebra, sums)).collect())
    }
}
