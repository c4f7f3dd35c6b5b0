//! The scan of a single Parquet file whose footer is at hand.
//!
//! DataFusion's listing table would read the footer again, hand every read to another thread, and
//! cut the file by bytes, which can give one core most of the row groups.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use datafusion::catalog::Session;
use datafusion::common::Result as DataFusionResult;
use datafusion::datasource::listing::{ListingTableUrl, PartitionedFile};
use datafusion::datasource::physical_plan::{FileGroup, ParquetFileReaderFactory};
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::Result as ParquetResult;
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet, MetricBuilder};
use futures::FutureExt;
use futures::future::{BoxFuture, ready};

use crate::catalog::file::Stamp;
use crate::error::Error;

#[derive(Debug)]
pub struct SingleFile {
    pub path: PathBuf,
    pub url: ListingTableUrl,
    /// From before the footer was read.
    pub stamp: Stamp,
    pub footer: Arc<ParquetMetaData>,
}

impl SingleFile {
    /// A view or a prepared statement can outlive the file that it was bound to.
    pub fn is_current(&self) -> bool {
        Stamp::of(&self.path).is_ok_and(|stamp| stamp == self.stamp)
    }

    /// Consecutive row groups for each thread, with about as many rows for each.
    pub fn partitions(&self, session: &dyn Session) -> Vec<FileGroup> {
        let mut whole = PartitionedFile::new("", self.stamp.bytes);
        whole.object_meta.location = self.url.prefix().clone();
        let options = &session.config_options().optimizer;
        let is_split = options.repartition_file_scans && self.stamp.bytes >= options.repartition_file_min_size as u64;
        let threads = if is_split { session.config().target_partitions() } else { 1 };

        // A row group is read by the range that has its first page.
        let groups = self.footer.row_groups().iter().filter_map(|group| {
            let first = group.columns().first()?;
            Some((first.dictionary_page_offset().unwrap_or(first.data_page_offset()), group.num_rows() as f64))
        });
        let share = groups.clone().map(|(_, rows)| rows).sum::<f64>() / threads as f64;
        let (mut cuts, mut before) = (vec![0], 0.0);
        for (offset, rows) in groups {
            if before > 0.0 && before + rows / 2.0 > share * cuts.len() as f64 && Some(&offset) > cuts.last() {
                cuts.push(offset);
            }
            before += rows;
        }
        if cuts.len() == 1 {
            return vec![FileGroup::new(vec![whole])];
        }
        cuts.push(self.stamp.bytes as i64);
        cuts.windows(2).map(|cut| FileGroup::new(vec![whole.clone().with_range(cut[0], cut[1])])).collect()
    }
}

impl ParquetFileReaderFactory for SingleFile {
    fn create_reader(
        &self,
        partition: usize,
        _: PartitionedFile,
        _: Option<usize>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> DataFusionResult<Box<dyn AsyncFileReader + Send>> {
        let file = open_unchanged(&self.path, self.stamp).map_err(|error| Error::file(&self.path, error))?;
        let scanned = MetricBuilder::new(metrics).counter("bytes_scanned", partition);
        Ok(Box::new(Reader { file, bytes: self.stamp.bytes, footer: Arc::clone(&self.footer), scanned }))
    }
}

fn open_unchanged(path: &Path, stamp: Stamp) -> io::Result<File> {
    let file = File::open(path)?;
    if Stamp::from(file.metadata()?) == stamp {
        Ok(file)
    } else {
        Err(io::Error::other("it changed while it was being read"))
    }
}

/// Reads on the thread that decodes, which is one of the database's own.
struct Reader {
    file: File,
    bytes: u64,
    footer: Arc<ParquetMetaData>,
    scanned: Count,
}

impl Reader {
    fn read(&mut self, range: Range<u64>) -> io::Result<Bytes> {
        let len = range.end.checked_sub(range.start).filter(|_| range.end <= self.bytes);
        let len = len.ok_or(io::ErrorKind::UnexpectedEof)?;
        let mut bytes = Vec::with_capacity(len as usize);
        self.file.seek(SeekFrom::Start(range.start))?;
        if (&self.file).take(len).read_to_end(&mut bytes)? < len as usize {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.scanned.add(bytes.len());
        Ok(bytes.into())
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
