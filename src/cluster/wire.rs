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
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::{Error, ErrorKind};
use crate::faq::ReplanReason;
use crate::faq::foreign::{self, Blob, Foreign};
use crate::physical::sharding::write_stream;

/// Ballista passes an error on only as text. This mark stands before and after an encoded error of ours in that text.
const MARK: &str = "@nonesuch@";
/// An error names no more than this many executors.
const MAX_LISTED: usize = 5;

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
        /// Whether the error is the executor's and not the statement's, so that another executor may not have it.
        blames_executor: bool,
    },
}

impl TaskFailure {
    /// Returns an error in whose text [`within`](Self::within) finds this failure.
    pub fn packed(&self) -> DataFusionError {
        exec_datafusion_err!("{MARK}{}{MARK}", percent_encode(&encode(self).unwrap_or_default(), NON_ALPHANUMERIC))
    }

    /// Returns the failure in Ballista's message `text`, or `None` if Ballista itself has failed.
    pub fn within(text: &str) -> Option<Self> {
        decode(&percent_decode_str(text.split(MARK).nth(1)?).collect_vec()).ok()
    }

    pub fn blames_executor(&self) -> bool {
        matches!(self, Self::Error { blames_executor: true, .. })
    }
}

impl From<TaskFailure> for DataFusionError {
    fn from(failure: TaskFailure) -> Self {
        match failure {
            TaskFailure::Replan(reason) => reason.into(),
            TaskFailure::Error { kind, message, .. } => Error::new(kind, message).into(),
        }
    }
}

/// Returns the cause in Ballista's message `text`. It leaves out the message of a statement's error, which may quote
/// the data.
pub fn loggable(text: &str) -> String {
    match (TaskFailure::within(text), text.rsplit_once("message: ")) {
        (Some(TaskFailure::Replan(_)), _) => "the statement must be planned again".into(),
        (Some(TaskFailure::Error { message, blames_executor: true, .. }), _) => message,
        (Some(TaskFailure::Error { kind, .. }), _) => format!("the statement has an error of the kind {kind:?}"),
        // The text is the debug output of nested errors, of which the last may have a message in quotes.
        (None, Some((_, rest))) => rest.split(['\\', '"']).find(|part| !part.is_empty()).unwrap_or(text).into(),
        (None, None) => text.into(),
    }
}

/// Returns `faults` as the end of a sentence, each after a semicolon.
pub fn listed(faults: &[String]) -> String {
    let named = faults.iter().take(MAX_LISTED).map(|fault| format!("; {fault}")).join("");
    match faults.len().saturating_sub(MAX_LISTED) {
        0 => named,
        more => format!("{named}; and {more} more"),
    }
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
