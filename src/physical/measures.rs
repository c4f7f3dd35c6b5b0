//! Each aggregate as channels, and the way from their totals to its column.

use std::any::type_name;
use std::num::Wrapping;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, Float64Array};
use datafusion::arrow::datatypes::{DataType, i256};
use datafusion::common::{Result, internal_datafusion_err};
use num_bigint::BigInt;

use super::channels::{Channels, Mask, NARROW_BITS, Total, WIDE_BITS};
use super::compile::Failure;
use super::extremes::extreme;
use super::numbers::{Exact, Word, exact_column, floats, nulls, scale};
use crate::engine::{Live, Meter, Rows, WeightColumn};
use crate::faq::{Formula, Measure, Monomial};
use crate::functions::{Named, cast, implementation, overflow};
use crate::semiring::{Algebra, Boolean, FloatSum, IntegerSum};

/// Makes something of a batch of totals.
pub type Finish<T> = Box<dyn Fn(&Rows, &Meter) -> Result<T> + Send + Sync>;

pub fn measure(measure: &Measure, channels: &mut Channels) -> Result<Finish<ArrayRef>> {
    let required = if matches!(measure.formula, Formula::Extreme { shape: crate::faq::Shape::Bottleneck, .. }) {
        1
    } else {
        usize::MAX
    };
    let masks = measure.cases.iter().map(|case| channels.mask(case, required)).collect::<Result<Vec<_>>>()?;
    let (name, data_type) = (measure.name.clone(), measure.data_type.clone());
    let as_counts = move |counts: Finish<Vec<i128>>| -> Finish<ArrayRef> {
        Box::new(move |rows, meter| exact_column(&name, counts(rows, meter)?, 0, None, &data_type))
    };
    match &measure.formula {
        Formula::Count => Ok(as_counts(count(measure, &masks, channels)?)),
        Formula::CountDistinct(_) => {
            // Before the recount its weights are ignored; after it they are below the rows of one table.
            let mut total = Total::new(WeightColumn::ones(&IntegerSum::<Wrapping<i64>>::default()));
            channels.add(&mut total, None, &Mask::default(), |_| Ok(Vec::new()))?;
            channels.recounted.extend(&total.channels);
            Ok(as_counts(read_exact::<Wrapping<i64>>(measure, total)))
        }
        Formula::Sum | Formula::Average => sum(measure, &masks, channels),
        Formula::Extreme { greatest, shape } => extreme(measure, *greatest, *shape, &masks, channels),
        Formula::Truth { all, true_cases } => {
            let (all, any_true, any_false) =
                (*all, any(&masks[..*true_cases], channels)?, any(&masks[*true_cases..], channels)?);
            Ok(Box::new(move |rows, meter| {
                let (any_true, any_false) = (any_true(rows, meter)?, any_false(rows, meter)?);
                let value = |row| {
                    (any_true.get(row) || any_false.get(row))
                        .then(|| if all { !any_false.get(row) } else { any_true.get(row) })
                };
                Ok(Arc::new((0..rows.tuples.len).map(value).collect::<BooleanArray>()))
            }))
        }
        Formula::Named(function) => {
            let named = implementation::<Named>(function.inner().as_ref())
                .ok_or_else(|| internal_datafusion_err!("{} is no semiring", function.name()))?;
            named_semiring(measure, named, &masks, channels)
        }
    }
}

/// Whether a group has a row in one of `masks`.
fn any(masks: &[Mask], channels: &mut Channels) -> Result<Finish<Live>> {
    let masks = Mask::merged(masks);
    if masks.iter().any(Mask::is_everything) {
        return Ok(Box::new(|rows, _| Ok(rows.live.clone())));
    }
    let mut total = Total::new(WeightColumn::ones(&Boolean));
    masks.iter().try_for_each(|mask| channels.add(&mut total, Some("Boolean".into()), mask, |_| Ok(Vec::new())))?;
    Ok(Box::new(move |rows, meter| {
        let totals = total.at(rows, meter)?;
        let totals = totals.values::<Boolean>()?;
        Ok(Live::tabulate(rows.tuples.len, meter, |row| *totals.get(row))?)
    }))
}

fn count(measure: &Measure, masks: &[Mask], channels: &mut Channels) -> Result<Finish<Vec<i128>>> {
    let one = Monomial { negated: false, factors: Vec::new() };
    Ok(exact_sum(measure, &Mask::merged(masks).iter().map(|mask| (mask, &one)).collect::<Vec<_>>(), channels)?.0)
}

fn sum(measure: &Measure, masks: &[Mask], channels: &mut Channels) -> Result<Finish<ArrayRef>> {
    let terms: Vec<_> = masks
        .iter()
        .zip(&measure.cases)
        .flat_map(|(mask, case)| case.terms.iter().map(move |term| (mask, term)))
        .collect();
    let mut inexact = false;
    for factor in measure.cases.iter().flat_map(|case| case.factors()) {
        inexact |= channels.values(factor)?.data_type().is_floating();
    }
    let (name, data_type) = (measure.name.clone(), measure.data_type.clone());
    let divisors: Finish<(Live, Option<Vec<i128>>)> = if measure.formula == Formula::Average {
        let counts = count(measure, masks, channels)?;
        Box::new(move |rows, meter| {
            let counts = counts(rows, meter)?;
            Ok((Live::tabulate(counts.len(), meter, |row| counts[row] > 0)?, Some(counts)))
        })
    } else {
        let present = any(masks, channels)?;
        Box::new(move |rows, meter| Ok((present(rows, meter)?, None)))
    };

    if !inexact && !data_type.is_floating() {
        let (sums, digits) = exact_sum(measure, &terms, channels)?;
        return Ok(Box::new(move |rows, meter| {
            let (mut sums, (present, counts)) = (sums(rows, meter)?, divisors(rows, meter)?);
            let shown = if counts.is_some() { scale(&data_type).max(digits) } else { digits };
            let shift = i256::from_i128(10).wrapping_pow(shown - digits);
            for (sum, count) in sums.iter_mut().zip(counts.into_iter().flatten()) {
                let mean = i256::from_i128(*sum).wrapping_mul(shift).wrapping_div(i256::from_i128(count.max(1)));
                *sum = mean.to_i128().ok_or_else(|| overflow(&name, &data_type))?;
            }
            exact_column(&name, sums, shown, nulls(&present, rows.tuples.len), &data_type)
        }));
    }
    let sums: Finish<Vec<f64>> = if inexact {
        float_sum(&terms, channels)?
    } else {
        let (sums, digits) = exact_sum(measure, &terms, channels)?;
        Box::new(move |rows, meter| {
            Ok(sums(rows, meter)?.into_iter().map(|sum| sum as f64 / 10f64.powi(digits as i32)).collect())
        })
    };
    Ok(Box::new(move |rows, meter| {
        let (mut sums, (present, counts)) = (sums(rows, meter)?, divisors(rows, meter)?);
        sums.iter_mut().zip(counts.into_iter().flatten()).for_each(|(sum, count)| *sum /= count as f64);
        cast(&Float64Array::new(sums.into(), nulls(&present, rows.tuples.len)), &data_type)
    }))
}

fn float_sum(terms: &[(&Mask, &Monomial)], channels: &mut Channels) -> Result<Finish<Vec<f64>>> {
    let mut total = Total::new(WeightColumn::ones(&FloatSum));
    for (mask, term) in terms {
        channels.add(&mut total, Some(format!("float {term:?}")), mask, |channels| {
            let mut columns = Vec::from_iter(term.negated.then(|| (0, WeightColumn::same(&FloatSum, -1.0))));
            for factor in &term.factors {
                let values = floats(&channels.values(factor)?)?;
                columns.push((
                    factor.atom,
                    WeightColumn::each(
                        &FloatSum,
                        channels.meter.tabulate(values.len(), |row| FloatSum::lift(values[row]))?,
                    ),
                ));
            }
            Ok(columns)
        })?;
    }
    Ok(Box::new(move |rows, meter| {
        let totals = total.at(rows, meter)?;
        let totals = totals.values::<FloatSum>()?;
        Ok((0..rows.tuples.len).map(|row| *totals.get(row)).collect())
    }))
}

/// The sum of `terms` in the narrowest word that no answer can overflow, and its digits after the point.
fn exact_sum(
    measure: &Measure,
    terms: &[(&Mask, &Monomial)],
    channels: &mut Channels,
) -> Result<(Finish<Vec<i128>>, u32)> {
    let mut sizes = Vec::new();
    for (_, term) in terms {
        let (mut magnitude, mut digits) = (1.0, 0);
        for factor in &term.factors {
            let values = channels.values(factor)?;
            (magnitude, digits) = (magnitude * Exact::new(&values)?.magnitude(), digits + scale(values.data_type()));
        }
        sizes.push((magnitude, digits));
    }
    let digits = sizes.iter().map(|size| size.1).max().unwrap_or(0);
    let shifts: Vec<u32> = sizes.iter().map(|size| digits - size.1).collect();
    let largest_row: f64 = sizes.iter().zip(&shifts).map(|(size, &shift)| size.0 * 10f64.powi(shift as i32)).sum();
    let sum = match channels.bits_of_sum(largest_row)? {
        ..NARROW_BITS => sum_in::<Wrapping<i64>>,
        ..WIDE_BITS => sum_in::<Wrapping<i128>>,
        _ => sum_in::<BigInt>,
    };
    Ok((sum(measure, terms, &shifts, channels)?, digits))
}

fn sum_in<W>(
    measure: &Measure,
    terms: &[(&Mask, &Monomial)],
    shifts: &[u32],
    channels: &mut Channels,
) -> Result<Finish<Vec<i128>>>
where
    W: Word,
    IntegerSum<W>: Algebra<Value = W> + Default,
{
    let algebra = IntegerSum::<W>::default();
    let mut total = Total::new(WeightColumn::ones(&algebra));
    for ((mask, term), &shift) in terms.iter().zip(shifts) {
        channels.add(&mut total, Some(format!("{} {shift} {term:?}", type_name::<W>())), mask, |channels| {
            let sign = W::wrapped(if term.negated { -1 } else { 1 });
            let coefficient = (0..shift).fold(sign, |product, _| algebra.multiply(&product, &W::wrapped(10)));
            let mut columns =
                Vec::from_iter((term.negated || shift > 0).then(|| (0, WeightColumn::same(&algebra, coefficient))));
            for factor in &term.factors {
                columns.push((
                    factor.atom,
                    Exact::new(&channels.values(factor)?)?.weights(&algebra, channels.meter, W::wrapped)?,
                ));
            }
            Ok(columns)
        })?;
    }
    Ok(read_exact::<W>(measure, total))
}

fn read_exact<W: Word>(measure: &Measure, total: Total) -> Finish<Vec<i128>>
where
    IntegerSum<W>: Algebra<Value = W>,
{
    let (name, data_type): (String, DataType) = (measure.name.clone(), measure.data_type.clone());
    Box::new(move |rows, meter| {
        let totals = total.at(rows, meter)?;
        let totals = totals.values::<IntegerSum<W>>()?;
        (0..rows.tuples.len).map(|row| totals.get(row).exact().ok_or_else(|| overflow(&name, &data_type))).collect()
    })
}

fn named_semiring(
    measure: &Measure,
    named: &Named,
    masks: &[Mask],
    channels: &mut Channels,
) -> Result<Finish<ArrayRef>> {
    let semiring = Arc::clone(&named.semiring);
    let mut total = Total::new(semiring.ones());
    for (case, mask) in measure.cases.iter().zip(masks) {
        let mut columns = Vec::new();
        for factor in case.factors() {
            let lifted = semiring.lift(&channels.values(factor)?, channels.meter)?;
            if let Some((rows, error)) = lifted.refused {
                channels.alarm(mask.clone(), factor.atom, &Failure { rows, error: Arc::new(error) })?;
            }
            columns.push((factor.atom, lifted.weights));
        }
        channels.add(&mut total, None, mask, |_| Ok(columns))?;
    }
    let present = any(masks, channels)?;
    Ok(Box::new(move |rows, meter| {
        Ok(semiring.finish(&total.at(rows, meter)?, &present(rows, meter)?, rows.tuples.len)?)
    }))
}
