//! Values as bytes, between processes of one version.
//!
//! Expressions are in DataFusion's protobuf, and types and rows in Arrow's stream. The rest is field after field; a
//! field that is missing from a list below does not compile.

use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::ipc::reader::StreamReader;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, Expr};
use datafusion_common::{DataFusionError, Result, exec_datafusion_err, not_impl_datafusion_err};
use datafusion_proto::bytes::Serializeable;
use itertools::Itertools;
use nonesuch_engine::semiring::Statistic;

use crate::catalog::{CsvOptions, Format, Stamp, Version};
use crate::error::ErrorKind;
use crate::faq::*;
use crate::functions::builtin_semirings;
use crate::physical::sharding::write_stream;

pub struct Reader<'a> {
    bytes: &'a [u8],
    functions: &'a TaskContext,
}

pub trait Wire: Sized {
    fn put(&self, out: &mut Vec<u8>) -> Result<()>;
    fn get(from: &mut Reader) -> Result<Self>;
}

pub fn encode(value: &impl Wire) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    value.put(&mut bytes).map(|()| bytes)
}

/// `functions` are those that an expression may call.
pub fn decode<T: Wire>(bytes: &[u8], functions: &TaskContext) -> Result<T> {
    T::get(&mut Reader { bytes, functions })
}

pub fn garbled() -> DataFusionError {
    exec_datafusion_err!("a message on the cluster is garbled")
}

/// As it is, and not byte by byte.
#[derive(Clone, PartialEq)]
pub struct Blob(pub Vec<u8>);

impl Wire for u64 {
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        out.extend(self.to_le_bytes());
        Ok(())
    }

    fn get(from: &mut Reader) -> Result<Self> {
        let bytes = from.bytes.split_off(..size_of::<Self>()).and_then(<[u8]>::first_chunk);
        Ok(Self::from_le_bytes(*bytes.ok_or_else(garbled)?))
    }
}

impl Wire for Blob {
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        self.0.len().put(out).map(|()| out.extend(&self.0))
    }

    fn get(from: &mut Reader) -> Result<Self> {
        let len = usize::get(from)?;
        Ok(Self(from.bytes.split_off(..len).ok_or_else(garbled)?.into()))
    }
}

impl<T: Wire> Wire for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        self.len().put(out).and_then(|()| self.iter().try_for_each(|item| item.put(out)))
    }

    fn get(from: &mut Reader) -> Result<Self> {
        (0..usize::get(from)?).map(|_| T::get(from)).collect()
    }
}

impl<T: Wire> Wire for Option<T> {
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        self.is_some().put(out).and_then(|()| self.iter().try_for_each(|item| item.put(out)))
    }

    fn get(from: &mut Reader) -> Result<Self> {
        bool::get(from)?.then(|| T::get(from)).transpose()
    }
}

impl<A: Wire, B: Wire> Wire for (A, B) {
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        self.0.put(out).and_then(|()| self.1.put(out))
    }

    fn get(from: &mut Reader) -> Result<Self> {
        Ok((A::get(from)?, B::get(from)?))
    }
}

impl Wire for Expr {
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        Blob(self.to_bytes()?.into()).put(out)
    }

    fn get(from: &mut Reader) -> Result<Self> {
        Self::from_bytes_with_ctx(&Blob::get(from)?.0, from.functions)
    }
}

/// A small table.
#[derive(Clone, PartialEq)]
pub struct Rows {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
}

impl Wire for Rows {
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        let mut stream = Vec::new();
        write_stream(&self.batches, &self.schema, &mut stream)?;
        Blob(stream).put(out)
    }

    fn get(from: &mut Reader) -> Result<Self> {
        let Blob(stream) = Blob::get(from)?;
        let reader = StreamReader::try_new(&stream[..], None)?;
        Ok(Self { schema: reader.schema(), batches: reader.try_collect()? })
    }
}

/// Makes types travel: a struct or an enum by its fields, and any other type as one that travels already.
macro_rules! wire {
    ($(struct $name:ident { $($field:ident),* })*) => {$(
        impl Wire for $name {
            fn put(&self, out: &mut Vec<u8>) -> Result<()> {
                $(self.$field.put(out)?;)*
                Ok(())
            }

            fn get(from: &mut $crate::cluster::wire::Reader) -> Result<Self> {
                Ok(Self { $($field: Wire::get(from)?),* })
            }
        }
    )*};
    ($(enum $name:ident { $($variant:ident $(($only:ident))? $({ $($field:ident),* })?),* })*) => {$(
        impl Wire for $name {
            fn put(&self, out: &mut Vec<u8>) -> Result<()> {
                match self {$(
                    Self::$variant $(($only))? $({ $($field),* })? => {
                        String::from(stringify!($variant)).put(out)?;
                        $($only.put(out)?;)?
                        $($($field.put(out)?;)*)?
                    }
                )*}
                Ok(())
            }

            fn get(from: &mut $crate::cluster::wire::Reader) -> Result<Self> {
                match String::get(from)?.as_str() {
                    $(stringify!($variant) => {
                        $(let $only = Wire::get(from)?;)?
                        Ok(Self::$variant $(($only))? $({ $($field: Wire::get(from)?),* })?)
                    })*
                    _ => Err($crate::cluster::wire::garbled()),
                }
            }
        }
    )*};
    ($($name:ty as $other:ty: $there:expr, $back:expr;)*) => {$(
        impl Wire for $name {
            fn put(&self, out: &mut Vec<u8>) -> Result<()> {
                let there: fn(&Self) -> $other = $there;
                there(self).put(out)
            }

            fn get(from: &mut Reader) -> Result<Self> {
                let back: fn($other) -> Option<Self> = $back;
                back(Wire::get(from)?).ok_or_else(|| not_impl_datafusion_err!("{} on a cluster", stringify!($name)))
            }
        }
    )*};
}

pub(super) use wire;

wire! {
    usize as u64: |own| *own as u64, |word| word.try_into().ok();
    u8 as u64: |own| (*own).into(), |word| word.try_into().ok();
    bool as u64: |own| (*own).into(), |word| Some(word != 0);
    f64 as u64: |own| own.to_bits(), |word| Some(f64::from_bits(word));
    String as Blob: |own| Blob(own.clone().into()), |Blob(bytes)| String::from_utf8(bytes).ok();
    PathBuf as String: |own| own.to_string_lossy().into(), |text| Some(text.into());
    SchemaRef as Rows: |own| Rows { schema: Arc::clone(own), batches: Vec::new() }, |rows| Some(rows.schema);
    DataType as SchemaRef:
        |own| Arc::new(Schema::new(vec![Field::new("", own.clone(), true)])),
        |schema| Some(schema.fields().first()?.data_type().clone());
    Statistic as String: |own| own.name().into(), |name| Statistic::named(&name);
    Arc<AggregateUDF> as String:
        |own| own.name().into(),
        |name| builtin_semirings().into_iter().find(|semiring| semiring.name() == name).map(Arc::new);
    CsvOptions as (Vec<(String, String)>, (Option<u8>, (Option<usize>, Option<usize>))):
        |own| {
            let settings = CsvOptions { delimiter: None, ..own.clone() }.values();
            let settings = settings.into_iter().map(|(key, value, _)| (key.into(), value)).collect();
            (settings, (own.delimiter, (own.unit_rows, own.footer_rows)))
        },
        |(settings, (delimiter, (unit_rows, footer_rows)))| {
            let mut own = CsvOptions::default();
            settings.iter().try_for_each(|(key, value)| own.set(key, value)).ok()?;
            Some(CsvOptions { delimiter, unit_rows, footer_rows, ..own })
        };
}

wire! {
    struct Query { variables, atoms, differences, comparisons, residuals, output, ranking }
    struct Variable { name, data_type }
    struct Atom { name, input, role, filter, keys, ranged, row, rows }
    struct Key { var, expr, keeps_null, deferred }
    struct Residual { text, expr, vars }
    struct Comparison { text, low, high, strict }
    struct RangePredicate { text, inner, outer, inner_is_low, strict }
    struct Ranged { limits, form }
    struct Measure { name, data_type, formula, distinct, cases }
    struct Case { guards, terms, paired }
    struct Monomial { negated, factors }
    struct Factor { atom, expr }
    struct Ranking { text, partition, pick }
    struct SortKey { terms, options, data_type }
    struct SortOptions { descending, nulls_first }
    struct Version { path, format, files, csv }
    struct Stamp { bytes, mark }
}

wire! {
    enum Role { Bag, Set, Negated, Unequal, Optional { keep }, Subtracted }
    enum Output { Rows(listed), Groups { keys, determined, measures } }
    enum Form { Probe(table), Boxes { sides, keys }, Merged(other), Widened }
    enum Formula {
        Count, Sum, Average, Statistic(which), Extreme { greatest, shape }, Truth { all, true_cases }, Named(semiring)
    }
    enum Shape { Sum, Product, Bottleneck }
    enum Pick { Best { keys, ties, count }, Page { keys, skip, count }, Quantile { var, fraction }, Sample { count, draws } }
    enum Ties { Broken, Shared, Dense }
    enum Operand { Row(factor), Key(var) }
    enum PartitionKey { Value { expr, data_type }, Number }
    enum Format { Csv, Parquet, Json, Arrow }
    enum ReplanReason { JoinGrew, Infinity, Failure, NoJump, NoRanking }
    enum ErrorKind { Syntax, Invalid, OutsideClass, Overflow, File, Limit, Execution, Internal }
}
