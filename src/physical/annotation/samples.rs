//! Evaluates the weights of a sample, and the size that a ranking gives each group.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array};
use arrow::datatypes::{DataType, Float64Type};
use datafusion_common::{Result, internal_datafusion_err};
use nonesuch_engine::{Buffer, GroupSizes};

use super::weight_columns::WeightColumns;
use crate::faq::{Operand, Query, ReplanReason, SampleWeight, Var};
use crate::functions::cast;

/// With weights in this range, no sum over a join overflows, and no random sort key does.
const USABLE_WEIGHTS: std::ops::RangeInclusive<f64> = 1e-200..=1e200;

/// A size is stretched by this factor before it is rounded down. That covers the rounding of a DECIMAL to a DOUBLE here,
/// and of a rank to a REAL in the filter.
const SIZE_MARGIN: f64 = 1.0 + 1e-6;

/// Returns the variable that determines `operand`, and the operand's value for each code of that variable.
pub fn operand_values(query: &Query, operand: &Operand, annotation: &mut WeightColumns) -> Result<(Var, ArrayRef)> {
    Ok(match operand {
        Operand::Row(factor) => (query.atoms[factor.atom].row.unwrap_or_default(), annotation.all_values(factor)?),
        Operand::Key(var) => (*var, annotation.loaded.encoder.dictionary(*var)?.values()?),
    })
}

fn as_doubles(values: &ArrayRef) -> Result<Float64Array> {
    let doubles = cast(values, &DataType::Float64).map_err(|_| ReplanReason::NoRanking)?;
    Ok(doubles.as_primitive::<Float64Type>().clone())
}

/// Returns the last place at which each row can pass `rank <= size`. The filter above the block makes the exact test.
pub fn group_sizes(query: &Query, size: &Operand, annotation: &mut WeightColumns) -> Result<GroupSizes> {
    let (var, values) = operand_values(query, size, annotation)?;
    let values = as_doubles(&values)?;
    let last_place = |code: usize| match values.value(code) {
        _ if values.is_null(code) => 0,
        // NaN is above every number.
        size if size.is_nan() => u32::MAX,
        // The cast saturates, so a negative size keeps no row and a huge one keeps all.
        size => (size * SIZE_MARGIN) as u32,
    };
    Ok(GroupSizes { var, sizes: Arc::new(annotation.exec.tabulate(values.len(), last_place)?) })
}

/// Returns the variable that determines `weight`, and the weight of each of its codes.
///
/// If some row's weight is not a positive number, the sort key does not mean a sample by weight. The query is then
/// planned again, and evaluates the key as it is written.
pub fn sample_weights(
    query: &Query,
    weight: &SampleWeight<Operand>,
    annotation: &mut WeightColumns,
) -> Result<(Var, Buffer<f64>)> {
    let (var, values) = operand_values(query, &weight.value, annotation)?;
    let (values, exec) = (as_doubles(&values)?, annotation.exec);

    // A dictionary also has codes that no row has, such as that of NULL. Their weights do not matter.
    let mut tables = query.atoms.iter().zip(&annotation.loaded.atoms);
    let (_, table) = tables
        .find(|(atom, encoded)| atom.is_in_from() && encoded.tuples.has(var))
        .ok_or_else(|| internal_datafusion_err!("a weight is in no table of FROM"))?;
    let mut weights = exec.filled(values.len(), 1.0)?;
    for &code in table.tuples.column(var)?.codes.iter() {
        let (code, value) = (code as usize, values.value(code as usize));
        if values.is_null(code) || !USABLE_WEIGHTS.contains(&value) {
            return Err(ReplanReason::NoRanking.into());
        }
        weights[code] = if weight.is_reciprocal { value.recip() } else { value };
    }
    Ok((var, weights))
}
