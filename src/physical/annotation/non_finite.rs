//! Tracks the infinities and NaN of an aggregate across tables, in weight columns of their own. Their semiring is that
//! of [`Kinds`], in which a weight says which kinds of value occur.

use arrow::array::AsArray;
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{DataType, Float64Type};
use datafusion_common::Result;
use nonesuch_engine::semiring::{Algebra, Kinds};
use nonesuch_engine::{Buffer, BuiltinSemiring, WeightColumn};

use super::numbers::floats;
use super::sums::Terms;
use super::weight_columns::{Finish, Mask, Total, WeightColumns};
use crate::faq::{AtomId, Case, Factor, Measure, Monomial, ReplanReason};
use crate::functions::cast;

/// Whether some float among the values of `factors` passes `test`.
fn any<'a>(
    factors: impl Iterator<Item = &'a Factor>,
    test: fn(f64) -> bool,
    annotation: &mut WeightColumns,
) -> Result<bool> {
    for factor in factors {
        let values = annotation.values(factor)?;
        if values.data_type().is_floating()
            && cast(&values, &DataType::Float64)?.as_primitive::<Float64Type>().iter().flatten().any(test)
        {
            return Ok(true);
        }
    }
    Ok(false)
}

fn is_non_finite(value: f64) -> bool {
    !value.is_finite()
}

/// Asks for a replan if `measure` has multiplied a sum out and meets an infinity. The sign of `(a − b) · ∞` depends on
/// which of `a` and `b` is larger, and only the rows of the join can tell.
pub fn replan_on_infinities(measure: &Measure, annotation: &mut WeightColumns) -> Result<()> {
    let factors = measure.cases.iter().flat_map(Case::factors);
    if measure.multiplies_float_sums() && any(factors, f64::is_infinite, annotation)? {
        return Err(ReplanReason::Infinity.into());
    }
    Ok(())
}

/// Keeps in `mask` the rows on which every factor of `case` is finite.
pub fn finite_rows(case: &Case, mask: &mut Mask, annotation: &mut WeightColumns) -> Result<()> {
    for factor in case.factors() {
        let values = floats(&annotation.values(factor)?)?;
        mask.restrict(factor.atom, &BooleanBuffer::collect_bool(values.len(), |row| values[row].is_finite()));
    }
    Ok(())
}

/// Returns a weight column for each factor of `term`. Where terms are added, a term's factors belong to one atom and
/// are multiplied there.
fn weights_of(algebra: Kinds, term: &Monomial, annotation: &mut WeightColumns) -> Result<Vec<(AtomId, WeightColumn)>> {
    let (mut columns, exec) = (Vec::<(AtomId, Buffer<u8>)>::new(), annotation.exec);
    for (number, factor) in term.factors.iter().enumerate() {
        let sign = if term.negated && number == 0 { -1.0 } else { 1.0 };
        let mut kinds = exec.map(&floats(&annotation.values(factor)?)?, |value| Kinds::of(sign * value))?;
        if matches!(algebra, Kinds::OfSums)
            && let Some((_, earlier)) = columns.pop()
        {
            kinds = exec.zip(&earlier, &kinds, |a, b| Kinds::OfProducts.multiply(a, b))?;
        }
        columns.push((factor.atom, kinds));
    }
    Ok(columns.into_iter().map(|(atom, kinds)| (atom, algebra.column(kinds))).collect())
}

/// Returns the kinds of value in each group, or `None` if every factor is finite. Each of `parts` is a mask, and the
/// terms that count on its rows.
fn kinds(
    algebra: Kinds,
    parts: &[(&Mask, &[Monomial])],
    annotation: &mut WeightColumns,
) -> Result<Option<Finish<Vec<u8>>>> {
    if !any(parts.iter().flat_map(|(_, terms)| *terms).flat_map(|term| &term.factors), is_non_finite, annotation)? {
        return Ok(None);
    }
    let mut total = Total::new(algebra.unit_column());
    for (mask, terms) in parts {
        annotation.add(&mut total, None, mask, |annotation| {
            let mut columns = Vec::new();
            for term in *terms {
                columns.extend(weights_of(algebra, term, annotation)?);
            }
            Ok(columns)
        })?;
    }
    Ok(Some(Box::new(move |rows, exec| {
        let totals = total.at(rows, exec)?;
        let totals = totals.values::<Kinds>()?;
        Ok((0..rows.tuples.len).map(|row| *totals.get(row)).collect())
    })))
}

/// Returns the kinds of value that `cases` have in each group, or `None` if every factor is finite.
pub fn kinds_of_cases(
    algebra: Kinds,
    cases: &[Case],
    masks: &[Mask],
    annotation: &mut WeightColumns,
) -> Result<Option<Finish<Vec<u8>>>> {
    kinds(algebra, &masks.iter().zip(cases).map(|(mask, case)| (mask, &case.terms[..])).collect::<Vec<_>>(), annotation)
}

/// Returns for each group the sum of those values of `terms` that are not finite, which is zero if it has no such
/// value.
pub fn non_finite_sum(terms: &Terms, annotation: &mut WeightColumns) -> Result<Option<Finish<Vec<f64>>>> {
    let parts: Vec<_> = terms.iter().map(|(mask, term)| (mask, std::slice::from_ref(term))).collect();
    let Some(kinds) = kinds(Kinds::OfProducts, &parts, annotation)? else { return Ok(None) };
    let sum = |set| Kinds::examples(set).filter(|&value| is_non_finite(value)).sum();
    Ok(Some(Box::new(move |rows, exec| Ok(kinds(rows, exec)?.into_iter().map(sum).collect()))))
}
