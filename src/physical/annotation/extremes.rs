//! Builds the weight columns of MIN and MAX. The semiring is the tropical, the interval or the bottleneck one, by the
//! [`Shape`] of the argument.
//!
//! | Shape | Example | Weight | Product of two weights |
//! |---|---|---|---|
//! | `Sum` | `min(a.x + b.y)` | the value | their sum |
//! | `Product` | `min(a.x * b.y)` | the least and the greatest value | the product of the two intervals |
//! | `Bottleneck` | `max(least(a.x, b.y))`, `min(a.name)` | the rank of the value | the worse of the two ranks |

use std::cmp::Ordering;

use arrow::array::{Array, ArrayRef, Float64Array, UInt32Array, new_empty_array};
use arrow::buffer::NullBuffer;
use arrow::compute::{concat, take};
use datafusion_common::Result;
use itertools::Itertools;
use nonesuch_engine::semiring::{Algebra, Bottleneck, Interval, Kinds, Least, Signed, Tropical, Word};
use nonesuch_engine::{Buffer, BuiltinSemiring, WeightColumn};
use num_bigint::BigInt;
use num_traits::PrimInt;

use super::non_finite::{finite_rows, kinds_of_cases};
use super::numbers::{Exact, NARROW_BITS, Totals, Unit, WIDE_BITS, exact_column, floats, scale};
use super::ranks::{ordered, sorted_rows, with_plain_nan};
use super::sums::Sizes;
use super::weight_columns::{Finish, Mask, Total, WeightColumns};
use crate::faq::{AtomId, Factor, Measure, Monomial, Shape};
use crate::functions::cast;

/// Adds the weight columns of a MIN, or of a MAX if `greatest`, and returns the function that computes its result
/// column.
pub fn extreme(
    measure: &Measure,
    greatest: bool,
    shape: Shape,
    masks: &[Mask],
    annotation: &mut WeightColumns,
) -> Result<Finish<ArrayRef>> {
    let mut builder = Builder { measure, greatest, masks: masks.to_vec(), annotation };
    let lone_factors = measure.cases.iter().all(|case| case.factors().count() == 1);
    match (shape, measure.data_type.is_floating()) {
        (Shape::Bottleneck, _) => builder.bottleneck(),
        (Shape::Sum, true) if lone_factors => builder.lone_floats(),
        (Shape::Sum, true) => builder.with_non_finite(Kinds::OfSums, Builder::float_sums),
        (Shape::Product, true) => builder.with_non_finite(Kinds::OfProducts, Builder::float_products),
        (Shape::Sum, false) => builder.exact_sums(),
        (Shape::Product, false) => builder.exact_products(),
    }
}

/// The state of building one MIN, or one MAX if `greatest`.
struct Builder<'a, 'b> {
    measure: &'a Measure,
    greatest: bool,
    masks: Vec<Mask>,
    annotation: &'a mut WeightColumns<'b>,
}

/// Computes the least or greatest value of each group, if it has one.
type Best<T> = Finish<Vec<Option<T>>>;

impl Builder<'_, '_> {
    /// Adds one weight column for each case, which multiplies what `weights_of` makes of each term. `read` turns a
    /// group's total into its value.
    fn total<A: BuiltinSemiring, T: 'static>(
        &mut self,
        algebra: &A,
        mut weights_of: impl FnMut(&Monomial, &mut WeightColumns) -> Result<Vec<(AtomId, WeightColumn)>>,
        read: impl Fn(&A::Value) -> Option<T> + Send + Sync + 'static,
    ) -> Result<Best<T>> {
        let mut total = Total::new(algebra.unit_column());
        for (case, mask) in self.measure.cases.iter().zip(&self.masks) {
            self.annotation.add(&mut total, None, mask, |annotation| {
                case.terms.iter().map(|term| weights_of(term, annotation)).flatten_ok().collect()
            })?;
        }
        Ok(Box::new(move |rows, exec| {
            let totals = total.at(rows, exec)?;
            let totals = totals.values::<A>()?;
            Ok((0..rows.tuples.len).map(|row| read(totals.get(row))).collect())
        }))
    }

    /// Like [`total`](Self::total), with weights for each factor.
    fn of_factors<A: BuiltinSemiring, T: 'static>(
        &mut self,
        algebra: &A,
        mut weights_of: impl FnMut(&Monomial, &Factor, &mut WeightColumns) -> Result<Buffer<A::Value>>,
        read: impl Fn(&A::Value) -> Option<T> + Send + Sync + 'static,
    ) -> Result<Best<T>> {
        let weights_of = |term: &Monomial, annotation: &mut WeightColumns| {
            let column = |factor: &Factor| Ok((factor.atom, algebra.column(weights_of(term, factor, annotation)?)));
            term.factors.iter().map(column).collect()
        };
        self.total(algebra, weights_of, read)
    }

    /// Like [`of_factors`](Self::of_factors), where `lift` gives the weight of a float. A negated term has its first
    /// factor negated.
    fn of_floats<A: BuiltinSemiring>(
        &mut self,
        algebra: &A,
        lift: impl Fn(f64) -> A::Value + Sync,
        read: impl Fn(&A::Value) -> Option<f64> + Send + Sync + 'static,
    ) -> Result<Best<f64>> {
        let weights_of = |term: &Monomial, factor: &Factor, annotation: &mut WeightColumns| {
            let (values, sign) = (floats(&annotation.values(factor)?)?, sign(term, factor) as f64);
            Ok(annotation.exec.map(&values, |value| lift(sign * value))?)
        };
        self.of_factors(algebra, weights_of, read)
    }

    /// Returns the sign of the weights. MAX is the MIN of the negated weights.
    fn direction(&self) -> i8 {
        if self.greatest { -1 } else { 1 }
    }

    fn float_column(&self, best: Best<f64>) -> Finish<ArrayRef> {
        let data_type = self.measure.data_type.clone();
        Box::new(move |rows, exec| cast(&Float64Array::from(best(rows, exec)?), &data_type))
    }

    /// Handles an argument that is a single float, as in `min(a.x)`. Nothing is added to it, so it can be replaced by
    /// an integer that sorts in the same way.
    fn lone_floats(&mut self) -> Result<Finish<ArrayRef>> {
        let direction = i64::from(self.direction());
        let lift = move |value: f64| direction * ordered(with_plain_nan(value).to_bits() as i64);
        let read = move |key: &i64| unless_empty(key).map(|key| f64::from_bits(ordered(direction * key) as u64));
        let best = self.of_floats(&Tropical::<i64>::default(), lift, read)?;
        Ok(self.float_column(best))
    }

    /// Handles floats that may be infinite or NaN. `finite` finds the best value among the rows whose factors are all
    /// finite. That is then compared with the infinities and NaN that the group's other rows give.
    fn with_non_finite(
        &mut self,
        algebra: Kinds,
        finite: fn(&mut Self) -> Result<Best<f64>>,
    ) -> Result<Finish<ArrayRef>> {
        let Some(kinds) = kinds_of_cases(algebra, &self.measure.cases, &self.masks, self.annotation)? else {
            return finite(self).map(|best| self.float_column(best));
        };
        for (case, mask) in self.measure.cases.iter().zip(&mut self.masks) {
            finite_rows(case, mask, self.annotation)?;
        }
        let finite = finite(self)?;
        let better = if self.greatest { Ordering::Greater } else { Ordering::Less };
        Ok(self.float_column(Box::new(move |rows, exec| {
            let best = |(finite, kinds): (Option<f64>, u8)| {
                Kinds::examples(kinds)
                    .filter(|value| !value.is_finite())
                    .chain(finite)
                    .reduce(|a, b| a.best_of(b, better))
            };
            Ok(finite(rows, exec)?.into_iter().zip(kinds(rows, exec)?).map(best).collect())
        })))
    }

    /// Finds the best sums of floats. It adds in floats if that rounds only once, and otherwise in exact integers.
    fn float_sums(&mut self) -> Result<Best<f64>> {
        // A sum of two floats is rounded once, in whatever order it is taken.
        let mut rounds_once = true;
        for case in &self.measure.cases {
            rounds_once &= case.factors().count() <= 2;
            for factor in case.factors() {
                rounds_once &= self.annotation.values(factor)?.data_type().is_floating();
            }
        }
        if rounds_once && self.measure.cases.iter().flat_map(|case| &case.terms).all(|term| term.factors.len() == 1) {
            let direction = f64::from(self.direction());
            // Adding 0.0 turns the -0.0 that negation can give into 0.0.
            return self.of_floats(
                &Least::<f64>::default(),
                |value| Some(direction * value),
                move |best| Some(direction * (*best)? + 0.0),
            );
        }
        let totals = self.tropical()?;
        Ok(Box::new(move |rows, exec| {
            let (totals, present) = totals(rows, exec)?;
            Ok(present.iter().enumerate().map(|(row, present)| present.then(|| totals.float(row))).collect())
        }))
    }

    fn float_products(&mut self) -> Result<Best<f64>> {
        self.of_floats(&Interval::<f64>::default(), |value| Some((value, value)), end(self.greatest))
    }

    fn exact_sums(&mut self) -> Result<Finish<ArrayRef>> {
        let (totals, name, data_type) = (self.tropical()?, self.measure.name.clone(), self.measure.data_type.clone());
        Ok(Box::new(move |rows, exec| {
            let (totals, present) = totals(rows, exec)?;
            totals.into_column(&name, Some(present), &data_type)
        }))
    }

    /// Finds the best sums exactly, in the narrowest word that none of them can overflow.
    fn tropical(&mut self) -> Result<Finish<(Totals, NullBuffer)>> {
        let sizes = Sizes::of(self.measure.cases.iter().flat_map(|case| &case.terms), self.annotation)?;
        match sizes.bits {
            ..NARROW_BITS => self.tropical_in::<i64, _>(&Tropical::default(), sizes.unit, |word| word, unless_empty),
            ..WIDE_BITS => self.tropical_in::<i128, _>(&Tropical::default(), sizes.unit, |word| word, unless_empty),
            _ => self.tropical_in(&Least::<BigInt>::default(), sizes.unit, Some, Option::clone),
        }
    }

    /// Finds the best sums in the integer type `W`, as whole numbers of `unit`. `lift` and `read` convert to and from
    /// the values of `algebra`. The factors of each term belong to one atom, and are multiplied there.
    fn tropical_in<W: Word, A: BuiltinSemiring>(
        &mut self,
        algebra: &A,
        unit: Unit,
        lift: impl Fn(W) -> A::Value,
        read: impl Fn(&A::Value) -> Option<W> + Send + Sync + 'static,
    ) -> Result<Finish<(Totals, NullBuffer)>> {
        let direction = i128::from(self.direction());
        let weights_of = |term: &Monomial, annotation: &mut WeightColumns| {
            let factors: Vec<Exact> =
                term.factors.iter().map(|factor| Exact::new(&annotation.values(factor)?)).try_collect()?;

            // The coefficient gives the term its sign, and converts it to the common unit.
            let term_unit = factors.iter().map(|factor| factor.unit).fold(Unit::default(), Unit::times);
            let sign = W::wrapped(if term.negated { -direction } else { direction });
            let coefficient = term_unit.count_of::<W>(unit).product(&sign);
            let mut values = factors[0].map(annotation.exec, |word: W| word.product(&coefficient))?;
            for factor in &factors[1..] {
                values = annotation.exec.zip(&values, &factor.map(annotation.exec, |word: W| word)?, W::product)?;
            }
            Ok(vec![(term.factors[0].atom, algebra.column(values.map(&lift)))])
        };
        let best = self.total(algebra, weights_of, move |least| Some(read(least)?.product(&W::wrapped(direction))))?;
        Ok(Box::new(move |rows, exec| {
            let best = best(rows, exec)?;
            let words = best.iter().map(|best| best.clone().unwrap_or(W::wrapped(0)));
            Ok((Totals::new(words, unit), best.iter().map(Option::is_some).collect()))
        }))
    }

    /// Finds the best products of integers or decimals. A negative factor swaps least and greatest, so the weights are
    /// intervals.
    fn exact_products(&mut self) -> Result<Finish<ArrayRef>> {
        let (algebra, digits) = (Interval::<i128>::default(), scale(&self.measure.data_type));
        let weights_of = |term: &Monomial, factor: &Factor, annotation: &mut WeightColumns| {
            // The first factor carries the term's sign, and the power of ten that gives it the scale of the result.
            let mut coefficient = sign(term, factor);
            if std::ptr::eq(factor, &term.factors[0]) {
                let scales = term.factors.iter().map(|factor| Ok(scale(annotation.values(factor)?.data_type())));
                coefficient *= 10i128.pow(digits.saturating_sub(scales.sum::<Result<_>>()?));
            }
            let as_interval = |value: i128| Some((value.times(coefficient), value.times(coefficient)));
            Exact::new(&annotation.values(factor)?)?.map(annotation.exec, as_interval)
        };
        let best = self.of_factors(&algebra, weights_of, end(self.greatest))?;
        let (name, data_type) = (self.measure.name.clone(), self.measure.data_type.clone());
        Ok(Box::new(move |rows, exec| {
            let best = best(rows, exec)?;
            let nulls = best.iter().map(Option::is_some).collect();
            exact_column(
                &name,
                best.into_iter().map(Option::unwrap_or_default).collect(),
                digits,
                Some(nulls),
                &data_type,
            )
        }))
    }

    /// Handles LEAST and GREATEST, and values of any ordered type. It ranks the values of all factors together, and
    /// uses the ranks as weights.
    fn bottleneck(&mut self) -> Result<Finish<ArrayRef>> {
        let (measure, exec) = (self.measure, self.annotation.exec);

        // Concatenate the values of the distinct factors, and note where each starts.
        let mut parts = vec![new_empty_array(&measure.data_type)];
        let mut starts: Vec<(&Factor, usize)> = Vec::new();
        for factor in measure.cases.iter().flat_map(|case| case.factors()) {
            if !starts.iter().any(|(other, _)| *other == factor) {
                starts.push((factor, parts.iter().map(|part| part.len()).sum()));
                parts.push(cast(&self.annotation.values(factor)?, &measure.data_type)?);
            }
        }
        let values = concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;

        // Rank them from the worst to the best. The ranks start at 1, since 0 stands for a group without rows.
        let by_rank = sorted_rows(&values, !self.greatest, exec)?;
        let mut ranks = exec.filled(values.len(), 0)?;
        for (&row, rank) in by_rank.iter().zip(1..) {
            ranks[row as usize] = rank;
        }

        // LEAST and GREATEST ignore a NULL, so its weight is the one that changes no product.
        let weights_of = |_: &Monomial, factor: &Factor, annotation: &mut WeightColumns| {
            let start = starts.iter().find(|(other, _)| *other == factor).map_or(0, |(_, start)| *start);
            let own = annotation.values(factor)?;
            let nulls = own.logical_nulls();
            let rank = |row| {
                if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
                    Bottleneck.one()
                } else {
                    ranks[start + row]
                }
            };
            Ok(exec.tabulate(own.len(), rank)?)
        };
        let rows = self
            .of_factors(&Bottleneck, weights_of, move |rank| by_rank.get((*rank as usize).checked_sub(1)?).copied())?;
        Ok(Box::new(move |batch, exec| Ok(take(&values, &UInt32Array::from(rows(batch, exec)?), None)?)))
    }
}

/// Reads a tropical total, whose greatest value stands for a group without rows.
fn unless_empty<T: PrimInt>(least: &T) -> Option<T> {
    if *least == T::max_value() { None } else { Some(*least) }
}

/// Returns the sign of `factor`. A term's sign goes on its first factor.
fn sign(term: &Monomial, factor: &Factor) -> i128 {
    if term.negated && std::ptr::eq(factor, &term.factors[0]) { -1 } else { 1 }
}

/// Returns a function that picks the upper end of an interval if `greatest`, and otherwise the lower.
fn end<T: Copy>(greatest: bool) -> impl Fn(&Option<(T, T)>) -> Option<T> {
    move |interval| interval.map(|(least, most)| if greatest { most } else { least })
}
