//! MIN and MAX as channels: tropical, interval or bottleneck, by the shape of the argument.

use std::cmp::Ordering;

use datafusion::arrow::array::{
    Array, ArrayRef, DynComparator, Float64Array, UInt32Array, make_comparator, new_empty_array,
};
use datafusion::arrow::compute::{SortOptions, concat, take};
use datafusion::common::Result;
use num_traits::{NumCast, PrimInt};

use super::channels::{Channels, Mask, NARROW_BITS, Total, WIDE_BITS};
use super::measures::Finish;
use super::numbers::{Exact, exact_column, floats, scale};
use crate::engine::{Buffer, Meter, WeightColumn};
use crate::faq::{Factor, Measure, Monomial, Shape};
use crate::functions::{cast, overflow};
use crate::parallel;
use crate::semiring::{Algebra, Bottleneck, FloatTropical, Interval, Signed, Tropical};

pub fn extreme(
    measure: &Measure,
    greatest: bool,
    shape: Shape,
    masks: &[Mask],
    channels: &mut Channels,
) -> Result<Finish<ArrayRef>> {
    let mut builder = Builder { measure, greatest, masks, channels };
    let lone_factors = measure.cases.iter().all(|case| case.factors().count() == 1);
    match (shape, measure.data_type.is_floating()) {
        (Shape::Bottleneck, _) => builder.bottleneck(),
        (Shape::Sum, true) if lone_factors => builder.lone_floats(),
        (Shape::Sum, true) => builder.float_sums(),
        (Shape::Sum, false) => builder.exact_sums(),
        (Shape::Product, true) => builder.float_products(),
        (Shape::Product, false) => builder.exact_products(),
    }
}

struct Builder<'a, 'b> {
    measure: &'a Measure,
    greatest: bool,
    masks: &'a [Mask],
    channels: &'a mut Channels<'b>,
}

/// Maps the bits of floats to integers in the same order, and back.
fn ordered(bits: i64) -> i64 {
    bits ^ ((bits >> 63) as u64 >> 1) as i64
}

impl Builder<'_, '_> {
    /// One channel for each case, multiplying what `weigh` makes of each factor, and `read` of their sum.
    fn total<A: Algebra, T: 'static>(
        &mut self,
        algebra: &A,
        mut weigh: impl FnMut(&Monomial, &Factor, &mut Channels) -> Result<WeightColumn>,
        read: impl Fn(&A::Value) -> Option<T> + Send + Sync + 'static,
    ) -> Result<Finish<Vec<Option<T>>>> {
        let mut total = Total::new(WeightColumn::ones(algebra));
        for (case, mask) in self.measure.cases.iter().zip(self.masks) {
            let factors = case.terms.iter().flat_map(|term| term.factors.iter().map(move |factor| (term, factor)));
            self.channels.add(&mut total, None, mask, |channels| {
                factors.map(|(term, factor)| Ok((factor.atom, weigh(term, factor, channels)?))).collect()
            })?;
        }
        Ok(Box::new(move |rows, meter| {
            let totals = total.at(rows, meter)?;
            let totals = totals.values::<A>()?;
            Ok((0..rows.tuples.len).map(|row| read(totals.get(row))).collect())
        }))
    }

    /// `lift` is given each factor's numbers, with its term's sign on the first factor.
    fn float_column<A: Algebra>(
        &mut self,
        algebra: &A,
        lift: impl Fn(f64) -> A::Value + Sync,
        read: impl Fn(&A::Value) -> Option<f64> + Send + Sync + 'static,
    ) -> Result<Finish<ArrayRef>> {
        let weigh = |term: &Monomial, factor: &Factor, channels: &mut Channels| {
            let (values, sign) = (floats(&channels.values(factor)?)?, sign(term, factor) as f64);
            Ok(WeightColumn::each(algebra, channels.meter.tabulate(values.len(), |row| lift(sign * values[row]))?))
        };
        let (totals, data_type) = (self.total(algebra, weigh, read)?, self.measure.data_type.clone());
        Ok(Box::new(move |rows, meter| cast(&Float64Array::from(totals(rows, meter)?), &data_type)))
    }

    fn exact_column(&self, totals: Finish<Vec<Option<i128>>>, digits: u32) -> Finish<ArrayRef> {
        let (name, data_type) = (self.measure.name.clone(), self.measure.data_type.clone());
        Box::new(move |rows, meter| {
            let totals = totals(rows, meter)?;
            let nulls = totals.iter().map(Option::is_some).collect();
            exact_column(
                &name,
                totals.into_iter().map(Option::unwrap_or_default).collect(),
                digits,
                Some(nulls),
                &data_type,
            )
        })
    }

    /// Nothing is added, so each float can be an integer of the same rank.
    fn lone_floats(&mut self) -> Result<Finish<ArrayRef>> {
        let sign = if self.greatest { -1 } else { 1 };
        let lift = move |value: f64| sign * ordered(if value.is_nan() { f64::NAN } else { value }.to_bits() as i64);
        let read = move |key: &i64| (*key != i64::MAX).then(|| f64::from_bits(ordered(sign * key) as u64));
        self.float_column(&Tropical::<i64>::default(), lift, read)
    }

    fn float_sums(&mut self) -> Result<Finish<ArrayRef>> {
        self.float_column(
            &FloatTropical { best: if self.greatest { Ordering::Greater } else { Ordering::Less } },
            Some,
            |best| *best,
        )
    }

    fn float_products(&mut self) -> Result<Finish<ArrayRef>> {
        self.float_column(&Interval::<f64>::default(), |value| Some((value, value)), end(self.greatest))
    }

    fn exact_sums(&mut self) -> Result<Finish<ArrayRef>> {
        let digits = scale(&self.measure.data_type);
        let mut bound: f64 = 0.0;
        for case in &self.measure.cases {
            let mut sum = 0.0;
            for factor in case.factors() {
                let values = self.channels.values(factor)?;
                sum += Exact::new(&values)?.magnitude()
                    * 10f64.powi(digits.saturating_sub(scale(values.data_type())) as i32);
            }
            bound = bound.max(sum);
        }
        let totals = match bound.log2() {
            ..NARROW_BITS => self.tropical::<i64>(digits)?,
            ..WIDE_BITS => self.tropical::<i128>(digits)?,
            _ => return Err(overflow(format!("a sum within {}", self.measure.name), &self.measure.data_type)),
        };
        Ok(self.exact_column(totals, digits))
    }

    /// MAX is MIN of the negated weights.
    fn tropical<T: PrimInt + Default + Send + Sync + 'static>(
        &mut self,
        digits: u32,
    ) -> Result<Finish<Vec<Option<i128>>>> {
        let (algebra, flip) = (Tropical::<T>::default(), if self.greatest { -1 } else { 1 });
        let weigh = |term: &Monomial, factor: &Factor, channels: &mut Channels| {
            let values = channels.values(factor)?;
            let unit = flip * sign(term, factor) * 10i128.pow(digits.saturating_sub(scale(values.data_type())));
            Exact::new(&values)?
                .weights(&algebra, channels.meter, |value| NumCast::from(value.wrapping_mul(unit)).unwrap_or_default())
        };
        self.total(&algebra, weigh, move |least| {
            least.to_i128().filter(|_| *least != T::max_value()).map(|least| flip * least)
        })
    }

    fn exact_products(&mut self) -> Result<Finish<ArrayRef>> {
        let (algebra, digits) = (Interval::<i128>::default(), scale(&self.measure.data_type));
        let weigh = |term: &Monomial, factor: &Factor, channels: &mut Channels| {
            let mut unit = sign(term, factor);
            if std::ptr::eq(factor, &term.factors[0]) {
                let own: u32 = term
                    .factors
                    .iter()
                    .map(|factor| Ok(scale(channels.values(factor)?.data_type())))
                    .sum::<Result<_>>()?;
                unit *= 10i128.pow(digits.saturating_sub(own));
            }
            Exact::new(&channels.values(factor)?)?
                .weights(&algebra, channels.meter, |value| Some((value.times(unit), value.times(unit))))
        };
        let totals = self.total(&algebra, weigh, end(self.greatest))?;
        Ok(self.exact_column(totals, digits))
    }

    /// Ranks all the factors' values together, so that any ordered type is a number.
    fn bottleneck(&mut self) -> Result<Finish<ArrayRef>> {
        let (measure, meter) = (self.measure, self.channels.meter);
        let mut parts = vec![new_empty_array(&measure.data_type)];
        let mut starts: Vec<(&Factor, usize)> = Vec::new();
        for factor in measure.cases.iter().flat_map(|case| case.factors()) {
            if !starts.iter().any(|(other, _)| *other == factor) {
                starts.push((factor, parts.iter().map(|part| part.len()).sum()));
                parts.push(cast(&self.channels.values(factor)?, &measure.data_type)?);
            }
        }
        let values = concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
        let compare = make_comparator(&values, &values, SortOptions { descending: !self.greatest, nulls_first: true })?;
        let by_rank = sorted_rows(values.len(), &compare, meter)?;
        let mut ranks = meter.filled(values.len(), 0)?;
        by_rank.iter().zip(1..).for_each(|(&row, rank)| ranks[row as usize] = rank);

        let weigh = |_: &Monomial, factor: &Factor, channels: &mut Channels| {
            let start = starts.iter().find(|(other, _)| *other == factor).map_or(0, |(_, start)| *start);
            let own = channels.values(factor)?;
            let nulls = own.logical_nulls();
            let rank = |row| {
                if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
                    Bottleneck.one()
                } else {
                    ranks[start + row]
                }
            };
            Ok(WeightColumn::each(&Bottleneck, meter.tabulate(own.len(), rank)?))
        };
        let rows =
            self.total(&Bottleneck, weigh, move |rank| by_rank.get((*rank as usize).checked_sub(1)?).copied())?;
        Ok(Box::new(move |batch, meter| Ok(take(&values, &UInt32Array::from(rows(batch, meter)?), None)?)))
    }
}

/// The numbers below `len` in the order of `compare`. A merge sort, so that it can stop between runs.
fn sorted_rows(len: usize, compare: &DynComparator, meter: &Meter) -> Result<Buffer<u32>> {
    const FIRST_RUN: usize = 1 << 14;
    let mut rows = meter.tabulate(len, |row| row as u32)?;
    let _scratch = meter.reserve(len * size_of::<u32>())?;
    for doubling in 0..=len.div_ceil(FIRST_RUN).next_power_of_two().ilog2() {
        // The stable sort finds the two sorted halves of a run, and only merges them.
        parallel::try_map(rows.chunks_mut(FIRST_RUN << doubling), |run| {
            run.sort_by(|&a, &b| compare(a as usize, b as usize));
            meter.work(run.len())
        })?;
    }
    Ok(rows)
}

/// A term's sign goes on its first factor.
fn sign(term: &Monomial, factor: &Factor) -> i128 {
    if term.negated && std::ptr::eq(factor, &term.factors[0]) { -1 } else { 1 }
}

fn end<T: Copy>(greatest: bool) -> impl Fn(&Option<(T, T)>) -> Option<T> {
    move |interval| interval.map(|(least, most)| if greatest { most } else { least })
}
