//! The order of values of any ordered type, as small integers.
//!
//! **Idea.** Integers that lie close together are their own ranks. Any other value that fits 64 bits is radix sorted,
//! and the rest are merge sorted by Arrow's comparison.
//!
//! **Invariant.** The order is that of DataFusion's `<` and ORDER BY, and a rank depends on the values alone.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, DynComparator, Int64Array, PrimitiveArray, make_comparator};
use arrow::compute::{SortOptions, concat};
use arrow::datatypes::{ArrowPrimitiveType, DataType, Decimal128Type, Float64Type, Int64Type};
use datafusion_common::Result;
use datafusion_common::utils::normalize_float_zero;
use itertools::Itertools;
use nonesuch_engine::parallel;
use nonesuch_engine::{Buffer, Column, ExecContext, MORSEL, RankEncoding, Tuples, Var};

use super::numbers::is_ordinal;
use crate::functions::cast;
use crate::physical::encoding::offsets::{NO_BOUNDS, bounds_of, hull, narrow_integers};

/// Maps the bits of floats to integers in the same order, and back.
pub fn ordered(bits: i64) -> i64 {
    bits ^ ((bits >> 63) as u64 >> 1) as i64
}

/// Returns the rank of each value of `parts`, which all have one type, and a number above all the ranks. The first rank
/// and the last are kept for NULL.
pub fn ranks(parts: &[ArrayRef], options: SortOptions, exec: &ExecContext) -> Result<(Vec<Buffer<u32>>, usize)> {
    let narrow = parts.iter().map(|part| narrow_integers(part)).collect::<Result<Option<Vec<_>>>>()?;
    let (mut ranks, count) = if let Some(narrow) = narrow {
        of_integers(&narrow, exec)?
    } else if let Some(integers) = parts.iter().map(as_integers).collect::<Result<Option<Vec<_>>>>()? {
        of_integers(&integers, exec)?
    } else {
        by_comparing(parts, options.nulls_first != options.descending, exec)?
    };
    let last = count as u32 + 1;
    for (ranks, part) in ranks.iter_mut().zip(parts) {
        if options.descending {
            ranks.iter_mut().for_each(|rank| *rank = last.wrapping_sub(*rank));
        }
        if let Some(nulls) = part.logical_nulls().filter(|nulls| nulls.null_count() > 0) {
            (!nulls.inner()).set_indices().for_each(|row| ranks[row] = if options.nulls_first { 0 } else { last });
        }
    }
    Ok((ranks, count + 2))
}

/// Returns the order of `var`, given the value of each of its codes.
pub fn rank_encoding(var: Var, values: ArrayRef, options: SortOptions, exec: &ExecContext) -> Result<RankEncoding> {
    let (mut ranks, size) = ranks(&[values], options, exec)?;
    Ok(RankEncoding { var, ranks: Arc::new(ranks.remove(0)), size })
}

/// Maps `values` to 64-bit integers in the same order, if their type allows that.
fn as_integers(values: &ArrayRef) -> Result<Option<Int64Array>> {
    Ok(match values.data_type() {
        ordinal if is_ordinal(ordinal) || ordinal.is_null() => {
            Some(cast(values, &DataType::Int64)?.as_primitive().clone())
        }
        float if float.is_floating() => {
            let floats = normalize_float_zero(&cast(values, &DataType::Float64)?);
            Some(floats.as_primitive::<Float64Type>().unary(|value| ordered(value.to_bits() as i64)))
        }
        DataType::Decimal128(..) => {
            values.as_primitive::<Decimal128Type>().try_unary::<_, Int64Type, _>(i64::try_from).ok()
        }
        _ => None,
    })
}

/// Returns ranks from 1, and the greatest of them. The rank of a NULL is arbitrary.
fn of_integers<T: ArrowPrimitiveType<Native: Ord + Into<i64>>>(
    parts: &[PrimitiveArray<T>],
    exec: &ExecContext,
) -> Result<(Vec<Buffer<u32>>, usize)> {
    const DIGIT_BITS: u32 = 22;
    let bounds = parts.iter().map(bounds_of).fold(NO_BOUNDS, hull);
    let (least, most) = if bounds == NO_BOUNDS { (0, 0) } else { bounds };
    let (span, len) = (most.abs_diff(least), parts.iter().map(Array::len).sum::<usize>());
    if span < len.max(MORSEL) as u64 {
        let rank = move |&value: &T::Native| (i64::wrapping_sub(value.into(), least) as u32).wrapping_add(1);
        return Ok((parts.iter().map(|part| exec.map(part.values(), rank)).try_collect()?, span as usize + 1));
    }

    // The values are far apart, so they are radix sorted as tuples of their digits.
    let values = parts.iter().map(|part| &part.values()[..]).collect_vec();
    let digit = |number: u32| {
        let digit = move |&value: &T::Native| {
            (least.abs_diff(value.into()) >> (number * DIGIT_BITS)) as u32 % (1 << DIGIT_BITS)
        };
        exec.concat_with(&values, digit).map(|codes| Column::new(number as Var, 1 << DIGIT_BITS, codes))
    };
    let (ranks, count) =
        Tuples { columns: (0..=span.ilog2() / DIGIT_BITS).rev().map(digit).try_collect()?, len }.dense_ranks(exec)?;
    Ok((shares(&ranks, values.iter().map(|part| part.len()), exec)?, count))
}

fn by_comparing(parts: &[ArrayRef], nulls_first: bool, exec: &ExecContext) -> Result<(Vec<Buffer<u32>>, usize)> {
    let values = concat(&parts.iter().map(AsRef::as_ref).collect_vec())?;
    let compare = make_comparator(&values, &values, SortOptions { descending: false, nulls_first })?;
    let (mut ranks, mut rank) = (exec.filled(values.len(), 0)?, 0);
    for (&before, &row) in sorted_by(&compare, values.len(), exec)?.iter().tuple_windows() {
        rank += u32::from(compare(before as usize, row as usize).is_ne());
        ranks[row as usize] = rank;
    }
    Ok((shares(&ranks, parts.iter().map(|part| part.len()), exec)?, rank as usize + 1))
}

/// Splits `ranks` into parts of the given `lengths`, and makes them start from 1 and not from 0.
fn shares(mut ranks: &[u32], lengths: impl Iterator<Item = usize>, exec: &ExecContext) -> Result<Vec<Buffer<u32>>> {
    Ok(lengths.map(|len| exec.map(ranks.split_off(..len).unwrap_or_default(), |rank| rank + 1)).try_collect()?)
}

/// Clears the sign of a NaN. Arrow orders a NaN whose sign bit is set, as that of `0.0 / 0.0` is, below every number.
pub fn with_plain_nan(value: f64) -> f64 {
    if value.is_nan() { f64::NAN } else { value }
}

/// Returns the rows of `values` in the order of MIN and MAX, in which NaN and NULL are above everything else, also
/// inside a list.
pub fn sorted_rows(values: &ArrayRef, descending: bool, exec: &ExecContext) -> Result<Buffer<u32>> {
    let mut values = Arc::clone(values);
    if values.data_type().is_floating() {
        let floats = cast(&values, &DataType::Float64)?;
        values = Arc::new(floats.as_primitive::<Float64Type>().unary::<_, Float64Type>(with_plain_nan));
    }
    sorted_by(
        &make_comparator(&values, &values, SortOptions { descending, nulls_first: descending })?,
        values.len(),
        exec,
    )
}

/// Sorts the row numbers below `len`. It is a merge sort, so that the query can be cancelled between runs.
fn sorted_by(compare: &DynComparator, len: usize, exec: &ExecContext) -> Result<Buffer<u32>> {
    const FIRST_RUN: usize = 1 << 14;
    let mut rows = exec.tabulate(len, |row| row as u32)?;
    let _scratch = exec.reserve(len * size_of::<u32>())?;
    for doubling in 0..=len.div_ceil(FIRST_RUN).next_power_of_two().ilog2() {
        // The stable sort finds the two sorted halves of a run, and only merges them.
        parallel::try_map(rows.chunks_mut(FIRST_RUN << doubling), |run| {
            run.sort_by(|&a, &b| compare(a as usize, b as usize));
            exec.work(run.len())
        })?;
    }
    Ok(rows)
}
