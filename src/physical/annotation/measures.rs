//! Builds the weight columns of each aggregate, and the function that turns their totals into its result.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, Float64Array};
use datafusion_common::{Result, internal_datafusion_err};
use nonesuch_engine::semiring::{Boolean, Word};
use nonesuch_engine::{BuiltinSemiring, Rows, SelectionMask};
use num_bigint::BigInt;

use super::extremes::extreme;
use super::non_finite::replan_on_infinities;
use super::numbers::{Totals, exact_column, nulls, scale};
use super::statistics::statistic;
use super::sums::{count, exact_sum, float_sum, terms};
use super::weight_columns::{Finish, Mask, Total, WeightColumns};
use crate::compat::functions::overflow;
use crate::faq::{Case, Formula, Measure, Monomial, Shape};
use crate::functions::{SemiringAggregate, cast, implementation};
use crate::physical::compile::Failure;

/// Adds the weight columns of `measure`, and returns the function that computes its result column.
pub fn measure(measure: &Measure, annotation: &mut WeightColumns) -> Result<Finish<ArrayRef>> {
    if measure.distinct.is_none() {
        return over_cases(measure, annotation);
    }

    // An aggregate with DISTINCT is the plain aggregate over the codes of its variable.
    let terms = vec![Monomial { negated: false, factors: vec![annotation.distinct_factor()] }];
    let cases = vec![Case { terms, ..Case::default() }];
    annotation.recounting = true;
    let finish = over_cases(&Measure { cases, ..measure.clone() }, annotation);
    annotation.recounting = false;
    finish
}

/// Does the work of [`measure`] for an aggregate without DISTINCT. Each of its cases applies to the rows in one mask.
fn over_cases(measure: &Measure, annotation: &mut WeightColumns) -> Result<Finish<ArrayRef>> {
    // LEAST and GREATEST ignore a NULL after their first argument. Any other NULL factor drops its row.
    let required =
        if matches!(measure.formula, Formula::Extreme { shape: Shape::Bottleneck, .. }) { 1 } else { usize::MAX };
    let masks = measure.cases.iter().map(|case| annotation.mask(case, required)).collect::<Result<Vec<_>>>()?;
    replan_on_infinities(measure, annotation)?;
    let (name, data_type) = (measure.name.clone(), measure.data_type.clone());
    match &measure.formula {
        Formula::Count => {
            let counts = count(&masks, annotation)?;
            Ok(Box::new(move |rows, exec| counts(rows, exec)?.into_column(&name, None, &data_type)))
        }
        Formula::Sum => sum(measure, &masks, annotation),
        Formula::Average => average(measure, &masks, annotation),
        Formula::Statistic(which) => statistic(measure, *which, &masks, annotation),
        Formula::Extreme { greatest, shape } => extreme(measure, *greatest, *shape, &masks, annotation),
        Formula::Truth { all, true_cases } => {
            let (true_masks, false_masks) = masks.split_at(*true_cases);
            bool_aggregate(*all, true_masks, false_masks, annotation)
        }
        Formula::Named(function) => {
            let named = implementation::<SemiringAggregate>(function.inner().as_ref())
                .ok_or_else(|| internal_datafusion_err!("{} is no semiring", function.name()))?;
            named_semiring(measure, named, &masks, annotation)
        }
    }
}

/// Builds BOOL_AND if `all`, or else BOOL_OR, from the rows on which its argument is true and those on which it is
/// false.
fn bool_aggregate(
    all: bool,
    true_masks: &[Mask],
    false_masks: &[Mask],
    annotation: &mut WeightColumns,
) -> Result<Finish<ArrayRef>> {
    let any_true = has_rows_in(true_masks, annotation)?;
    let any_false = has_rows_in(false_masks, annotation)?;
    Ok(Box::new(move |rows, exec| {
        let (any_true, any_false) = (any_true(rows, exec)?, any_false(rows, exec)?);
        let value = |row| match (any_true.get(row), any_false.get(row)) {
            (false, false) => None,
            (_, has_false) if all => Some(!has_false),
            (has_true, _) => Some(has_true),
        };
        Ok(Arc::new((0..rows.tuples.len).map(value).collect::<BooleanArray>()))
    }))
}

/// Returns a function that tells which groups have a row in one of `masks`.
fn has_rows_in(masks: &[Mask], annotation: &mut WeightColumns) -> Result<Finish<SelectionMask>> {
    let masks = Mask::merged(masks);
    if masks.iter().any(Mask::is_everything) {
        return Ok(Box::new(|rows, _| Ok(rows.live.clone())));
    }
    let mut total = Total::new(Boolean.unit_column());
    for mask in &masks {
        annotation.add(&mut total, Some("Boolean".into()), mask, |_| Ok(Vec::new()))?;
    }
    Ok(Box::new(move |rows, exec| {
        let totals = total.at(rows, exec)?;
        let totals = totals.values::<Boolean>()?;
        Ok(SelectionMask::tabulate(rows.tuples.len, exec, |row| *totals.get(row))?)
    }))
}

/// Builds SUM, which is NULL for a group that has no row in `masks`.
fn sum(measure: &Measure, masks: &[Mask], annotation: &mut WeightColumns) -> Result<Finish<ArrayRef>> {
    let (terms, present) = (terms(measure, masks, |case| &case.terms), has_rows_in(masks, annotation)?);
    let (name, data_type) = (measure.name.clone(), measure.data_type.clone());
    let nulls = move |rows: &Rows, exec: &_| present(rows, exec).map(|present| nulls(&present, rows.tuples.len));
    if data_type.is_floating() {
        let sums = float_sum(&terms, annotation)?;
        return Ok(Box::new(move |rows, exec| {
            cast(&Float64Array::new(sums(rows, exec)?.into(), nulls(rows, exec)?), &data_type)
        }));
    }
    let sums = exact_sum(&terms, annotation)?;
    Ok(Box::new(move |rows, exec| sums(rows, exec)?.into_column(&name, nulls(rows, exec)?, &data_type)))
}

/// Builds AVG as a sum divided by a count. It is NULL where that count is zero.
fn average(measure: &Measure, masks: &[Mask], annotation: &mut WeightColumns) -> Result<Finish<ArrayRef>> {
    let (terms, counts) = (terms(measure, masks, |case| &case.terms), count(masks, annotation)?);
    let (name, data_type) = (measure.name.clone(), measure.data_type.clone());
    let nulls = |counts: &Totals, len| Some((0..len).map(|row| counts.narrow(row) != Some(0)).collect());
    if data_type.is_floating() {
        let sums = float_sum(&terms, annotation)?;
        return Ok(Box::new(move |rows, exec| {
            let counts = counts(rows, exec)?;
            let means = sums(rows, exec)?.into_iter().enumerate().map(|(row, sum)| sum / counts.float(row));
            cast(&Float64Array::new(means.collect(), nulls(&counts, rows.tuples.len)), &data_type)
        }));
    }
    let sums = exact_sum(&terms, annotation)?;
    Ok(Box::new(move |rows, exec| {
        let (sums, counts) = (sums(rows, exec)?, counts(rows, exec)?);

        // Give the sum the scale of the result before dividing. Long integers are used only if 128 bits overflow.
        let digits = scale(&data_type).max(sums.unit.tens);
        let shift = BigInt::from(10).pow(digits - sums.unit.tens);
        let narrow_mean = |row| Some(sums.narrow(row)?.checked_mul(shift.narrow()?)? / counts.narrow(row)?.max(1));
        let mean = |row| narrow_mean(row).or_else(|| (sums.big(row) * &shift / counts.big(row).max(1.into())).narrow());
        let means = (0..rows.tuples.len).map(mean).collect::<Option<_>>().ok_or_else(|| overflow(&name, &data_type))?;
        exact_column(&name, means, digits, nulls(&counts, rows.tuples.len), &data_type)
    }))
}

/// Adds a weight column for each case of an aggregate over a registered semiring.
fn named_semiring(
    measure: &Measure,
    named: &SemiringAggregate,
    masks: &[Mask],
    annotation: &mut WeightColumns,
) -> Result<Finish<ArrayRef>> {
    let semiring = Arc::clone(&named.semiring);
    let mut total = Total::new(semiring.ones());
    for (case, mask) in measure.cases.iter().zip(masks) {
        let mut columns = Vec::new();
        for factor in case.factors() {
            let lifted = semiring.lift(&annotation.values(factor)?, annotation.exec)?;
            if let Some((rows, error)) = lifted.refused {
                annotation.defer_error(mask.clone(), factor.atom, &Failure { rows, error: Arc::new(error) })?;
            }
            columns.push((factor.atom, lifted.weights));
        }
        annotation.add(&mut total, None, mask, |_| Ok(columns))?;
    }
    let present = has_rows_in(masks, annotation)?;
    Ok(Box::new(move |rows, exec| {
        Ok(semiring.finish(&total.at(rows, exec)?, &present(rows, exec)?, rows.tuples.len)?)
    }))
}
