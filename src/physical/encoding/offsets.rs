//! Assigns codes to integers that lie close together.
//!
//! **Idea.** An integer's code is one more than its distance from the least integer. If many integers in the range are
//! missing, a flag for each code says so, and rows that cannot join are then dropped as they are encoded.
//!
//! **Invariant.** Codes count from 1, and their number is at most a constant times the column's rows.
//!
//! **Cost.** One pass finds the range, and one vectorized pass encodes.

use arrow::array::{Array, ArrayRef, AsArray, Int32Array, Int64Array, PrimitiveArray};
use arrow::datatypes::{ArrowPrimitiveType, DataType};
use datafusion_common::Result;
use nonesuch_engine::parallel;
use nonesuch_engine::vector::vectorized;
use nonesuch_engine::{Buffer, ExecContext, MORSEL, NONE};

use crate::functions::cast;

pub struct Offsets {
    least: i64,
    /// The greatest code.
    pub span: u32,
    /// For each code, whether the defining column has it. It is kept only if many are missing.
    present: Option<Buffer<bool>>,
}

/// The least and the greatest of some integers. If there are no integers, the first is greater than the second.
pub type Bounds = (i64, i64);
pub const NO_BOUNDS: Bounds = (i64::MAX, i64::MIN);

/// Returns the smallest range that covers both.
#[inline]
pub fn hull(a: Bounds, b: Bounds) -> Bounds {
    (a.0.min(b.0), a.1.max(b.1))
}

fn width((least, greatest): Bounds) -> u64 {
    if least > greatest { 0 } else { greatest.abs_diff(least) }
}

/// Casts `values` to integers. Their type must be one that is stored as an integer, such as a date.
pub fn integers(values: &dyn Array) -> Result<Int64Array> {
    Ok(cast(values, &DataType::Int64)?.as_primitive().clone())
}

/// Returns `values` as integers of 32 bits, if they are stored so and need not be widened.
pub fn narrow_integers(values: &dyn Array) -> Result<Option<Int32Array>> {
    if !matches!(values.data_type(), DataType::Int32 | DataType::Date32) {
        return Ok(None);
    }
    Ok(Some(cast(values, &DataType::Int32)?.as_primitive().clone()))
}

/// Returns the least and the greatest of `integers`.
pub fn bounds_of<T: ArrowPrimitiveType<Native: Ord + Into<i64>>>(integers: &PrimitiveArray<T>) -> Bounds {
    if integers.null_count() > 0 {
        return integers.iter().flatten().fold(NO_BOUNDS, |bounds, value| hull(bounds, (value.into(), value.into())));
    }
    let of_chunk = |chunk: &[T::Native]| {
        let (least, greatest) = vectorized(
            #[inline(always)]
            || chunk.iter().fold((chunk[0], chunk[0]), |ends, &value| (value.min(ends.0), value.max(ends.1))),
        );
        (least.into(), greatest.into())
    };
    parallel::map(integers.values().chunks(MORSEL), of_chunk).into_iter().fold(NO_BOUNDS, hull)
}

/// Returns the least and the greatest value in `parts`.
fn bounds(parts: &[ArrayRef], data_type: &DataType, exec: &ExecContext) -> Result<Bounds> {
    let of_part = |part: &ArrayRef| -> Result<_> {
        exec.work(part.len())?;
        let part = cast(part, data_type)?;
        Ok(match narrow_integers(&part)? {
            Some(narrow) => bounds_of(&narrow),
            None => bounds_of(&integers(&part)?),
        })
    };
    Ok(parallel::try_map(parts.iter(), of_part)?.into_iter().fold(NO_BOUNDS, hull))
}

impl Offsets {
    /// Assigns codes to the column in `parts`. Returns `None` if its integers lie too far apart.
    ///
    /// If it takes few more codes, the range is extended to cover the values in `related` too. That saves copying their
    /// table just to drop a few rows.
    pub fn new(
        parts: &[ArrayRef],
        related: &[ArrayRef],
        data_type: &DataType,
        exec: &ExecContext,
    ) -> Result<Option<Self>> {
        let (mut range, rows) =
            (bounds(parts, data_type, exec)?, parts.iter().map(|part| part.len() as u64).sum::<u64>());
        if width(range) >= (16 * rows + 1024).min(rows + (1 << 26)) {
            return Ok(None);
        }

        let mut present = None;
        if width(range) > rows + rows / 2 {
            let flags = present.insert(exec.filled(width(range) as usize + 2, false)?);
            for part in parts {
                exec.work(part.len())?;
                for value in integers(&cast(part, data_type)?)?.iter().flatten() {
                    flags[value.abs_diff(range.0) as usize + 1] = true;
                }
            }
        } else {
            let wider = hull(range, bounds(related, data_type, exec)?);
            if width(wider) <= width(range) + width(range) / 8 {
                range = wider;
            }
        }
        // With no integers there is still one code, and it must stand for a value of the type.
        let least = if range == NO_BOUNDS { 0 } else { range.0 };
        Ok(Some(Self { least, span: width(range) as u32 + 1, present }))
    }

    /// Writes the code of each of `integers` into `codes`, or [`NONE`] if it has no code.
    pub fn find<T: Copy + Into<i64>>(&self, integers: &[T], codes: &mut [u32]) {
        let (least, span) = (self.least as u64, u64::from(self.span));
        vectorized(
            #[inline(always)]
            || {
                for (code, &integer) in codes.iter_mut().zip(integers) {
                    // This computes `offset < span` with operations that every processor has for vectors.
                    let offset = (integer.into() as u64).wrapping_sub(least);
                    let inside = (offset.wrapping_sub(span) & !offset) >> 63;
                    *code = (offset.wrapping_add(1) | inside.wrapping_sub(1)) as u32;
                }
            },
        );
        if let Some(present) = self.present.as_deref() {
            // Code 0 is never present, so a value that is out of range can look it up.
            for code in codes {
                *code |= u32::from(present[if *code == NONE { 0 } else { *code as usize }]).wrapping_sub(1);
            }
        }
    }

    /// Returns the integer that `code` stands for. The result for code 0, which is NULL, is unspecified.
    #[inline]
    pub fn integer(&self, code: u32) -> i64 {
        self.least + i64::from(code.saturating_sub(1))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use nonesuch_engine::vector::Level;

    use super::*;

    fn codes(column: &[i64], related: &[i64], probes: &[i64]) -> Vec<u32> {
        let parts = |integers: &[i64]| [Arc::new(Int64Array::from(integers.to_vec())) as ArrayRef];
        let offsets = Offsets::new(&parts(column), &parts(related), &DataType::Int64, &ExecContext::unlimited(1));
        let offsets = offsets.unwrap().unwrap();

        // The probes are repeated to fill whole vectors, and every level must give the same codes.
        let (many, mut codes) = (probes.repeat(50), vec![0; probes.len()]);
        offsets.find(probes, &mut codes);
        for level in Level::supported() {
            let mut found = vec![0; many.len()];
            level.limiting(|| offsets.find(&many, &mut found));
            assert_eq!(found, codes.repeat(50), "{level:?}");
        }
        codes
    }

    #[test]
    fn integers_that_wrap_onto_the_range_get_no_code() {
        let (min, max) = (i64::MIN, i64::MAX);
        assert_eq!(codes(&[max - 1, max], &[], &[max - 1, max, min, -2, -1, 0]), [1, 2, NONE, NONE, NONE, NONE]);
        assert_eq!(codes(&[min, min + 1], &[], &[min, min + 1, min + 2, max, 0]), [1, 2, NONE, NONE, NONE]);
        assert_eq!(codes(&[5, 6], &[], &[4, 5, 5 + (1 << 32), 5 - (1 << 32), min + 5]), [NONE, 1, NONE, NONE, NONE]);
    }

    #[test]
    fn related_values_get_codes_only_if_they_lie_near() {
        let column: Vec<_> = (1..100).collect();
        assert_eq!(codes(&column, &[0, 101], &[-1, 0, 1, 101, 102]), [NONE, 1, 2, 102, NONE]);
        assert_eq!(codes(&column, &[0, i64::MAX], &[0, 1, i64::MAX]), [NONE, 1, NONE]);
    }
}
