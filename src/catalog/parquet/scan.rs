//! The scan of Parquet files whose footers are at hand.
//!
//! DataFusion's listing table would read each footer again and believe it, hand every read to another thread, and cut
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
use datafusion::parquet::file::metadata::ParquetMetaData;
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

/// Consecutive row groups for each thread, or for a machine's `own` share, with about as many rows for each.
pub fn partitions(files: &[PartitionedFile], own: Share, session: &dyn Session) -> Result<Vec<FileGroup>> {
    let parts = files.iter().map(part_of).collect::<Result<Vec<_>>>()?;
    let options = &session.config_options().optimizer;
    let is_large = |part: &&Part| part.stamp.bytes >= options.repartition_file_min_size as u64;
    let is_split = parts.len() > 1 || options.repartition_file_scans && parts.iter().any(is_large);
    let threads = if own.of == 1 && is_split { session.config().target_partitions() } else { own.of };
    let rows = parts.iter().flat_map(|part| part.footer.row_groups()).map(|group| group.num_rows() as f64);
    let share = rows.sum::<f64>() / threads as f64;

    let (mut done, mut current, mut before) = (Vec::new(), Vec::new(), 0.0);
    for (file, part) in files.iter().zip(parts) {
        let (mut start, mut previous) = (0, None);
        for group in part.footer.row_groups() {
            // A row group is read by the range that has its first page.
            let offset = group
                .columns()
                .first()
                .map_or(0, |first| first.dictionary_page_offset().unwrap_or(first.data_page_offset()));
            let rows = group.num_rows() as f64;
            if before > 0.0 && before + rows / 2.0 > share * (done.len() + 1) as f64 && previous < Some(offset) {
                if previous.is_some() {
                    current.push(file.clone().with_range(std::mem::replace(&mut start, offset), offset));
                }
                done.push(FileGroup::new(std::mem::take(&mut current)));
            }
            (before, previous) = (before + rows, previous.max(Some(offset)));
        }
        current.push(if start == 0 { file.clone() } else { file.clone().with_range(start, part.stamp.bytes as i64) });
    }
    done.push(FileGroup::new(current));
    Ok(own.pick(done.into_iter()).collect())
}

/// Opens the files that carry their [`Part`].
#[derive(Debug)]
pub struct Readers;

impl ParquetFileReaderFactory for Readers {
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
