//! The scan of Parquet files whose footers have already been read.
//!
//! DataFusion's listing table would read each footer again and trust it, hand every read to another thread, and split
//! the files by bytes, which can give one core most of the row groups.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::catalog::Session;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, ParquetFileReaderFactory};
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::{ParquetError, Result as ParquetResult};
use datafusion::parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet, MetricBuilder};
use datafusion_common::{Result, internal_datafusion_err};
use futures::future::{BoxFuture, ready};
use futures::{FutureExt, TryFutureExt};

use super::part::Part;
use crate::catalog::file::{Share, open_file};
use crate::catalog::store::{Handle, REQUESTS_AT_ONCE, Stamp, is_remote, read_ahead};
use crate::error::Error;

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
pub struct ReaderFactory {
    /// The remote files of the scan in their order, and the index of each among them.
    remote_files: Vec<(PathBuf, Stamp)>,
    indices: HashMap<PathBuf, usize>,
    /// How many files each thread asks for ahead of its reading.
    files_ahead: usize,
}

impl ReaderFactory {
    pub fn new(groups: &[FileGroup]) -> Result<Self> {
        let (mut remote_files, mut indices) = (Vec::new(), HashMap::new());
        for file in groups.iter().flat_map(FileGroup::iter) {
            let Part { path, stamp, .. } = part_of(file)?;
            if is_remote(path) {
                indices.insert(path.clone(), remote_files.len());
                remote_files.push((path.clone(), *stamp));
            }
        }
        Ok(Self { remote_files, indices, files_ahead: REQUESTS_AT_ONCE / groups.len().max(1) })
    }
}

impl ParquetFileReaderFactory for ReaderFactory {
    fn create_reader(
        &self,
        partition: usize,
        file: PartitionedFile,
        _: Option<usize>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Box<dyn AsyncFileReader + Send>> {
        let part = part_of(&file)?;
        if let Some(&index) = self.indices.get(&part.path) {
            read_ahead(self.remote_files[index..].iter().map(|(path, stamp)| (&**path, *stamp)), self.files_ahead);
        }
        let file = open_file(&part.path, part.stamp)?;
        let scanned = MetricBuilder::new(metrics).counter("bytes_scanned", partition);
        Ok(Box::new(Reader {
            file,
            path: part.path.clone(),
            bytes: part.stamp.bytes,
            footer: Arc::clone(&part.footer),
            scanned,
        }))
    }
}

/// Reads a local file on the thread that decodes, which is one of the database's own.
struct Reader {
    file: Box<dyn Handle>,
    path: PathBuf,
    bytes: u64,
    footer: Arc<ParquetMetaData>,
    scanned: Count,
}

impl AsyncFileReader for Reader {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, ParquetResult<Bytes>> {
        self.get_byte_ranges(vec![range]).map_ok(|mut only| only.remove(0)).boxed()
    }

    fn get_byte_ranges(&mut self, ranges: Vec<Range<u64>>) -> BoxFuture<'_, ParquetResult<Vec<Bytes>>> {
        if ranges.iter().any(|range| range.start > range.end || range.end > self.bytes) {
            return ready(Err(io::Error::from(io::ErrorKind::UnexpectedEof).into())).boxed();
        }
        self.scanned.add(ranges.iter().map(|range| (range.end - range.start) as usize).sum());
        self.file.ranges(ranges).map_err(|error| ParquetError::External(Error::file(&self.path, error).into())).boxed()
    }

    fn get_metadata<'a>(
        &'a mut self,
        _: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, ParquetResult<Arc<ParquetMetaData>>> {
        ready(Ok(Arc::clone(&self.footer))).boxed()
    }
}
