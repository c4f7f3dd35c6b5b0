//! Serde for the types of Arrow and DataFusion that a query holds, so that it can be sent to an executor.
//!
//! A field of such a type is marked `#[serde(with = "foreign")]`. Expressions travel in DataFusion's protobuf, and types
//! and rows in Arrow's IPC stream.

use std::cell::RefCell;
use std::sync::Arc;

use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, Expr};
use datafusion_common::{Result, exec_datafusion_err};
use datafusion_proto::bytes::Serializeable;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Var;
use crate::functions::builtin_semirings;

/// A type that is serialized by way of another.
pub trait Foreign: Sized {
    type Proxy: Serialize + DeserializeOwned;

    fn to_proxy(&self) -> Result<Self::Proxy>;
    fn from_proxy(proxy: Self::Proxy) -> Result<Self>;
}

pub fn serialize<T: Foreign, S: Serializer>(value: &T, serializer: S) -> Result<S::Ok, S::Error> {
    value.to_proxy().map_err(serde::ser::Error::custom)?.serialize(serializer)
}

pub fn deserialize<'de, T: Foreign, D: Deserializer<'de>>(deserializer: D) -> Result<T, D::Error> {
    T::from_proxy(T::Proxy::deserialize(deserializer)?).map_err(serde::de::Error::custom)
}

thread_local! {
    /// The functions that a deserialized expression may call. Serde has no way to pass them down.
    static FUNCTIONS: RefCell<Option<Arc<TaskContext>>> = const { RefCell::new(None) };
}

/// Runs `deserialize`, in which expressions look their functions up in `functions`.
pub fn with_functions<T>(functions: Arc<TaskContext>, deserialize: impl FnOnce() -> T) -> T {
    let outer = FUNCTIONS.replace(Some(functions));
    let value = deserialize();
    FUNCTIONS.set(outer);
    value
}

/// Bytes that are copied at once. Serde would take a `Vec<u8>` one byte at a time.
#[derive(Clone, PartialEq)]
pub struct Blob(pub Vec<u8>);

impl Serialize for Blob {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Blob {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(<&[u8]>::deserialize(deserializer)?.to_vec()))
    }
}

impl Foreign for Expr {
    type Proxy = Blob;

    fn to_proxy(&self) -> Result<Blob> {
        Ok(Blob(self.to_bytes()?.into()))
    }

    fn from_proxy(Blob(bytes): Blob) -> Result<Self> {
        Self::from_bytes_with_ctx(&bytes, &FUNCTIONS.with_borrow(Option::clone).unwrap_or_default())
    }
}

impl Foreign for SchemaRef {
    type Proxy = Blob;

    fn to_proxy(&self) -> Result<Blob> {
        Ok(Blob(StreamWriter::try_new(Vec::new(), self)?.into_inner()?))
    }

    fn from_proxy(Blob(stream): Blob) -> Result<Self> {
        Ok(StreamReader::try_new(&stream[..], None)?.schema())
    }
}

impl Foreign for DataType {
    type Proxy = Blob;

    fn to_proxy(&self) -> Result<Blob> {
        Arc::new(Schema::new(vec![Field::new("", self.clone(), true)])).to_proxy()
    }

    fn from_proxy(stream: Blob) -> Result<Self> {
        Ok(SchemaRef::from_proxy(stream)?.field_with_name("")?.data_type().clone())
    }
}

impl Foreign for SortOptions {
    type Proxy = (bool, bool);

    fn to_proxy(&self) -> Result<Self::Proxy> {
        Ok((self.descending, self.nulls_first))
    }

    fn from_proxy((descending, nulls_first): Self::Proxy) -> Result<Self> {
        Ok(Self { descending, nulls_first })
    }
}

/// A semiring travels by its name, so only the built-in ones arrive.
impl Foreign for Arc<AggregateUDF> {
    type Proxy = String;

    fn to_proxy(&self) -> Result<String> {
        Ok(self.name().into())
    }

    fn from_proxy(name: String) -> Result<Self> {
        let found = builtin_semirings().into_iter().find(|semiring| semiring.name() == name);
        found.map(Arc::new).ok_or_else(|| exec_datafusion_err!("there is no built-in semiring {name}"))
    }
}

impl<T: Foreign> Foreign for Option<T> {
    type Proxy = Option<T::Proxy>;

    fn to_proxy(&self) -> Result<Self::Proxy> {
        self.as_ref().map(T::to_proxy).transpose()
    }

    fn from_proxy(proxy: Self::Proxy) -> Result<Self> {
        proxy.map(T::from_proxy).transpose()
    }
}

impl<T: Foreign> Foreign for Vec<T> {
    type Proxy = Vec<T::Proxy>;

    fn to_proxy(&self) -> Result<Self::Proxy> {
        self.iter().map(T::to_proxy).collect()
    }

    fn from_proxy(proxy: Self::Proxy) -> Result<Self> {
        proxy.into_iter().map(T::from_proxy).collect()
    }
}

impl<T: Foreign> Foreign for (Var, T) {
    type Proxy = (Var, T::Proxy);

    fn to_proxy(&self) -> Result<Self::Proxy> {
        Ok((self.0, self.1.to_proxy()?))
    }

    fn from_proxy((var, proxy): Self::Proxy) -> Result<Self> {
        Ok((var, T::from_proxy(proxy)?))
    }
}
