//! Codes for integers that lie close together.
//!
//! **Idea.** A code is the distance from the least integer. Where many in the range are missing, a
//! flag for each code says so, and rows that cannot join are dropped as they are encoded.
//!
//! **Invariant.** Codes count from 1, and are at most a constant times the column's rows.
//!
//! **Cost.** One pass for the range, and one vectorised pass to encode.

use arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use arrow::datatypes::DataType;
use datafusion_common::Result;
use nonesuch_engine::parallel;
use nonesuch_engine::{Buffer, ExecContext, NONE};

use crate::functions::cast;

pub struct Offsets {
    least: i64,
    /// The greatest code.
    pub span: u32,
    present: Option<Buffer<bool>>,
}

/// The least and the greatest of some integers; of none, the other way round.
type Ends = (i64, i64);
const NO_ENDS: Ends = (i64::MAX, i64::MIN);

fn hull(a: Ends, b: Ends) -> Ends {
    (a.0.min(b.0), a.1.max(b.1))
}

fn width((least, greatest): Ends) -> u64 {
    if least > greatest { 0 } else { greatest.abs_diff(least) }
}

/// `values`, whose type is ordinal.
pub fn integers(values: &dyn Array) -> Result<Int64Array> {
    Ok(cast(values, &DataType::Int64)?.as_primitive().clone())
}

fn ends(parts: &[ArrayRef], data_type: &DataType, exec: &ExecContext) -> Result<Ends> {
    let of_part = |part: &ArrayRef| -> Result<_> {
        exec.work(part.len())?;
        let (part, widened) = (integers(&cast(part, data_type)?)?, |ends, value| hull(ends, (value, value)));
        Ok(match part.null_count() {
            0 => part.values().iter().copied().fold(NO_ENDS, widened),
            _ => part.iter().flatten().fold(NO_ENDS, widened),
        })
    };
    Ok(parallel::try_map(parts.iter(), of_part)?.into_iter().fold(NO_ENDS, hull))
}

impl Offsets {
    /// Codes for the column in `parts`, unless its integers lie too far apart. If it costs few more
    /// codes, the values in `kin` get theirs too, which spares copying their table to drop a few rows.
    pub fn new(parts: &[ArrayRef], kin: &[ArrayRef], data_type: &DataType, exec: &ExecContext) -> Result<Option<Self>> {
        let (mut range, rows) =
            (ends(parts, data_type, exec)?, parts.iter().map(|part| part.len() as u64).sum::<u64>());
        if width(range) >= (16 * rows + 1024).min(rows + (1 << 26)) {
            return Ok(None);
        }
        let mut present = None;
        if width(range) > rows + rows / 2 {
            let flags = present.insert(exec.filled(width(range) as usize + 2, false)?);
            for part in parts {
                exec.work(part.len())?;
                integers(&cast(part, data_type)?)?
                    .iter()
                    .flatten()
                    .for_each(|value| flags[value.abs_diff(range.0) as usize + 1] = true);
            }
        } else {
            let wider = hull(range, ends(kin, data_type, exec)?);
            if width(wider) <= width(range) + width(range) / 8 {
                range = wider;
            }
        }
        // With no integers there is still one code, and it must stand for a value of the type.
        let least = if range == NO_ENDS { 0 } else { range.0 };
        Ok(Some(Self { least, span: width(range) as u32 + 1, present }))
    }

    /// Writes the code of each of `integers`, or [`NONE`].
    pub fn find(&self, integers: &[i64], codes: &mut [u32]) {
        let (least, span) = (self.least as u64, u64::from(self.span));
        for (code, &integer) in codes.iter_mut().zip(integers) {
            // The test is `offset < span`, in the operations that every processor has for vectors.
            let offset = (integer as u64).wrapping_sub(least);
            let inside = (offset.wrapping_sub(span) & !offset) >> 63;
            *code = (offset.wrapping_add(1) | inside.wrapping_sub(1)) as u32;
        }
        if let Some(present) = self.present.as_deref() {
            // Code 0 is never present, and stands in for any that is out of range.
            for code in codes {
                *code |= u32::from(present[if *code == NONE { 0 } else { *code as usize }]).wrapping_sub(1);
            }
        }
    }

    /// The integer of `code`; for code 0, any.
    #[inline]
    pub fn integer(&self, code: u32) -> i64 {
        self.least + i64::from(code.saturating_sub(1))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    fn codes(column: &[i64], kin: &[i64], probes: &[i64]) -> Vec<u32> {
        let parts = |integers: &[i64]| [Arc::new(Int64Array::from(integers.to_vec())) as ArrayRef];
        let offsets = Offsets::new(&parts(column), &parts(kin), &DataType::Int64, &ExecContext::unlimited(1));
        let mut codes = vec![0; probes.len()];
        offsets.unwrap().unwrap().find(probes, &mut codes);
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
    fn kin_get_codes_only_if_they_lie_near() {
        let column: Vec<_> = (1..100).collect();
        assert_eq!(codes(&column, &[0, 101], &[-1, 0, 1, 101, 102]), [NONE, 1, 2, 102, NONE]);
        assert_eq!(codes(&column, &[0, i64::MAX], &[0, 1, i64::MAX]), [NONE, 1, NONE]);
    }
}
