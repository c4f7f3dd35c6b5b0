//! One Parquet file of a table.

use std::io::{self, BufReader, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use arrow::datatypes::{Schema, SchemaRef, TimeUnit};
use bytes::Bytes;
use datafusion::datasource::file_format::parquet::Int96Coercer;
use datafusion::parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use datafusion::parquet::arrow::parquet_to_arrow_schema;
use datafusion::parquet::column::reader::ColumnReaderImpl;
use datafusion::parquet::data_type::Int96Type;
use datafusion::parquet::errors::Result as ParquetResult;
use datafusion::parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};
use datafusion::parquet::file::reader::{ChunkReader, Length};
use datafusion::parquet::file::serialized_reader::SerializedPageReader;

use super::statistics::trusted;
use crate::catalog::encoding::plain_schema;
use crate::catalog::file::{Keys, keys, open_file};
use crate::catalog::store::{Handle, Stamp};
use crate::error::{Error, Result};

const SECONDS_IN_NANOSECOND_RANGE: u64 = i64::MAX as u64 / 1_000_000_000;
const VALUES_AT_ONCE: usize = 1 << 13;

#[derive(Debug)]
pub struct Part {
    pub path: PathBuf,
    /// From before the footer was read.
    pub stamp: Stamp,
    pub footer: Arc<ParquetMetaData>,
    /// The types that its columns are read as.
    pub schema: SchemaRef,
    /// Whether those are the ones that the footer gives.
    pub is_read_as_written: bool,
    /// From the `key=value` folders that it is in.
    pub keys: Keys,
}

impl Part {
    /// `path` is `table` itself, or a file in that folder.
    pub fn open(table: &Path, path: PathBuf) -> Result<Self> {
        let unreadable = |error| Error::file(&path, format!("it is truncated, corrupt or not Parquet ({error})"));
        let file = Chunks::open(&path)?;
        let stamp = file.stamp;
        let footer = ParquetMetaDataReader::new().parse_and_finish(&file).and_then(trusted).map_err(unreadable)?;
        let about = footer.file_metadata();
        let written = parquet_to_arrow_schema(about.schema_descr(), about.key_value_metadata()).map_err(unreadable)?;
        // The reader gives no dictionary a NULL value, so each column is as nullable as the file says.
        let plain = plain_schema(&written);
        let fields = plain.fields().iter().zip(written.fields());
        let fields = fields.map(|(plain, own)| plain.as_ref().clone().with_nullable(own.is_nullable()));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));

        let (keys, is_read_as_written) = (keys(table, &path), schema.fields() == written.fields());
        Ok(Self { path, stamp, footer: Arc::new(footer), schema, is_read_as_written, keys })
    }

    pub fn key(&self, name: &str) -> Option<&str> {
        self.keys.iter().rfind(|(key, _)| key == name)?.1.as_deref()
    }

    /// Whether an INT96 timestamp is outside the years 1677 to 2262, where nanoseconds wrap. No statistic tells.
    pub fn has_distant_times(&self) -> Result<bool> {
        let columns = self.footer.file_metadata().schema_descr().columns();
        let is_old_time = |&leaf: &usize| columns[leaf].physical_type() == datafusion::parquet::basic::Type::INT96;
        for leaf in (0..columns.len()).filter(is_old_time) {
            let file = Arc::new(Chunks::open(&self.path)?);
            let search = || -> ParquetResult<bool> {
                for group in self.footer.row_groups() {
                    let pages = SerializedPageReader::new(
                        Arc::clone(&file),
                        group.column(leaf),
                        group.num_rows() as usize,
                        None,
                    )?;
                    let mut reader = ColumnReaderImpl::<Int96Type>::new(Arc::clone(&columns[leaf]), Box::new(pages));
                    let mut times = Vec::new();
                    while reader
                        .read_records(VALUES_AT_ONCE, Some(&mut Vec::new()), Some(&mut Vec::new()), &mut times)?
                        .0
                        > 0
                    {
                        if times.drain(..).any(|time| time.to_seconds().unsigned_abs() >= SECONDS_IN_NANOSECOND_RANGE) {
                            return Ok(true);
                        }
                    }
                }
                Ok(false)
            };
            if search().map_err(|error| corrupt(&self.path, error))? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn read_times_as_microseconds(&mut self) {
        let stored = self.footer.file_metadata().schema_descr();
        if let Some(schema) = Int96Coercer::new(stored, &self.schema, &TimeUnit::Microsecond).coerce() {
            (self.schema, self.is_read_as_written) = (Arc::new(schema), false);
        }
    }
}

/// A file as the Parquet reader wants it.
struct Chunks {
    file: Mutex<Box<dyn Handle>>,
    path: PathBuf,
    stamp: Stamp,
}

impl Chunks {
    fn open(path: &Path) -> Result<Self> {
        open_file(path).map(|(file, stamp)| Self { file: Mutex::new(file), path: path.into(), stamp })
    }
}

impl Length for Chunks {
    fn len(&self) -> u64 {
        self.stamp.bytes
    }
}

impl ChunkReader for Chunks {
    type T = BufReader<Box<dyn Handle>>;

    fn get_read(&self, start: u64) -> ParquetResult<Self::T> {
        let mut file = open_file(&self.path).map_err(io::Error::other)?.0;
        file.seek(SeekFrom::Start(start))?;
        Ok(BufReader::new(file))
    }

    fn get_bytes(&self, start: u64, len: usize) -> ParquetResult<Bytes> {
        let end = start.checked_add(len as u64).filter(|&end| end <= self.stamp.bytes);
        let end = end.ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?;
        Ok(self.file.lock().unwrap_or_else(PoisonError::into_inner).range(start..end)?)
    }
}

fn corrupt(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::file(path, format!("it is corrupt ({cause})"))
}

/// The fault of the first of `files` that cannot be read to its end.
pub fn find_corrupt(files: &[PathBuf]) -> Option<Error> {
    files.iter().find_map(|file| {
        let read = || {
            ParquetRecordBatchReaderBuilder::try_new(Chunks::open(file)?)
                .and_then(ParquetRecordBatchReaderBuilder::build)
                .map_err(|error| corrupt(file, error))?
                .try_for_each(|batch| batch.map(drop).map_err(|error| corrupt(file, error)))
        };
        std::panic::catch_unwind(read).unwrap_or_else(|_| Err(corrupt(file, "its pages cannot be decoded"))).err()
    })
}
