//! A statement's result, as a stream or as an iterator.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::runtime::SpawnedTask;
use futures::executor::block_on;
use futures::{Stream, StreamExt};
use tokio::sync::mpsc::Receiver;

use super::database::Threads;
use crate::catalog::Warning;
use crate::error::Result;

/// The batches of a result, made a few ahead of their reader. Dropping it stops the query.
///
/// It works on any async runtime, since the query runs on the database's own threads.
pub struct RowStream {
    pub(super) schema: SchemaRef,
    pub(super) warnings: Vec<Warning>,
    pub(super) batches: Receiver<Result<RecordBatch>>,
    /// The task that runs the query. Dropping it stops the query.
    pub(super) _task: SpawnedTask<()>,
    /// The threads must outlive the stream, even if the database does not.
    pub(super) _threads: Arc<Threads>,
}

impl RowStream {
    /// The columns. A statement that is not a query has none.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// The warnings about the files that the statement reads, such as a last row that looks like totals.
    pub fn warnings(&self) -> &[Warning] {
        &self.warnings
    }
}

impl Stream for RowStream {
    type Item = Result<RecordBatch>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Self::Item>> {
        self.batches.poll_recv(context)
    }
}

impl fmt::Debug for RowStream {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("RowStream").field("schema", &self.schema).finish_non_exhaustive()
    }
}

/// A [`RowStream`] that blocks for each batch.
#[derive(Debug)]
pub struct Rows(pub(super) RowStream);

impl Rows {
    /// The columns. A statement that is not a query has none.
    pub fn schema(&self) -> &SchemaRef {
        self.0.schema()
    }

    /// The warnings about the files that the statement reads, such as a last row that looks like totals.
    pub fn warnings(&self) -> &[Warning] {
        self.0.warnings()
    }

    /// The whole result, in memory.
    pub fn into_batches(self) -> Result<Vec<RecordBatch>> {
        self.collect()
    }
}

impl Iterator for Rows {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        wait(self.0.next())
    }
}

/// Blocks on `future`, even inside a Tokio task whose budget has run out.
pub fn wait<T>(future: impl Future<Output = T>) -> T {
    block_on(tokio::task::coop::unconstrained(future))
}
