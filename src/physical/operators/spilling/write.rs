//! Bounds the number of files that a partitioned COPY has open, since each takes memory that is not reserved.
//!
//! **Idea.** The rows of the first few keys go straight to DataFusion's writer. The others are spilled in buckets by the
//! hash of their key, and each bucket is then written in the same way.
//!
//! **Invariant.** All the rows of a key are written in one pass and in their order, so each key has one file.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::{filter_record_batch, not};
use arrow::datatypes::SchemaRef;
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::col;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, PhysicalExpr};
use datafusion_common::Result;
use futures::future::{BoxFuture, try_join};
use futures::{FutureExt, StreamExt, stream};
use itertools::Itertools;
use tokio::sync::mpsc;

use super::Plan;
use crate::async_method::async_method;
use crate::physical::runtime::{Job, memory_limit};
use crate::physical::shards::router::{by_keys, key_hashes};
use crate::physical::shards::spill::Slice;

/// An open file has a write buffer, and Parquet has a compressor and a dictionary for each column.
const BYTES_PER_FILE: usize = 16 << 20;
const BYTES_PER_COLUMN: usize = 256 << 10;

/// If `plan` writes a folder for each value of the columns `keys`, returns a plan that writes a few at a time.
pub fn with_few_open_files(plan: Plan, keys: &[String]) -> Result<Plan> {
    let Some(writer) = plan.downcast_ref::<DataSinkExec>().filter(|_| !keys.is_empty()) else { return Ok(plan) };
    let keys = keys.iter().map(|key| col(key, &writer.input().schema())).try_collect()?;
    let sink = Arc::new(FewOpenFiles { writer: writer.clone(), keys });
    Ok(Arc::new(DataSinkExec::new(Arc::clone(writer.input()), sink, writer.sort_order().clone())))
}

#[derive(Debug)]
struct FewOpenFiles {
    /// Only its sink is used.
    writer: DataSinkExec,
    keys: Vec<Arc<dyn PhysicalExpr>>,
}

impl FewOpenFiles {
    async fn write(&self, rows: SendableRecordBatchStream, context: &Arc<TaskContext>) -> Result<u64> {
        self.write_pass(rows, 0, context).await
    }

    /// Writes `rows`, and returns their number. `depth` counts the times that they have been spilled.
    fn write_pass<'a>(
        &'a self,
        rows: SendableRecordBatchStream,
        depth: u64,
        context: &'a Arc<TaskContext>,
    ) -> BoxFuture<'a, Result<u64>> {
        let schema = rows.schema();
        let max_files = (memory_limit(context) / (BYTES_PER_FILE + schema.fields().len() * BYTES_PER_COLUMN)).max(1);
        let mut open = OpenKeys { keys: self.keys.clone(), hashes: HashSet::default(), max_files };

        let (sender, mut receiver) = mpsc::channel(1);
        let now = rows.then(move |batch| {
            let (parts, sender) = (batch.and_then(|batch| open.split(batch)), sender.clone());
            async move {
                let (now, later) = parts?;
                if let Some(later) = later {
                    // Nobody receives only if spilling has failed, and that error ends the statement.
                    let _ = sender.send(Ok(later)).await;
                }
                Ok(now)
            }
        });
        let now = Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&schema), now));
        let later = stream::poll_fn(move |context| receiver.poll_recv(context));
        let later: SendableRecordBatchStream = Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&schema), later));

        async move {
            let (job, route) = (Job::new("a partitioned COPY", context)?, by_keys(self.keys.clone(), depth));
            let spilling = Slice::write_routed(vec![later], &schema, Some(route), &job, context);
            let (mut count, spilled) = try_join(self.writer.sink().write_all(now, context), spilling).await?;
            for bucket in spilled.filled_buckets().collect_vec() {
                count += self.write_pass(spilled.bucket(bucket).stream(0, 1), depth + 1, context).await?;
            }
            Ok(count)
        }
        .boxed()
    }
}

/// The keys that have a file in one pass.
struct OpenKeys {
    keys: Vec<Arc<dyn PhysicalExpr>>,
    hashes: HashSet<u64, foldhash::fast::RandomState>,
    max_files: usize,
}

impl OpenKeys {
    /// Returns the rows of `batch` that are written in this pass, and the others if there are any.
    fn split(&mut self, batch: RecordBatch) -> Result<(RecordBatch, Option<RecordBatch>)> {
        let mut admit =
            |hash| self.hashes.contains(&hash) || self.hashes.len() < self.max_files && self.hashes.insert(hash);
        let is_open = BooleanArray::from(key_hashes(&self.keys, &batch)?.into_iter().map(&mut admit).collect_vec());
        if !is_open.has_false() {
            return Ok((batch, None));
        }
        Ok((filter_record_batch(&batch, &is_open)?, Some(filter_record_batch(&batch, &not(&is_open)?)?)))
    }
}

impl DisplayAs for FewOpenFiles {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.writer.sink().fmt_as(format, f)
    }
}

impl DataSink for FewOpenFiles {
    fn schema(&self) -> &SchemaRef {
        self.writer.sink().schema()
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.writer.sink().metrics()
    }

    async_method! {
        fn write_all<'a>(rows: SendableRecordBatchStream, context: &'a Arc<TaskContext>) -> Result<u64>
            = FewOpenFiles::write
    }
}
