//! The scan of Parquet files whose footers have already been read.
//!
//! DataFusion's listing table would read each footer again and trust it, hand every read to another thread, and split
//! the files by bytes, which can give one core most of the row groups.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::catalog::Session;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, ParquetFileReaderFactory};
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::Result as ParquetResult;
use datafusion::parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet, MetricBuilder};
use datafusion_common::{Result, internal_datafusion_err};
use futures::FutureExt;
use futures::future::{BoxFuture, ready};

use super::part::Part;
use crate::catalog::file::{Share, open_unchanged};
use crate::catalog::store::Handle;

fn part_of(file: &PartitionedFile) -> Result<&Part> {
    file.extension().ok_or_else(|| internal_datafusion_err!("{} has no footer", file.path()))
}

/// Splits `files` into a run of consecutive row groups for each thread, with about as many rows in each run. If machines
/// share the scan, there is a run for each machine instead, and only that of `share` is returned.
pub fn partitions(files: &[PartitionedFile], share: Share, session: &dyn Session) -> Result<Vec<FileGroup>> {
    let parts = files.iter().map(part_of).collect::<Result<Vec<_>>>()?;
    let options = &session.config_options().optimizer;
    let is_large = |part: &&Part| part.stamp.bytes >= options.repartition_file_min_size as u64;
    let is_split = parts.len() > 1 || options.repartition_file_scans && parts.iter().any(is_large);
    let runs = if share.of == 1 && is_split { session.config().target_partitions() } else { share.of };
    let rows = parts.iter().flat_map(|part| part.footer.row_groups()).map(|group| group.num_rows() as f64);
    let rows_per_run = rows.sum::<f64>() / runs as f64;

    let (mut finished, mut current, mut rows_before) = (Vec::new(), Vec::new(), 0.0);
    for (file, part) in files.iter().zip(parts) {
        // The current run has this file's bytes from `start` on.
        let (mut start, mut previous_offset) = (0, None);
        for group in part.footer.row_groups() {
            let (offset, rows) = (first_page_offset(group), group.num_rows() as f64);
            let is_run_full =
                rows_before > 0.0 && rows_before + rows / 2.0 > rows_per_run * (finished.len() + 1) as f64;
            // A range of bytes can only separate row groups that are stored in order.
            if is_run_full && previous_offset < Some(offset) {
                if previous_offset.is_some() {
                    current.push(file.clone().with_range(start, offset));
                    start = offset;
                }
                finished.push(FileGroup::new(std::mem::take(&mut current)));
            }
            rows_before += rows;
            previous_offset = previous_offset.max(Some(offset));
        }
        current.push(if start == 0 { file.clone() } else { file.clone().with_range(start, part.stamp.bytes as i64) });
    }
    finished.push(FileGroup::new(current));
    Ok(share.pick(finished.into_iter()).collect())
}

/// DataFusion reads a row group as part of the range of bytes that has this offset.
fn first_page_offset(group: &RowGroupMetaData) -> i64 {
    group.columns().first().map_or(0, |first| first.dictionary_page_offset().unwrap_or(first.data_page_offset()))
}

/// Opens a file for DataFusion's scan, with the footer of the [`Part`] that is attached to it.
#[derive(Debug)]
pub struct ReaderFactory;

impl ParquetFileReaderFactory for ReaderFactory {
    fn create_reader(
        &self,
        partition: usize,
        file: PartitionedFile,
        _: Option<usize>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Box<dyn AsyncFileReader + Send>> {
        let part = part_of(&file)?;
        let file = open_unchanged(&part.path, part.stamp)?;
        let scanned = MetricBuilder::new(metrics).counter("bytes_scanned", partition);
        Ok(Box::new(Reader { file, bytes: part.stamp.bytes, footer: Arc::clone(&part.footer), scanned }))
    }
}

/// Reads on the thread that decodes, which is one of the database's own.
struct Reader {
    file: Box<dyn Handle>,
    bytes: u64,
    footer: Arc<ParquetMetaData>,
    scanned: Count,
}

impl Reader {
    fn read(&mut self, range: Range<u64>) -> io::Result<Bytes> {
        if range.start > range.end || range.end > self.bytes {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.scanned.add((range.end - range.start) as usize);
        self.file.range(range)
    }
}

impl AsyncFileReader for Reader {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, ParquetResult<Bytes>> {
        ready(self.read(range).map_err(Into::into)).boxed()
    }

    fn get_metadata<'a>(
        &'a mut self,
        _: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, ParquetResult<Arc<ParquetMetaData>>> {
        ready(Ok(Arc::clone(&self.footer))).boxed()
    }
}
