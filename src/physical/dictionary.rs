//! A variable's values as dense codes.
//!
//! **Idea.** One positive table's column defines the codes, since a value that it lacks is in no
//! answer. Integers that lie close together are coded by an offset, and everything else by a
//! hash table.
//!
//! **Invariant.** Code 0 is NULL. Values that SQL calls equal, such as 0.0 and -0.0, share a code.
//!
//! **Cost.** Linear, and the codes are at most a constant times the column's rows.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int64Array, UInt32Array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::Result;
use datafusion::common::utils::normalize_float_zero;

use super::interner::{Interner, Keys};
use super::numbers::is_ordinal;
use super::sparse::Sparse;
use crate::engine::{Buffer, Lease, MORSEL, Meter, NONE};
use crate::functions::cast;
use crate::parallel;

pub const NULL_CODE: u32 = 0;

pub struct Dictionary {
    pub domain: usize,
    data_type: DataType,
    has_null: bool,
    kind: Kind,
}

enum Kind {
    /// `present` says which codes the column has, if it lacks many.
    Offset {
        least: i64,
        present: Option<Buffer<bool>>,
    },
    Integers {
        codes: Sparse,
        values: ArrayRef,
        _lease: Lease,
    },
    Hashed {
        table: Box<Interner>,
        values: ArrayRef,
        converter: Option<RowConverter>,
    },
}

impl Kind {
    /// With the number of codes.
    fn of_integers(values: &ArrayRef, meter: &Meter) -> Result<(usize, Self)> {
        let integers = cast(values, &DataType::Int64)?;
        let integers = integers.as_primitive::<Int64Type>();
        let hull = |a: (i64, i64), b: (i64, i64)| (a.0.min(b.0), a.1.max(b.1));
        let ends = parallel::map(parallel::ranges(integers.len(), MORSEL), |rows| {
            let (part, widened) = (integers.slice(rows.start, rows.len()), |ends, value| hull(ends, (value, value)));
            match part.null_count() {
                0 => part.values().iter().copied().fold((i64::MAX, i64::MIN), widened),
                _ => part.iter().flatten().fold((i64::MAX, i64::MIN), widened),
            }
        });
        let (least, greatest) = ends.into_iter().fold((i64::MAX, i64::MIN), hull);
        let (span, rows) = (if least > greatest { 0 } else { greatest.abs_diff(least) }, values.len() as u64);
        if span < (16 * rows + 1024).min(rows + (1 << 26)) {
            let mut present = (span > rows + rows / 2).then(|| meter.filled(span as usize + 2, false)).transpose()?;
            if let Some(present) = &mut present {
                integers.iter().flatten().for_each(|value| present[value.abs_diff(least) as usize + 1] = true);
            }
            return Ok((span as usize + 2, Self::Offset { least, present }));
        }
        let (codes, firsts) = Sparse::new(integers, meter)?;
        let _lease = meter.reserve(firsts.len() * size_of::<i64>())?;
        let values = take(values, &firsts_after_null(firsts), None)?;
        Ok((values.len(), Self::Integers { codes, values, _lease }))
    }
}

/// The rows from which to take each code's value, given those for the codes from 1 on.
fn firsts_after_null(mut firsts: Vec<u32>) -> UInt32Array {
    firsts.insert(0, 0);
    let nulls = NullBuffer::from_iter((0..firsts.len()).map(|code| code > 0));
    UInt32Array::new(firsts.into(), Some(nulls))
}

impl Dictionary {
    pub fn new(values: &ArrayRef, data_type: &DataType, meter: &Meter) -> Result<Self> {
        let values = normalize_float_zero(&cast(values, data_type)?);
        let (nulls, data_type) = (values.logical_nulls(), data_type.clone());
        let has_null = nulls.as_ref().is_some_and(|nulls| nulls.null_count() > 0);
        if is_ordinal(&data_type) {
            let (domain, kind) = Kind::of_integers(&values, meter)?;
            return Ok(Self { domain, data_type, has_null, kind });
        }
        let converter = (data_type != DataType::Utf8View)
            .then(|| RowConverter::new(vec![SortField::new(data_type.clone())]))
            .transpose()?;
        let keys = Keys::new(&values, converter.as_ref())?;
        let (table, firsts) = Interner::new(&keys, values.len(), nulls.as_ref(), meter)?;
        let values = take(&values, &firsts_after_null(firsts), None)?;
        Ok(Self {
            domain: values.len(),
            data_type,
            has_null,
            kind: Kind::Hashed { table: Box::new(table), values, converter },
        })
    }

    /// The code of each value, or [`NONE`] if the defining column cannot have it.
    pub fn encode(&self, values: &ArrayRef, meter: &Meter) -> Result<Buffer<u32>> {
        let values = normalize_float_zero(&cast(values, &self.data_type)?);
        let mut codes = match &self.kind {
            Kind::Offset { least, present } => {
                let integers = cast(&values, &DataType::Int64)?;
                let (integers, least, span) =
                    (&integers.as_primitive::<Int64Type>().values()[..], *least, self.domain as u64 - 1);
                let code = move |row: usize| match integers[row].wrapping_sub(least) as u64 {
                    offset if offset < span => offset as u32 + 1,
                    _ => NONE,
                };
                match present.as_deref() {
                    None => meter.tabulate(integers.len(), code)?,
                    // Code 0 is never present, and stands in for any that is out of range.
                    Some(present) => meter.tabulate(integers.len(), move |row| {
                        let code = code(row);
                        code | (u32::from(present[if code == NONE { 0 } else { code as usize }]).wrapping_sub(1))
                    })?,
                }
            }
            Kind::Integers { codes, .. } => {
                let integers = cast(&values, &DataType::Int64)?;
                codes.find(integers.as_primitive::<Int64Type>().values(), meter)?
            }
            Kind::Hashed { table, converter, .. } => {
                table.find(&Keys::new(&values, converter.as_ref())?, values.len(), meter)?
            }
        };
        if let Some(nulls) = values.logical_nulls().filter(|nulls| nulls.null_count() > 0) {
            (!nulls.inner()).set_indices().for_each(|row| codes[row] = if self.has_null { NULL_CODE } else { NONE });
        }
        Ok(codes)
    }

    pub fn decode(&self, codes: &[u32], to: &DataType) -> Result<ArrayRef> {
        let values = match &self.kind {
            Kind::Offset { least, .. } => {
                let nulls = self.has_null.then(|| NullBuffer::from_iter(codes.iter().map(|&code| code != NULL_CODE)));
                let integers = codes.iter().map(|&code| least + i64::from(code.saturating_sub(1))).collect();
                cast(&Int64Array::new(integers, nulls), &self.data_type)?
            }
            Kind::Integers { values, .. } | Kind::Hashed { values, .. } => {
                take(values, &UInt32Array::from(codes.to_vec()), None)?
            }
        };
        if values.data_type() == to { Ok(values) } else { cast(&values, to) }
    }
}
