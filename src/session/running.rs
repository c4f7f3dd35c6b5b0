//! A statement that has started, and what is known about its files in case it fails.

use std::panic::AssertUnwindSafe;
use std::path::PathBuf;

use arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::SendableRecordBatchStream;
use futures::{FutureExt, StreamExt};
use tokio::sync::mpsc::Sender;

use crate::catalog::{TypeConflict, Warning, explain_type_conflicts, find_corrupt};
use crate::error::{Error, ErrorKind, Result};
use crate::physical::panic_message;

pub struct Running {
    pub batches: SendableRecordBatchStream,
    pub warnings: Vec<Warning>,
    pub files: FileContext,
}

impl Running {
    /// Sends each batch to `reader`, until the last one, an error, or the reader's leaving.
    pub async fn send_to(mut self, reader: Sender<Result<RecordBatch>>) {
        let error = loop {
            match catch_panic(async { Ok(self.batches.next().await.transpose()?) }).await {
                Ok(Some(batch)) => {
                    if reader.send(Ok(batch)).await.is_err() {
                        break None;
                    }
                }
                Ok(None) => break None,
                Err(error) => break Some(error),
            }
        };
        // The query's memory must be free by the time that its reader hears of the end.
        drop(self.batches);
        if let Some(error) = error {
            _ = reader.send(Err(self.files.explain(error).await)).await;
        }
    }
}

/// What a statement's files may have to do with an error.
#[derive(Default)]
pub struct FileContext {
    pub parquet_files: Vec<PathBuf>,
    /// The cells that may be why the statement finds text where it needs a number.
    pub type_conflicts: Vec<TypeConflict>,
}

impl FileContext {
    /// Returns `error`, or one that names the file behind it.
    pub async fn explain(self, error: Error) -> Error {
        let error = explain_type_conflicts(error, &self.type_conflicts);
        if !error.may_be_from_parquet() || self.parquet_files.is_empty() {
            return error;
        }
        // The Parquet reader does not say which file it failed on, so each is read again.
        let search = SpawnedTask::spawn_blocking(move || find_corrupt(&self.parquet_files));
        search.join().await.ok().flatten().unwrap_or(error)
    }
}

/// Turns a panic in `work`, ours or a dependency's, into an error. It then fails the statement and not the program.
pub async fn catch_panic<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    match AssertUnwindSafe(work).catch_unwind().await {
        Ok(result) => result,
        Err(panic) => Err(Error::new(ErrorKind::Internal, format!("internal error: {}", panic_message(&*panic)))),
    }
}
