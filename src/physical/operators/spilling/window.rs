//! Reserves the rows that a window operator holds, which DataFusion does not do.
//!
//! **Idea.** The operator returns one row for each that it reads, so the difference is what it holds. `WindowAggExec`
//! holds all its input, but that is sorted by PARTITION BY. So when it holds many rows, its input is ended at the next
//! boundary between two partitions, and the operator is run again on the rest.
//!
//! **Invariant.** No partition is divided. One that does not fit in memory is an error.

use std::sync::Arc;
use std::task::{Context, Poll, ready};

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::windows::WindowAggExec;
use datafusion_common::Result;
use datafusion_common::utils::evaluate_partition_ranges;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use parking_lot::Mutex;

use super::Plan;
use crate::physical::footprint::Footprint;
use crate::physical::runtime::memory_limit;

/// The room for one result of a window function.
const BYTES_PER_RESULT: usize = 8;

/// The input of a window operator on one thread. Its clones share everything.
#[derive(Clone)]
pub struct WindowInput(Arc<Mutex<State>>);

struct State {
    /// The sorted keys between whose values the input may be cut. If there are none, it is never cut.
    keys: Vec<PhysicalSortExpr>,
    /// The input is cut once this many bytes are reserved.
    run_bytes: usize,
    /// The number of columns that the operator returns.
    columns: usize,
    /// This is `None` before the first run, and after the last row.
    rows: Option<SendableRecordBatchStream>,
    /// The last row that the present run has read, and the rows that were cut off for the next.
    last_row: Option<RecordBatch>,
    rest: Option<RecordBatch>,
    held_rows: usize,
    reservation: MemoryReservation,
}

impl WindowInput {
    pub fn new(window: &Plan, context: &TaskContext) -> Result<Self> {
        let keys = window.downcast_ref().map(WindowAggExec::partition_by_sort_keys).transpose()?;
        Ok(Self(Arc::new(Mutex::new(State {
            keys: keys.unwrap_or_default(),
            run_bytes: memory_limit(context) / 16 / context.session_config().target_partitions(),
            columns: window.schema().fields().len(),
            rows: None,
            last_row: None,
            rest: None,
            held_rows: 0,
            reservation: MemoryConsumer::new("a window function").register(context.memory_pool()),
        }))))
    }

    /// Returns the rows of all the runs of `window`. Each run must get its input from [`next_run`](Self::next_run).
    pub fn results(self, window: Plan, partition: usize, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let (schema, input, mut is_first) = (window.schema(), self.clone(), true);
        let runs = std::iter::from_fn(move || {
            let has_rows = std::mem::take(&mut is_first) || input.0.lock().rest.is_some();
            has_rows.then(|| window.execute(partition, Arc::clone(&context)))
        });
        let batches = stream::iter(runs).try_flatten().inspect_ok(move |batch| self.0.lock().release(batch.num_rows()));
        Box::pin(RecordBatchStreamAdapter::new(schema, batches))
    }

    /// Returns the rows of `input` up to the next cut.
    pub fn next_run(
        self,
        input: &Plan,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let mut first = self.0.lock().rest.take();
        if first.is_none() {
            self.0.lock().rows = Some(input.execute(partition, context)?);
        }
        let batches = stream::poll_fn(move |context| self.0.lock().poll_next(&mut first, context));
        Ok(Box::pin(RecordBatchStreamAdapter::new(input.schema(), batches)))
    }
}

impl State {
    fn poll_next(
        &mut self,
        first: &mut Option<RecordBatch>,
        context: &mut Context,
    ) -> Poll<Option<Result<RecordBatch>>> {
        let next = match (first.take(), &mut self.rows) {
            (Some(first), _) => Some(Ok(first)),
            (None, Some(rows)) if self.rest.is_none() => ready!(rows.poll_next_unpin(context)),
            _ => return Poll::Ready(None),
        };
        if next.is_none() {
            self.rows = None;
        }
        Poll::Ready(next.map(|batch| self.admit(batch?)))
    }

    /// Returns the rows of `batch` that belong to the present run, and reserves them.
    fn admit(&mut self, mut batch: RecordBatch) -> Result<RecordBatch> {
        if let Some(len) = self.cut_in(&batch)? {
            (self.rest, self.last_row) = (Some(batch.slice(len, batch.num_rows() - len)), None);
            batch = batch.slice(0, len);
        } else if batch.num_rows() > 0 && !self.keys.is_empty() {
            self.last_row = Some(batch.slice(batch.num_rows() - 1, 1));
        }
        // The operator concatenates its rows and its results, so each is reserved twice.
        let results = batch.num_rows() * (self.columns - batch.num_columns()) * BYTES_PER_RESULT;
        self.reservation.try_grow(2 * (Footprint::default().add(&batch)? + results))?;
        self.held_rows += batch.num_rows();
        Ok(batch)
    }

    /// If the run is long enough and a partition starts in `batch`, returns the number of rows before that.
    fn cut_in(&self, batch: &RecordBatch) -> Result<Option<usize>> {
        let Some(last_row) = self.last_row.as_ref().filter(|_| self.reservation.size() >= self.run_bytes) else {
            return Ok(None);
        };
        let rows = concat_batches(batch.schema_ref(), [last_row, batch])?;
        let keys: Vec<_> = self.keys.iter().map(|key| key.evaluate_to_sort_column(&rows)).try_collect()?;
        Ok(evaluate_partition_ranges(rows.num_rows(), &keys)?.get(1).map(|second| second.start - 1))
    }

    fn release(&mut self, returned_rows: usize) {
        let left = self.held_rows.saturating_sub(returned_rows);
        self.reservation.resize(self.reservation.size() / self.held_rows.max(1) * left);
        self.held_rows = left;
    }
}
