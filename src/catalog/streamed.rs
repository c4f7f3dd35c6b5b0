//! Tables that are read from start to end on each scan: CSV, JSON Lines and Arrow.

use std::fmt;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::ipc::reader::{FileReader, StreamReader};
use datafusion::arrow::json;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{Result as DataFusionResult, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::encoding::{plain_batch, plain_schema};
use super::file::{Stamp, Wanted, open_file, open_unchanged};
use crate::error::{Error, Result};

pub type Batches = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

/// Reads the given columns of a file, in batches of the given size.
type Read = Arc<dyn Fn(&Path, Vec<usize>, usize) -> Result<Batches> + Send + Sync>;

#[derive(Clone)]
pub struct Streamed {
    pub path: PathBuf,
    /// From before its columns were found.
    pub stamp: Stamp,
    pub schema: SchemaRef,
    pub statistics: Option<Statistics>,
    pub read: Read,
}

impl fmt::Debug for Streamed {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.path.fmt(f)
    }
}

#[async_trait]
impl TableProvider for Streamed {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn statistics(&self) -> Option<Statistics> {
        self.statistics.clone()
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        let columns = projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        let schema = Arc::new(self.schema.project(&columns)?);
        let scan = Scan { table: self.clone(), columns, schema: Arc::clone(&schema) };
        Ok(Arc::new(StreamingTableExec::try_new(schema, vec![Arc::new(scan)], None, [], false, limit)?))
    }
}

#[derive(Debug)]
struct Scan {
    table: Streamed,
    columns: Vec<usize>,
    schema: SchemaRef,
}

impl PartitionStream for Scan {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let mut stream = RecordBatchReceiverStreamBuilder::new(Arc::clone(&self.schema), 2);
        let (sender, table, columns, size) =
            (stream.tx(), self.table.clone(), self.columns.clone(), context.session_config().batch_size());
        stream.spawn(async move {
            let path = table.path.clone();
            let open =
                move || open_unchanged(&table.path, table.stamp).and_then(|_| (table.read)(&table.path, columns, size));
            // No thread waits for the reader, since there may be more scans than threads.
            let mut batches = blocking(&path, open).await?;
            while let (Some(batch), rest) = blocking(&path, move || Ok((batches.next().transpose()?, batches))).await?
                && sender.send(Ok(batch)).await.is_ok()
            {
                batches = rest;
            }
            Ok(())
        });
        stream.build()
    }
}

/// Runs `read` on a thread that may block. A reader that panics has met a corrupt file.
pub async fn blocking<T: Send + 'static>(path: &Path, read: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    SpawnedTask::spawn_blocking(read).join().await.unwrap_or_else(|_| Err(Error::file(path, "the file is corrupt")))
}

fn projected(
    path: &Path,
    batches: impl Iterator<Item = std::result::Result<RecordBatch, ArrowError>> + Send + 'static,
    columns: Vec<usize>,
) -> Batches {
    let path = path.to_path_buf();
    Box::new(
        batches.map(move |batch| {
            batch.and_then(|batch| batch.project(&columns)).map_err(|error| Error::file(&path, error))
        }),
    )
}

/// Types come from every line, so one that changes late is still seen.
pub fn json_lines(path: &Path, wanted: &Wanted) -> Result<Arc<dyn TableProvider>> {
    let text = |path: &Path| {
        Ok::<_, Error>(BufReader::new(
            DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(open_file(path)?),
        ))
    };
    let stamp = Stamp::of(path)?;
    let (mut lines, mut records) = (text(path)?, 0);
    let values =
        json::reader::ValueIter::new(&mut lines, None).take_while(|_| wanted.still()).inspect(|_| records += 1);
    let schema = json::reader::infer_json_schema_from_iterator(values);
    let schema =
        Arc::new(schema.map_err(|error| {
            Error::file(path, format!("record {records}: {error}; each line must be one JSON object"))
        })?);
    let read_schema = Arc::clone(&schema);
    let read = move |path: &Path, columns, size| {
        let reader = json::ReaderBuilder::new(Arc::clone(&read_schema))
            .with_batch_size(size)
            .with_coerce_primitive(true)
            .build(text(path)?);
        Ok(projected(path, reader.map_err(|error| Error::file(path, error))?, columns))
    };
    Ok(Arc::new(Streamed { path: path.into(), stamp, schema, statistics: None, read: Arc::new(read) }))
}

/// Either of Arrow's formats, the file or the stream.
pub fn arrow(path: &Path) -> Result<Arc<dyn TableProvider>> {
    let open = |path: &Path| {
        let mut file = BufReader::new(open_file(path)?);
        let is_file = file.fill_buf().map_err(|error| Error::file(path, error))?.starts_with(b"ARROW1");
        let reader: std::result::Result<Box<dyn datafusion::arrow::array::RecordBatchReader + Send>, _> = if is_file {
            FileReader::try_new(file, None).map(|reader| Box::new(reader) as _)
        } else {
            StreamReader::try_new(file, None).map(|reader| Box::new(reader) as _)
        };
        reader.map_err(|error| Error::file(path, format!("it is truncated, corrupt or not Arrow ({error})")))
    };
    let (stamp, schema) = (Stamp::of(path)?, plain_schema(&open(path)?.schema()));
    let whole_schema = Arc::clone(&schema);
    let read = move |path: &Path, columns: Vec<usize>, _| {
        let schema = Arc::new(whole_schema.project(&columns)?);
        Ok(Box::new(projected(path, open(path)?, columns).map(move |batch| plain_batch(&batch?, &schema))) as Batches)
    };
    Ok(Arc::new(Streamed { path: path.into(), stamp, schema, statistics: None, read: Arc::new(read) }))
}
