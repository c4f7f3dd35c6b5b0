//! Writes the Arrow files of a COPY.
//!
//! DataFusion's writer ignores the option `COMPRESSION` and always uses LZ4, which takes longer than many queries, and
//! keeps readers from mapping the file into memory. Ours compresses only on request.

use std::collections::HashMap;
use std::fmt;
use std::future::{Ready, ready};
use std::io::BufWriter;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow::ipc::CompressionType;
use arrow::ipc::writer::{FileWriter, IpcWriteOptions};
use datafusion::catalog::Session;
use datafusion::common::runtime::SpawnedTask;
use datafusion::datasource::file_format::arrow::ArrowFormat;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::file_format::write::demux::DemuxedStreamReceiver;
use datafusion::datasource::file_format::write::get_writer_schema;
use datafusion::datasource::file_format::{FileFormat, FileFormatFactory};
use datafusion::datasource::physical_plan::{FileScanConfig, FileSink, FileSinkConfig, FileSource};
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::object_store::{ObjectMeta, ObjectStore};
use datafusion::physical_expr::LexRequirement;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use datafusion_common::{DataFusionError, GetExt, Result, Statistics, not_impl_err};
use tokio::sync::mpsc::Receiver;

use super::draft::{Draft, DraftFile};
use crate::async_method::async_method;
use crate::physical::joined;

type Plan = Arc<dyn ExecutionPlan>;

/// The format of the Arrow files that are written into one draft. It is its own factory.
#[derive(Debug, Clone)]
pub struct ArrowWriter {
    draft: Draft,
    compression: Option<CompressionType>,
}

impl ArrowWriter {
    pub fn new(draft: Draft) -> Self {
        Self { draft, compression: None }
    }

    fn plan(
        &self,
        input: Plan,
        _: &dyn Session,
        config: FileSinkConfig,
        order: Option<LexRequirement>,
    ) -> Ready<Result<Plan>> {
        ready(Ok(Arc::new(DataSinkExec::new(input, Arc::new(Sink { format: self.clone(), config }), order))))
    }

    fn refuse_schema(&self, _: &dyn Session, _: &Arc<dyn ObjectStore>, _: &[ObjectMeta]) -> Ready<Result<SchemaRef>> {
        write_only()
    }

    fn refuse_statistics(
        &self,
        _: &dyn Session,
        _: &Arc<dyn ObjectStore>,
        _: SchemaRef,
        _: &ObjectMeta,
    ) -> Ready<Result<Statistics>> {
        write_only()
    }

    fn refuse_scan(&self, _: &dyn Session, _: FileScanConfig) -> Ready<Result<Plan>> {
        write_only()
    }
}

fn write_only<T>() -> Ready<Result<T>> {
    ready(not_impl_err!("the format of a COPY cannot be read"))
}

impl GetExt for ArrowWriter {
    fn get_ext(&self) -> String {
        ArrowFormat.get_ext()
    }
}

impl FileFormatFactory for ArrowWriter {
    fn create(&self, _: &dyn Session, options: &HashMap<String, String>) -> Result<Arc<dyn FileFormat>> {
        // The options are those of Parquet too, so a level such as that of `zstd(3)` is accepted. Arrow has none.
        let name = options.get("format.compression").map(|name| name.to_lowercase());
        let compression = match name.as_deref().and_then(|name| name.split('(').next()) {
            None | Some("uncompressed" | "none" | "") => None,
            Some("zstd") => Some(CompressionType::ZSTD),
            // Arrow has no other codec, and LZ4 is the closest to each.
            Some(_) => Some(CompressionType::LZ4_FRAME),
        };
        Ok(Arc::new(Self { compression, ..self.clone() }))
    }

    fn default(&self) -> Arc<dyn FileFormat> {
        Arc::new(self.clone())
    }
}

impl FileFormat for ArrowWriter {
    fn get_ext(&self) -> String {
        ArrowFormat.get_ext()
    }

    fn get_ext_with_compression(&self, compression: &FileCompressionType) -> Result<String> {
        ArrowFormat.get_ext_with_compression(compression)
    }

    fn compression_type(&self) -> Option<FileCompressionType> {
        None
    }

    fn file_source(&self, schema: TableSchema) -> Arc<dyn FileSource> {
        ArrowFormat.file_source(schema)
    }

    async_method! {
        fn create_writer_physical_plan<'a>(
            input: Plan, session: &'a dyn Session, config: FileSinkConfig, order: Option<LexRequirement>,
        ) -> Result<Plan> = ArrowWriter::plan
    }

    async_method! {
        fn infer_schema<'a, 'b, 'c>(
            session: &'a dyn Session, store: &'b Arc<dyn ObjectStore>, files: &'c [ObjectMeta],
        ) -> Result<SchemaRef> = ArrowWriter::refuse_schema
    }

    async_method! {
        fn infer_stats<'a, 'b, 'c>(
            session: &'a dyn Session, store: &'b Arc<dyn ObjectStore>, schema: SchemaRef, file: &'c ObjectMeta,
        ) -> Result<Statistics> = ArrowWriter::refuse_statistics
    }

    async_method! {
        fn create_physical_plan<'a>(session: &'a dyn Session, scan: FileScanConfig) -> Result<Plan>
            = ArrowWriter::refuse_scan
    }
}

#[derive(Debug)]
struct Sink {
    format: ArrowWriter,
    config: FileSinkConfig,
}

impl Sink {
    /// Writes each of `files` from the batches that `splitter` sends to it. Returns the number of rows.
    async fn write_files(
        &self,
        _: &Arc<TaskContext>,
        splitter: SpawnedTask<Result<()>>,
        mut files: DemuxedStreamReceiver,
        _: Arc<dyn ObjectStore>,
    ) -> Result<u64> {
        let options = IpcWriteOptions::default().try_with_compression(self.format.compression)?;
        let schema = get_writer_schema(&self.config);
        let start = |key| {
            let file = BufWriter::new(self.format.draft.create(&key)?);
            Ok::<_, DataFusionError>(FileWriter::try_new_with_options(file, &schema, options.clone())?)
        };
        let mut tasks = Vec::new();
        while let Some((key, batches)) = files.recv().await {
            tasks.push(SpawnedTask::spawn(write_file(start(key)?, batches)));
        }
        let mut rows = 0;
        for task in tasks {
            rows += joined(task).await?;
        }
        joined(splitter).await.map(|()| rows)
    }

    async fn write(&self, batches: SendableRecordBatchStream, context: &Arc<TaskContext>) -> Result<u64> {
        FileSink::write_all(self, batches, context).await
    }
}

async fn write_file(mut writer: FileWriter<BufWriter<DraftFile>>, mut batches: Receiver<RecordBatch>) -> Result<u64> {
    let mut rows = 0;
    while let Some(batch) = batches.recv().await {
        writer.write(&batch)?;
        rows += batch.num_rows() as u64;
    }
    writer.finish()?;
    Ok(rows)
}

impl DisplayAs for Sink {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("ArrowFileSink")
    }
}

impl FileSink for Sink {
    fn config(&self) -> &FileSinkConfig {
        &self.config
    }

    async_method! {
        fn spawn_writer_tasks_and_join<'a>(
            context: &'a Arc<TaskContext>,
            splitter: SpawnedTask<Result<()>>,
            files: DemuxedStreamReceiver,
            store: Arc<dyn ObjectStore>,
        ) -> Result<u64> = Sink::write_files
    }
}

impl DataSink for Sink {
    fn schema(&self) -> &SchemaRef {
        self.config.output_schema()
    }

    async_method! {
        fn write_all<'a>(batches: SendableRecordBatchStream, context: &'a Arc<TaskContext>) -> Result<u64> = Sink::write
    }
}
