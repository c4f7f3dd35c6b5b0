//! A variable's values as dense codes.
//!
//! **Idea.** One positive table's column defines the codes, since a value that it lacks is in no
//! answer. Integers that lie close together are coded by an offset, and everything else by a
//! hash table.
//!
//! **Invariant.** Code 0 is NULL. Values that SQL calls equal, such as 0.0 and -0.0, share a code.
//!
//! **Cost.** Linear, and the codes are at most a constant times the column's rows.

use arrow::array::{Array, ArrayRef, Int64Array, UInt32Array, new_null_array};
use arrow::buffer::NullBuffer;
use arrow::compute::{concat, take};
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use datafusion_common::Result;
use datafusion_common::utils::normalize_float_zero;
use nonesuch_engine::parallel::{self, split};
use nonesuch_engine::{Buffer, ExecContext, Lease, NONE};

use super::interner::{Interner, Keys};
use super::offsets::{Offsets, integers};
use super::sparse::Sparse;
use crate::functions::cast;
use crate::physical::annotation::numbers::is_ordinal;
use crate::physical::batch::{column_bytes, is_pinned_by_take, joined_column};

pub const NULL_CODE: u32 = 0;

pub struct Dictionary {
    pub domain: usize,
    data_type: DataType,
    has_null: bool,
    kind: Kind,
}

enum Kind {
    Offsets(Offsets),
    Integers { codes: Sparse, values: ArrayRef, _lease: Lease },
    Hashed { table: Box<Interner>, values: ArrayRef, converter: Option<RowConverter>, _pinned: Option<Lease> },
}

impl Kind {
    fn new(parts: &[ArrayRef], kin: &[ArrayRef], data_type: &DataType, exec: &ExecContext) -> Result<Self> {
        if is_ordinal(data_type)
            && let Some(offsets) = Offsets::new(parts, kin, data_type, exec)?
        {
            return Ok(Self::Offsets(offsets));
        }
        let values = normalize_float_zero(&cast(&joined_column(parts, exec)?, data_type)?);
        let column = exec.reserve(column_bytes(&values)?)?;
        if is_ordinal(data_type) {
            let (codes, firsts) = Sparse::new(&integers(&values)?, exec)?;
            let _lease = exec.reserve(firsts.len() * size_of::<i64>())?;
            return Ok(Self::Integers { codes, values: after_null(&values, firsts)?, _lease });
        }
        let converter = (*data_type != DataType::Utf8View)
            .then(|| RowConverter::new(vec![SortField::new(data_type.clone())]))
            .transpose()?;
        let keys = Keys::new(&values, converter.as_ref())?;
        let (table, firsts) = Interner::new(&keys, values.len(), values.logical_nulls().as_ref(), exec)?;
        let (values, _pinned) = (after_null(&values, firsts)?, is_pinned_by_take(&values).then_some(column));
        Ok(Self::Hashed { table: Box::new(table), values, converter, _pinned })
    }
}

/// The value of each code, given the rows of `values` for the codes from 1 on.
fn after_null(values: &ArrayRef, mut firsts: Vec<u32>) -> Result<ArrayRef> {
    // Arrow takes from a run-end array by the index under a NULL too.
    if let DataType::RunEndEncoded(..) = values.data_type() {
        let firsts = take(values, &UInt32Array::from(firsts), None)?;
        return Ok(concat(&[&new_null_array(values.data_type(), 1), &firsts])?);
    }
    firsts.insert(0, 0);
    let nulls = NullBuffer::from_iter((0..firsts.len()).map(|code| code > 0));
    Ok(take(values, &UInt32Array::new(firsts.into(), Some(nulls)), None)?)
}

impl Dictionary {
    /// Codes for the column in `parts`, of which there is at least one. Values in `kin` may get codes too.
    pub fn new(parts: &[ArrayRef], kin: &[ArrayRef], data_type: &DataType, exec: &ExecContext) -> Result<Self> {
        let kind = Kind::new(parts, kin, data_type, exec)?;
        let domain = match &kind {
            Kind::Offsets(offsets) => offsets.span as usize + 1,
            Kind::Integers { values, .. } | Kind::Hashed { values, .. } => values.len(),
        };
        let has_null = parts.iter().any(|part| part.logical_null_count() > 0);
        Ok(Self { domain, data_type: data_type.clone(), has_null, kind })
    }

    /// The code of each value in `parts`, or [`NONE`] if the defining column cannot have it.
    pub fn encode(&self, parts: &[ArrayRef], exec: &ExecContext) -> Result<Buffer<u32>> {
        let lengths = || parts.iter().map(|part| part.len());
        let mut codes = exec.filled(lengths().sum(), 0)?;
        parallel::try_map(parts.iter().zip(split(&mut codes, lengths())), |(part, codes)| {
            exec.work(part.len())?;
            self.encode_part(part, codes)
        })?;
        Ok(codes)
    }

    fn encode_part(&self, values: &ArrayRef, codes: &mut [u32]) -> Result<()> {
        let values = normalize_float_zero(&cast(values, &self.data_type)?);
        match &self.kind {
            Kind::Offsets(offsets) => offsets.find(integers(&values)?.values(), codes),
            Kind::Integers { codes: sparse, .. } => sparse.find(integers(&values)?.values(), codes),
            Kind::Hashed { table, converter, .. } => table.find(&Keys::new(&values, converter.as_ref())?, codes),
        }
        if let Some(nulls) = values.logical_nulls().filter(|nulls| nulls.null_count() > 0) {
            (!nulls.inner()).set_indices().for_each(|row| codes[row] = if self.has_null { NULL_CODE } else { NONE });
        }
        Ok(())
    }

    /// The value of each code.
    pub fn values(&self) -> Result<ArrayRef> {
        self.decode(&Vec::from_iter(0..self.domain as u32), &self.data_type)
    }

    pub fn decode(&self, codes: &[u32], to: &DataType) -> Result<ArrayRef> {
        let values = match &self.kind {
            Kind::Offsets(offsets) => {
                let nulls = (self.has_null || codes.first() == Some(&NULL_CODE))
                    .then(|| NullBuffer::from_iter(codes.iter().map(|&code| code != NULL_CODE)));
                let integers = codes.iter().map(|&code| offsets.integer(code)).collect();
                cast(&Int64Array::new(integers, nulls), &self.data_type)?
            }
            Kind::Integers { values, .. } | Kind::Hashed { values, .. } => {
                take(values, &UInt32Array::from(codes.to_vec()), None)?
            }
        };
        if values.data_type() == to { Ok(values) } else { cast(&values, to) }
    }
}
