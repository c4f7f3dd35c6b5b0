//! Builds the weight columns of a sum of products, one for each term.
//!
//! **Idea.** Multiplying `(a − b)²` out gives terms that are large and nearly cancel, so floats would lose every digit.
//! Where that can happen the sum is taken in integers, in the narrowest word that a bound on it allows.
//!
//! **Invariant.** A sum is at least as accurate as one that is taken row by row.
//!
//! **Cost.** One weight column for each term. Floats of very different sizes need long integers, which are slower but
//! still linear.

use std::any::type_name;

use arrow::array::AsArray;
use arrow::datatypes::{DataType, Float64Type, i256};
use datafusion_common::Result;
use nonesuch_engine::BuiltinSemiring;
use nonesuch_engine::semiring::{FloatSum, IntegerSum, Word};
use num_bigint::BigInt;

use super::non_finite::non_finite_sum;
use super::numbers::{Exact, NARROW_BITS, Totals, Unit, WIDE_BITS, WIDEST_BITS, floats};
use super::weight_columns::{Finish, Mask, Total, WeightColumns};
use crate::faq::{Case, Measure, Monomial};
use crate::functions::cast;

/// No product or sum of numbers up to this many bits overflows a double.
const SAFE_FLOAT_BITS: f64 = 768.0;

/// Products to be added up, each over the rows in its mask.
pub type Terms = Vec<(Mask, Monomial)>;

/// Returns the terms of the `argument` of each case of `measure`, each with the mask of its case.
pub fn terms(measure: &Measure, masks: &[Mask], argument: impl Fn(&Case) -> &[Monomial]) -> Terms {
    let cases = masks.iter().zip(&measure.cases);
    cases.flat_map(|(mask, case)| argument(case).iter().map(|term| (mask.clone(), term.clone()))).collect()
}

/// The units of some terms, and a bound on their size. These decide which integer type can hold their sum.
pub struct Sizes {
    /// The unit of each term.
    units: Vec<Unit>,
    /// A unit that all the terms are whole numbers of.
    pub unit: Unit,
    /// The bits in a bound on their sum on any one row, in that unit.
    pub bits: f64,
}

impl Sizes {
    pub fn of<'a>(terms: impl Iterator<Item = &'a Monomial>, annotation: &mut WeightColumns) -> Result<Self> {
        // Multiplying factors multiplies their units, and adds their bits.
        let (mut units, mut term_bits) = (Vec::new(), Vec::new());
        for term in terms {
            let (mut unit, mut bits) = (Unit::default(), 0.0);
            for factor in &term.factors {
                let exact = Exact::new(&annotation.values(factor)?)?;
                unit = unit.times(exact.unit);
                bits += exact.bits();
            }
            units.push(unit);
            term_bits.push(bits);
        }

        // In the common unit, the sum is at most the largest term times the number of terms.
        let unit = Unit::common(units.iter().copied());
        let largest = units.iter().zip(term_bits).map(|(own, bits)| bits + own.bits_of(unit)).fold(0.0, f64::max);
        Ok(Self { bits: largest + (units.len().max(1) as f64).log2(), units, unit })
    }
}

/// Counts the rows in the disjoint `masks`.
pub fn count(masks: &[Mask], annotation: &mut WeightColumns) -> Result<Finish<Totals>> {
    let one = |mask| (mask, Monomial { negated: false, factors: Vec::new() });
    exact_sum(&Mask::merged(masks).into_iter().map(one).collect(), annotation)
}

/// Sums `terms` exactly, in integers. Infinities and NaN count as zero.
pub fn exact_sum(terms: &Terms, annotation: &mut WeightColumns) -> Result<Finish<Totals>> {
    let sizes = Sizes::of(terms.iter().map(|(_, term)| term), annotation)?;
    let sum = match annotation.bits_of_sum(sizes.bits)? {
        ..NARROW_BITS => sum_in::<i64>,
        ..WIDE_BITS => sum_in::<i128>,
        ..WIDEST_BITS => sum_in::<i256>,
        _ => sum_in::<BigInt>,
    };
    sum(terms, &sizes, annotation)
}

/// Sums `terms` in the integer type `W`, which must be wide enough for their `sizes`.
fn sum_in<W: Word>(terms: &Terms, sizes: &Sizes, annotation: &mut WeightColumns) -> Result<Finish<Totals>>
where
    IntegerSum<W>: BuiltinSemiring<Value = W>,
{
    let (algebra, unit) = (IntegerSum::<W>::NEW, sizes.unit);
    let mut total = Total::new(algebra.unit_column());
    for ((mask, term), term_unit) in terms.iter().zip(&sizes.units) {
        let identity = format!("{} {unit:?} {term:?}", type_name::<W>());
        annotation.add(&mut total, Some(identity), mask, |annotation| {
            // A constant on the first atom gives the term its sign, and converts it to the common unit.
            let mut columns = Vec::new();
            if term.negated || *term_unit != unit {
                let sign = W::wrapped(if term.negated { -1 } else { 1 });
                columns.push((0, algebra.constant_column(term_unit.count_of::<W>(unit).product(&sign))));
            }
            for factor in &term.factors {
                let words = Exact::new(&annotation.values(factor)?)?.map(annotation.exec, |word: W| word)?;
                columns.push((factor.atom, algebra.column(words)));
            }
            Ok(columns)
        })?;
    }
    Ok(Box::new(move |rows, exec| {
        let totals = total.at(rows, exec)?;
        let totals = totals.values::<IntegerSum<W>>()?;
        Ok(Totals::new((0..rows.tuples.len).map(|row| totals.get(row).clone()), unit))
    }))
}

/// Sums `terms` to doubles. It does so in floats where that is accurate, and otherwise exactly with one rounding at the
/// end.
pub fn float_sum(terms: &Terms, annotation: &mut WeightColumns) -> Result<Finish<Vec<f64>>> {
    let in_floats = is_safe_in_floats(terms, annotation)?;
    let finite: Finish<Vec<f64>> = if in_floats {
        sum_in_floats(terms, annotation)?
    } else {
        let totals = exact_sum(terms, annotation)?;
        Box::new(move |rows, exec| {
            let totals = totals(rows, exec)?;
            Ok((0..rows.tuples.len).map(|row| totals.float(row)).collect())
        })
    };

    // A plain sum of floats carries its infinities and NaN itself. Any other needs them tracked apart.
    if in_floats && terms.iter().all(|(_, term)| term.factors.len() == 1) {
        return Ok(finite);
    }
    let Some(non_finite) = non_finite_sum(terms, annotation)? else { return Ok(finite) };
    Ok(Box::new(move |rows, exec| {
        let sums = finite(rows, exec)?.into_iter().zip(non_finite(rows, exec)?);
        Ok(sums.map(|(finite, non_finite)| if non_finite == 0.0 { finite } else { non_finite }).collect())
    }))
}

/// Whether some factor is a float, no row's terms can cancel, and no partial sum can overflow before it is multiplied.
fn is_safe_in_floats(terms: &Terms, annotation: &mut WeightColumns) -> Result<bool> {
    // Neighbouring terms with one mask are added on the same row, as in `sum(a.x + b.y)`. A negative one may then
    // cancel.
    let adds_within_row = terms.windows(2).any(|pair| pair[0].0 == pair[1].0);
    let (mut has_floats, mut is_safe) = (false, true);
    for (_, term) in terms {
        is_safe &= !(adds_within_row && term.negated);
        for factor in &term.factors {
            let values = annotation.values(factor)?;
            has_floats |= values.data_type().is_floating();
            if adds_within_row || term.factors.len() > 1 {
                // Each factor may use an equal share of the exponent's range.
                let largest = (SAFE_FLOAT_BITS / term.factors.len() as f64).exp2();
                let fits = |value: f64| {
                    let may_cancel = adds_within_row && value < 0.0;
                    let is_extreme = value.is_normal() && (value.abs() > largest || value.abs() < 1.0 / largest);
                    !may_cancel && !is_extreme
                };
                is_safe &= cast(&values, &DataType::Float64)?.as_primitive::<Float64Type>().iter().flatten().all(fits);
            }
        }
    }
    Ok(has_floats && is_safe)
}

fn sum_in_floats(terms: &Terms, annotation: &mut WeightColumns) -> Result<Finish<Vec<f64>>> {
    let mut total = Total::new(FloatSum.unit_column());
    for (mask, term) in terms {
        annotation.add(&mut total, Some(format!("float {term:?}")), mask, |annotation| {
            let mut columns = Vec::new();
            if term.negated {
                columns.push((0, FloatSum.constant_column(-1.0)));
            }
            for factor in &term.factors {
                let values =
                    annotation.exec.map(&floats(&annotation.values(factor)?)?, |&value| FloatSum::lift(value))?;
                columns.push((factor.atom, FloatSum.column(values)));
            }
            Ok(columns)
        })?;
    }
    Ok(Box::new(move |rows, exec| {
        let totals = total.at(rows, exec)?;
        let totals = totals.values::<FloatSum>()?;
        Ok((0..rows.tuples.len).map(|row| *totals.get(row)).collect())
    }))
}
