//! The dictionary of one variable, which maps its values to dense codes and back.
//!
//! **Idea.** One column of one positive table defines the codes, because a value that this column lacks is in no
//! answer. Integers that lie close together are coded by their offset from the least. All other values go into a hash
//! table.
//!
//! **Invariant.** Code 0 is NULL. Values that are equal in SQL, such as 0.0 and -0.0, share a code.
//!
//! **Cost.** Building takes linear time, and the number of codes is at most a constant times the column's rows.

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
use super::offsets::{Offsets, integers, narrow_integers};
use super::sparse::Sparse;
use crate::functions::cast;
use crate::physical::annotation::numbers::is_ordinal;
use crate::physical::batch::{column_bytes, is_pinned_by_take, joined_column};

pub const NULL_CODE: u32 = 0;

pub struct Dictionary {
    /// The number of codes, including that of NULL.
    pub domain: usize,
    data_type: DataType,
    /// Whether the defining column has a NULL. If it has none, a NULL in another column gets no code.
    has_null: bool,
    kind: Kind,
}

/// How values are mapped to codes. `values` holds the value of each code.
enum Kind {
    /// The values are integers, or are stored as integers, and lie close together.
    Offsets(Offsets),
    /// The values are integers that lie far apart.
    Integers { codes: Sparse, values: ArrayRef, _lease: Lease },
    /// The values are hashed as bytes: text as it is, and any other type in Arrow's row format, made by `converter`.
    /// `_pinned` reserves the defining column's memory if `values` still points into it.
    Hashed { table: Box<Interner>, values: ArrayRef, converter: Option<RowConverter>, _pinned: Option<Lease> },
}

impl Kind {
    fn new(parts: &[ArrayRef], related: &[ArrayRef], data_type: &DataType, exec: &ExecContext) -> Result<Self> {
        if is_ordinal(data_type)
            && let Some(offsets) = Offsets::new(parts, related, data_type, exec)?
        {
            return Ok(Self::Offsets(offsets));
        }

        let values = normalize_float_zero(&cast(&joined_column(parts, exec)?, data_type)?);
        let column = exec.reserve(column_bytes(&values)?)?;
        if is_ordinal(data_type) {
            let (codes, firsts) = Sparse::new(&integers(&values)?, exec)?;
            let _lease = exec.reserve(firsts.len() * size_of::<i64>())?;
            return Ok(Self::Integers { codes, values: values_by_code(&values, firsts)?, _lease });
        }

        let converter = match data_type {
            DataType::Utf8View => None,
            _ => Some(RowConverter::new(vec![SortField::new(data_type.clone())])?),
        };
        let keys = Keys::new(&values, converter.as_ref())?;
        let (table, firsts) = Interner::new(&keys, values.len(), values.logical_nulls().as_ref(), exec)?;
        let _pinned = if is_pinned_by_take(&values) { Some(column) } else { None };
        Ok(Self::Hashed { table: Box::new(table), values: values_by_code(&values, firsts)?, converter, _pinned })
    }
}

/// Returns the value of each code: NULL for code 0, and then the rows `firsts` of `values`.
fn values_by_code(values: &ArrayRef, mut firsts: Vec<u32>) -> Result<ArrayRef> {
    // On a run-end encoded array, Arrow's `take` ignores that an index is NULL.
    if let DataType::RunEndEncoded(..) = values.data_type() {
        let firsts = take(values, &UInt32Array::from(firsts), None)?;
        return Ok(concat(&[&new_null_array(values.data_type(), 1), &firsts])?);
    }
    firsts.insert(0, 0);
    let nulls = NullBuffer::from_iter((0..firsts.len()).map(|code| code > 0));
    Ok(take(values, &UInt32Array::new(firsts.into(), Some(nulls)), None)?)
}

impl Dictionary {
    /// Builds the dictionary of the column whose arrays are `parts`, of which there must be at least one. The values in
    /// `related` get codes too if that is cheap.
    pub fn new(parts: &[ArrayRef], related: &[ArrayRef], data_type: &DataType, exec: &ExecContext) -> Result<Self> {
        let kind = Kind::new(parts, related, data_type, exec)?;
        let domain = match &kind {
            Kind::Offsets(offsets) => offsets.span as usize + 1,
            Kind::Integers { values, .. } | Kind::Hashed { values, .. } => values.len(),
        };
        let has_null = parts.iter().any(|part| part.logical_null_count() > 0);
        Ok(Self { domain, data_type: data_type.clone(), has_null, kind })
    }

    /// Returns the code of each value in `parts`. A value that the defining column lacks gets either [`NONE`] or a code
    /// that no row of that column has.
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
            Kind::Offsets(offsets) => match narrow_integers(&values)? {
                Some(narrow) => offsets.find(narrow.values(), codes),
                None => offsets.find(integers(&values)?.values(), codes),
            },
            Kind::Integers { codes: sparse, .. } => sparse.find(integers(&values)?.values(), codes),
            Kind::Hashed { table, converter, .. } => table.find(&Keys::new(&values, converter.as_ref())?, codes),
        }
        if let Some(nulls) = values.logical_nulls().filter(|nulls| nulls.null_count() > 0) {
            (!nulls.inner()).set_indices().for_each(|row| codes[row] = if self.has_null { NULL_CODE } else { NONE });
        }
        Ok(())
    }

    /// Returns the value of each code.
    pub fn values(&self) -> Result<ArrayRef> {
        self.decode(&Vec::from_iter(0..self.domain as u32), &self.data_type)
    }

    /// Returns the values of `codes`, as an array of the type `to`.
    pub fn decode(&self, codes: &[u32], to: &DataType) -> Result<ArrayRef> {
        let values = match &self.kind {
            Kind::Offsets(offsets) => {
                let may_be_null = self.has_null || codes.first() == Some(&NULL_CODE);
                let nulls =
                    if may_be_null { Some(codes.iter().map(|&code| code != NULL_CODE).collect()) } else { None };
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
