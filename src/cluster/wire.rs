//! The wire format between processes of one version: serde with postcard.
//!
//! The types of Arrow and DataFusion inside a message are serialized by [`foreign`].

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow::ipc::reader::StreamReader;
use datafusion::execution::TaskContext;
use datafusion_common::{DataFusionError, Result, exec_datafusion_err};
use itertools::Itertools;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::ErrorKind;
use crate::faq::ReplanReason;
use crate::faq::foreign::{self, Blob, Foreign};
use crate::physical::sharding::write_stream;

pub fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    postcard::to_stdvec(value).map_err(|error| exec_datafusion_err!("a message cannot be sent to the cluster: {error}"))
}

/// Decodes a message that has no expressions.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(|_| garbled())
}

/// Decodes a message whose expressions may call `functions`.
pub fn decode_with<T: DeserializeOwned>(bytes: &[u8], functions: Arc<TaskContext>) -> Result<T> {
    foreign::with_functions(functions, || decode(bytes))
}

/// Returns the error for a message that cannot be decoded, or that lacks a part.
pub fn garbled() -> DataFusionError {
    exec_datafusion_err!("a message on the cluster is garbled")
}

/// A small table that travels inside a task.
#[derive(Clone, PartialEq)]
pub struct Rows {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
}

impl Foreign for Rows {
    type Proxy = Blob;

    fn to_proxy(&self) -> Result<Blob> {
        let mut stream = Vec::new();
        write_stream(&self.batches, &self.schema, &mut stream)?;
        Ok(Blob(stream))
    }

    fn from_proxy(Blob(stream): Blob) -> Result<Self> {
        let reader = StreamReader::try_new(&stream[..], None)?;
        Ok(Self { schema: reader.schema(), batches: reader.try_collect()? })
    }
}

/// Why a task failed, on its way to the client.
#[derive(Serialize, Deserialize)]
pub enum TaskFailure {
    Replan(ReplanReason),
    Error {
        #[serde(with = "ErrorKindDef")]
        kind: ErrorKind,
        message: String,
    },
}

/// A copy of [`ErrorKind`] for serde, which keeps serialization out of the public API. It does not compile if a kind is
/// missing.
#[derive(Serialize, Deserialize)]
#[serde(remote = "ErrorKind")]
enum ErrorKindDef {
    Syntax,
    Invalid,
    OutsideClass,
    Overflow,
    File,
    Limit,
    Execution,
    Internal,
}
