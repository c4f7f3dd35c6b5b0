//! Computes variance, covariance, correlation and regression from exact sums of powers.
//!
//! **Idea.** `n · Σxy − Σx · Σy` loses digits in floats, and none in integers. Each of those sums is a sum of products
//! of one-table terms, so it takes linear time, and a co-moment is rounded once, at the end.
//!
//! **Cost.** One weight column for each pair of terms.

use arrow::array::{ArrayRef, Float64Array};
use datafusion_common::Result;
use itertools::iproduct;
use nonesuch_engine::semiring::{Moments, Statistic};
use num_bigint::BigInt;

use super::non_finite::non_finite_sum;
use super::numbers::Totals;
use super::sums::{Terms, count, exact_sum, terms};
use super::weight_columns::{Finish, Mask, WeightColumns};
use crate::faq::{Case, Measure, Monomial};
use crate::functions::cast;

/// Picks the terms of one of a statistic's two arguments.
type Argument = fn(&Case) -> &[Monomial];

/// In `regr_slope(y, x)` the first argument is `y`. A statistic of one argument, such as a variance, uses it as both.
const Y: Argument = |case| &case.terms;
const X: Argument = |case| if case.paired.is_empty() { &case.terms } else { &case.paired };

/// Adds the weight columns of `statistic`, and returns the function that computes its result column.
pub fn statistic(
    measure: &Measure,
    statistic: Statistic,
    masks: &[Mask],
    annotation: &mut WeightColumns,
) -> Result<Finish<ArrayRef>> {
    let (counts, name, data_type) = (count(masks, annotation)?, measure.name.clone(), measure.data_type.clone());
    if statistic.degree() == 0 {
        return Ok(Box::new(move |rows, exec| counts(rows, exec)?.into_column(&name, None, &data_type)));
    }

    // Add the sum of each argument, and for a statistic of degree 2 the sum of each product of two.
    let is_paired = measure.cases.iter().any(|case| !case.paired.is_empty() && case.paired != case.terms);
    let arguments = if is_paired { &[Y, X][..] } else { &[Y] };
    let (mut sums, mut products) = (Vec::new(), Vec::new());
    for (i, &argument) in arguments.iter().enumerate() {
        let terms = terms(measure, masks, argument);
        sums.push((exact_sum(&terms, annotation)?, non_finite_sum(&terms, annotation)?));
        if statistic.degree() == 2 {
            for (j, &other) in arguments[..=i].iter().enumerate() {
                products.push((i, j, exact_sum(&multiplied(measure, masks, argument, other), annotation)?));
            }
        }
    }
    Ok(Box::new(move |rows, exec| {
        let (counts, len) = (counts(rows, exec)?, rows.tuples.len);

        // Compute the exact sum and the mean of each argument.
        let (mut totals, mut means) = (Vec::new(), Vec::new());
        for (finite, non_finite) in &sums {
            let finite = finite(rows, exec)?;
            let non_finite = match non_finite {
                Some(non_finite) => non_finite(rows, exec)?,
                None => vec![0.0; len],
            };

            // The mean is rounded only once. So the mean of equal values is exactly that value, and merging the results
            // of several shards does not give them a variance.
            let mean = |row| finite.unit.quotient(&finite.big(row), &counts.big(row).max(1.into()));
            means.push(Vec::from_iter((0..len).map(|row| mean(row) + non_finite[row])));
            totals.push(finite);
        }

        // Compute the co-moments yy, xy and xx, in that order. An infinity or NaN among the values makes them NaN.
        let mut spreads = Vec::new();
        for (i, j, products) in &products {
            let spread = co_moments(&counts, &totals[*i], &totals[*j], &products(rows, exec)?, len);
            let is_finite = |row: usize| means[*i][row].is_finite() && means[*j][row].is_finite();
            spreads.push(Vec::from_iter((0..len).map(|row| if is_finite(row) { spread[row] } else { f64::NAN })));
        }

        // Compute the statistic from those. With one argument, each list has one column, which serves for both x and y.
        let at =
            |columns: &[Vec<f64>], i: usize, row: usize| columns.get(i).or(columns.last()).map_or(0.0, |all| all[row]);
        let value = |row| {
            let (yy, xy, xx) = (at(&spreads, 0, row), at(&spreads, 1, row), at(&spreads, 2, row));
            statistic.of(Moments {
                count: counts.float(row),
                mean_y: means[0][row],
                mean_x: at(&means, 1, row),
                yy,
                xx,
                xy,
            })
        };
        cast(&(0..len).map(value).collect::<Float64Array>(), &data_type)
    }))
}

/// Returns the terms of the product of two arguments.
fn multiplied(measure: &Measure, masks: &[Mask], first: Argument, second: Argument) -> Terms {
    let product = |a: &Monomial, b: &Monomial| {
        let mut factors = [&a.factors[..], &b.factors].concat();

        // The factors are put in one order, so that `a · b` and `b · a` share a weight column.
        factors.sort_by_key(|factor| factor.atom);
        Monomial { negated: a.negated != b.negated, factors }
    };
    let of_case = |(mask, case): (&Mask, &Case)| {
        iproduct!(first(case), second(case)).map(|(a, b)| (mask.clone(), product(a, b))).collect::<Terms>()
    };
    masks.iter().zip(&measure.cases).flat_map(of_case).collect()
}

/// Returns `Σxy − Σx · Σy / n` for each group.
fn co_moments(counts: &Totals, x: &Totals, y: &Totals, products: &Totals, len: usize) -> Vec<f64> {
    let unit = x.unit.times(y.unit);
    let scale: BigInt = products.unit.count_of(unit);
    let co_moment = |row| match counts.big(row) {
        count if count == BigInt::ZERO => 0.0,
        count => unit.quotient(&(&count * products.big(row) * &scale - x.big(row) * y.big(row)), &count),
    };
    (0..len).map(co_moment).collect()
}
