//! A variable's values as dense codes.
//!
//! **Idea.** One positive table's column defines the codes, since a value that it lacks is in no
//! answer. Integers that lie close together are coded by an offset, and everything else by one
//! hash table, probed a block at a time so that its cache misses overlap.
//!
//! **Invariant.** Code 0 is NULL. Values that SQL calls equal, such as 0.0 and -0.0, share a code.
//!
//! **Cost.** Linear, and the codes are at most a constant times the column's rows.

use std::hash::{BuildHasher, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int64Array, StringViewArray, UInt32Array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::{max, min, take};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::arrow::row::{RowConverter, Rows, SortField};
use datafusion::common::Result;
use datafusion::common::utils::normalize_float_zero;
use foldhash::fast::RandomState;
use rayon::prelude::*;

use super::compile::cast;
use super::numbers::is_ordinal;
use crate::engine::{Buffer, Lease, Meter, NONE};

pub const NULL_CODE: u32 = 0;
const BLOCK: usize = 256;
const MORSEL: usize = 64 * BLOCK;

pub struct Dictionary {
    pub domain: usize,
    data_type: DataType,
    has_null: bool,
    kind: Kind,
}

enum Kind {
    Offset { least: i64 },
    Hashed { table: Box<Table>, values: ArrayRef, converter: Option<RowConverter> },
}

/// A column in a form that can be hashed.
enum Keys {
    Integers(Int64Array),
    Text(StringViewArray),
    Rows(Rows),
}

impl Keys {
    fn new(values: &ArrayRef, converter: Option<&RowConverter>) -> Result<Self> {
        Ok(match (converter, values.as_string_view_opt()) {
            (Some(converter), _) => Self::Rows(converter.convert_columns(std::slice::from_ref(values))?),
            (_, Some(text)) => Self::Text(text.clone()),
            _ => Self::Integers(cast(values, &DataType::Int64)?.as_primitive::<Int64Type>().clone()),
        })
    }

    #[inline]
    fn bytes(&self, row: usize) -> &[u8] {
        match self {
            Self::Integers(values) => &values.values().inner().as_slice()[8 * row..][..8],
            Self::Text(text) => text.value(row).as_bytes(),
            Self::Rows(rows) => rows.row(row).data(),
        }
    }
}

impl Dictionary {
    pub fn new(values: &ArrayRef, data_type: &DataType, meter: &Meter) -> Result<Self> {
        let values = normalize_float_zero(&cast(values, data_type)?);
        let (nulls, data_type) = (values.logical_nulls(), data_type.clone());
        let has_null = nulls.as_ref().is_some_and(|nulls| nulls.null_count() > 0);
        let plain = is_ordinal(&data_type) || data_type == DataType::Utf8View;
        let converter = (!plain).then(|| RowConverter::new(vec![SortField::new(data_type.clone())])).transpose()?;
        let keys = Keys::new(&values, converter.as_ref())?;
        if let Keys::Integers(integers) = &keys {
            let (least, greatest) = (min(integers).unwrap_or(0), max(integers).unwrap_or(0));
            let span = greatest.abs_diff(least);
            let rows = values.len() as u64;
            if span < (16 * rows + 1024).min(rows + (1 << 26)) {
                return Ok(Self { domain: span as usize + 2, data_type, has_null, kind: Kind::Offset { least } });
            }
        }
        let (table, firsts) = Table::new(&keys, values.len(), nulls.as_ref(), meter)?;
        let values = take(&values, &firsts, None)?;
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
            Kind::Offset { least } => {
                let integers = cast(&values, &DataType::Int64)?;
                let (integers, least, span) =
                    (&integers.as_primitive::<Int64Type>().values()[..], *least, self.domain as u64 - 1);
                meter.tabulate(integers.len(), |row| match integers[row].wrapping_sub(least) as u64 {
                    offset if offset < span => offset as u32 + 1,
                    _ => NONE,
                })?
            }
            Kind::Hashed { table, converter, .. } => {
                let keys = Keys::new(&values, converter.as_ref())?;
                let mut codes = meter.filled(values.len(), 0)?;
                let morsel = |(number, codes): (usize, &mut [u32])| {
                    codes
                        .chunks_mut(BLOCK)
                        .zip((number * MORSEL..).step_by(BLOCK))
                        .for_each(|(codes, start)| table.find(&keys, start, codes));
                    meter.work(codes.len())
                };
                codes.par_chunks_mut(MORSEL).enumerate().try_for_each(morsel)?;
                codes
            }
        };
        if let Some(nulls) = values.logical_nulls().filter(|nulls| nulls.null_count() > 0) {
            (!nulls.inner()).set_indices().for_each(|row| codes[row] = if self.has_null { NULL_CODE } else { NONE });
        }
        Ok(codes)
    }

    pub fn decode(&self, codes: &[u32], to: &DataType) -> Result<ArrayRef> {
        let values = match &self.kind {
            Kind::Offset { least } => {
                let nulls = self.has_null.then(|| NullBuffer::from_iter(codes.iter().map(|&code| code != NULL_CODE)));
                let integers = codes.iter().map(|&code| least + i64::from(code.saturating_sub(1))).collect();
                cast(&Int64Array::new(integers, nulls), &self.data_type)?
            }
            Kind::Hashed { values, .. } => take(values, &UInt32Array::from(codes.to_vec()), None)?,
        };
        if values.data_type() == to { Ok(values) } else { cast(&Arc::clone(&values), to) }
    }
}

/// Open addressing. A slot holds the top half of a key's hash and its code, or zero.
struct Table {
    state: RandomState,
    slots: Buffer<u64>,
    /// The keys end to end, and where each code's key ends.
    bytes: Vec<u8>,
    ends: Vec<usize>,
    leases: Vec<Lease>,
}

impl Table {
    /// The table, and for each code the first row that has it.
    fn new(keys: &Keys, len: usize, nulls: Option<&NullBuffer>, meter: &Meter) -> Result<(Self, UInt32Array)> {
        let slots = meter.filled((2 * len.clamp(8, 1 << 20)).next_power_of_two(), 0)?;
        let mut table =
            Self { state: RandomState::default(), slots, bytes: Vec::new(), ends: vec![0], leases: Vec::new() };
        let (mut firsts, mut reserved) = (vec![0], 0);
        for start in (0..len).step_by(BLOCK) {
            let mut codes = [0; BLOCK];
            let codes = &mut codes[..BLOCK.min(len - start)];
            // Looking up first brings the slots into the cache together.
            table.find(keys, start, codes);
            for row in (start..).zip(&*codes).filter(|(_, code)| **code == NONE).map(|(row, _)| row) {
                if nulls.is_none_or(|nulls| nulls.is_valid(row)) && table.insert(keys.bytes(row), meter)? {
                    firsts.push(row as u32);
                }
            }
            let used = table.bytes.capacity() + 32 * table.ends.len();
            if used > reserved + (1 << 20) {
                table.leases.push(meter.hold(used - std::mem::replace(&mut reserved, used))?);
            }
            meter.work(codes.len())?;
        }
        let nulls = NullBuffer::from_iter((0..firsts.len()).map(|code| code > 0));
        Ok((table, UInt32Array::new(firsts.into(), Some(nulls))))
    }

    #[inline]
    fn hash(&self, key: &[u8]) -> u32 {
        let mut hasher = self.state.build_hasher();
        hasher.write(key);
        (hasher.finish() >> 32) as u32
    }

    #[inline]
    fn key(&self, code: u32) -> &[u8] {
        &self.bytes[self.ends[code as usize - 1]..self.ends[code as usize]]
    }

    /// The first slot for `hash` that is empty or whose code passes `accept`.
    #[inline]
    fn probe(slots: &[u64], hash: u32, accept: impl Fn(u32) -> bool) -> usize {
        let mut at = hash as usize & (slots.len() - 1);
        while slots[at] != 0 && !((slots[at] >> 32) as u32 == hash && accept(slots[at] as u32)) {
            at = (at + 1) & (slots.len() - 1);
        }
        at
    }

    /// Says whether `key` is new.
    fn insert(&mut self, key: &[u8], meter: &Meter) -> Result<bool> {
        let hash = self.hash(key);
        let at = Self::probe(&self.slots, hash, |code| self.key(code) == key);
        if self.slots[at] != 0 {
            return Ok(false);
        }
        self.slots[at] = u64::from(hash) << 32 | self.ends.len() as u64;
        self.bytes.extend_from_slice(key);
        self.ends.push(self.bytes.len());
        if 2 * self.ends.len() > self.slots.len() {
            let mut larger = meter.filled(2 * self.slots.len(), 0)?;
            for &slot in self.slots.iter().filter(|&&slot| slot != 0) {
                let at = Self::probe(&larger, (slot >> 32) as u32, |_| false);
                larger[at] = slot;
            }
            self.slots = larger;
        }
        Ok(true)
    }

    /// The codes of up to a block of `keys` from `start` on. Each pass makes one independent
    /// memory access for each key.
    fn find(&self, keys: &Keys, start: usize, codes: &mut [u32]) {
        let (mut hashes, mut slots, mut stored) = ([0; BLOCK], [0; BLOCK], [&[][..]; BLOCK]);
        let len = codes.len();
        (0..len).for_each(|i| hashes[i] = self.hash(keys.bytes(start + i)));
        (0..len).for_each(|i| slots[i] = self.slots[hashes[i] as usize & (self.slots.len() - 1)]);
        for i in 0..len {
            if (slots[i] >> 32) as u32 != hashes[i] {
                slots[i] = self.slots[Self::probe(&self.slots, hashes[i], |_| true)];
            }
        }
        (0..len).filter(|&i| slots[i] != 0).for_each(|i| stored[i] = self.key(slots[i] as u32));
        std::hint::black_box(
            stored[..len].iter().fold(0, |touched, key| touched ^ key.first().unwrap_or(&0) ^ key.last().unwrap_or(&0)),
        );
        for (i, code) in codes.iter_mut().enumerate() {
            let key = keys.bytes(start + i);
            if slots[i] != 0 && stored[i] != key {
                slots[i] = self.slots[Self::probe(&self.slots, hashes[i], |code| self.key(code) == key)];
            }
            *code = if slots[i] == 0 { NONE } else { slots[i] as u32 };
        }
    }
}
