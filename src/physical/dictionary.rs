//! A variable's values as dense codes.
//!
//! **Idea.** One positive table's column defines the codes, since a value that it lacks is in no
//! answer. Integers that lie close together are coded by an offset, and everything else by a
//! hash table. That for text is probed a block at a time, so that its cache misses overlap.
//!
//! **Invariant.** Code 0 is NULL. Values that SQL calls equal, such as 0.0 and -0.0, share a code.
//!
//! **Cost.** Linear, and the codes are at most a constant times the column's rows.

use std::hash::{BuildHasher, Hasher};

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int64Array, StringViewArray, UInt32Array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::arrow::row::{RowConverter, Rows, SortField};
use datafusion::common::Result;
use datafusion::common::utils::normalize_float_zero;
use foldhash::fast::RandomState;

use super::compile::cast;
use super::numbers::is_ordinal;
use crate::engine::{Buffer, Lease, Meter, NONE};
use crate::parallel;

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
    /// `present` says which codes the column has, if it lacks many.
    Offset {
        least: i64,
        present: Option<Buffer<bool>>,
    },
    Integers {
        codes: hashbrown::HashMap<i64, u32>,
        values: ArrayRef,
        _lease: Lease,
    },
    Hashed {
        table: Box<Table>,
        values: ArrayRef,
        converter: Option<RowConverter>,
    },
}

impl Kind {
    /// With the number of codes.
    fn of_integers(values: &ArrayRef, meter: &Meter) -> Result<(usize, Self)> {
        let integers = cast(values, &DataType::Int64)?;
        let integers = integers.as_primitive::<Int64Type>();
        let ends = |(least, greatest): (i64, i64), value: i64| (least.min(value), greatest.max(value));
        let (least, greatest) = match integers.null_count() {
            0 => integers.values().iter().copied().fold((i64::MAX, i64::MIN), ends),
            _ => integers.iter().flatten().fold((i64::MAX, i64::MIN), ends),
        };
        let (span, rows) = (if least > greatest { 0 } else { greatest.abs_diff(least) }, values.len() as u64);
        if span < (16 * rows + 1024).min(rows + (1 << 26)) {
            let mut present = (span > rows + rows / 2).then(|| meter.filled(span as usize + 2, false)).transpose()?;
            if let Some(present) = &mut present {
                integers.iter().flatten().for_each(|value| present[value.abs_diff(least) as usize + 1] = true);
            }
            return Ok((span as usize + 2, Self::Offset { least, present }));
        }
        let _lease = meter.reserve(values.len() * 2 * size_of::<(i64, u32)>())?;
        let (mut codes, mut firsts) = (hashbrown::HashMap::with_capacity(values.len().min(1 << 20)), vec![None]);
        for (row, value) in integers.iter().enumerate() {
            if row % MORSEL == 0 {
                meter.work(MORSEL)?;
            }
            if let Some(hashbrown::hash_map::Entry::Vacant(slot)) = value.map(|value| codes.entry(value)) {
                slot.insert(firsts.len() as u32);
                firsts.push(Some(row as u32));
            }
        }
        Ok((firsts.len(), Self::Integers { codes, values: take(values, &UInt32Array::from(firsts), None)?, _lease }))
    }
}

/// A column of anything but integers, in a form that can be hashed.
enum Keys {
    Text(StringViewArray),
    Rows(Rows),
}

impl Keys {
    fn new(values: &ArrayRef, converter: Option<&RowConverter>) -> Result<Self> {
        Ok(match converter {
            Some(converter) => Self::Rows(converter.convert_columns(std::slice::from_ref(values))?),
            None => Self::Text(values.as_string_view().clone()),
        })
    }

    #[inline]
    fn bytes(&self, row: usize) -> &[u8] {
        match self {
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
        if is_ordinal(&data_type) {
            let (domain, kind) = Kind::of_integers(&values, meter)?;
            return Ok(Self { domain, data_type, has_null, kind });
        }
        let converter = (data_type != DataType::Utf8View)
            .then(|| RowConverter::new(vec![SortField::new(data_type.clone())]))
            .transpose()?;
        let keys = Keys::new(&values, converter.as_ref())?;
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
                let integers = &integers.as_primitive::<Int64Type>().values()[..];
                meter.tabulate(integers.len(), move |row| codes.get(&integers[row]).copied().unwrap_or(NONE))?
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
                parallel::try_map(codes.chunks_mut(MORSEL).enumerate(), morsel)?;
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
