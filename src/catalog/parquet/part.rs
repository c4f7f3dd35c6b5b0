//! One Parquet file of a table.

use std::io::{self, BufReader, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef, TimeUnit};
use bytes::Bytes;
use datafusion::datasource::file_format::parquet::Int96Coercer;
use datafusion::parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use datafusion::parquet::arrow::parquet_to_arrow_schema;
use datafusion::parquet::basic::Type as PhysicalType;
use datafusion::parquet::column::reader::ColumnReaderImpl;
use datafusion::parquet::data_type::Int96Type;
use datafusion::parquet::errors::{ParquetError, Result as ParquetResult};
use datafusion::parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};
use datafusion::parquet::file::reader::{ChunkReader, Length};
use datafusion::parquet::file::serialized_reader::SerializedPageReader;
use parking_lot::Mutex;

use super::footer::{with_column_names, with_counted_rows};
use super::statistics::with_trusted_statistics;
use crate::catalog::arrow_encodings::plain_schema;
use crate::catalog::file::{PartitionKeys, open_file, partition_keys, stamp, undecodable};
use crate::catalog::names::with_names;
use crate::catalog::store::{Handle, Stamp, store};
use crate::error::{Error, Result};

const SECONDS_IN_NANOSECOND_RANGE: u64 = i64::MAX as u64 / 1_000_000_000;
/// This many bytes are read from the end of a file, in the hope that they hold the whole footer.
const TAIL_BYTES: u64 = 64 << 10;
const VALUES_AT_ONCE: usize = 1 << 13;

#[derive(Debug)]
pub struct Part {
    pub path: PathBuf,
    /// The file's stamp from before its footer was read.
    pub stamp: Stamp,
    pub footer: Arc<ParquetMetaData>,
    /// The types that its columns are read as.
    pub schema: SchemaRef,
    /// Whether `schema` is the one that the footer gives.
    pub is_read_as_written: bool,
    /// The keys of the `key=value` folders that it is in.
    pub keys: PartitionKeys,
}

impl Part {
    /// `path` is `table` itself, or a file in that folder.
    pub fn open(table: &Path, path: &Path, stamp: Stamp) -> Result<Self> {
        let unreadable = |error| undecodable(path, "it is truncated, corrupt or not Parquet", error);
        let footer = ParquetFile::open(path, stamp)?
            .footer()
            .map(with_counted_rows)
            .and_then(with_trusted_statistics)
            .map_err(unreadable)?;

        let about = footer.file_metadata();
        let written = parquet_to_arrow_schema(about.schema_descr(), about.key_value_metadata()).map_err(unreadable)?;
        // The reader gives no dictionary a NULL value, so each column is as nullable as the file says.
        let plain = plain_schema(&written);
        let fields = plain.fields().iter().zip(written.fields());
        let fields = fields.map(|(plain, own)| plain.as_ref().clone().with_nullable(own.is_nullable()));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));

        let (keys, is_read_as_written) = (partition_keys(table, path), schema.fields() == written.fields());
        Ok(Self { path: path.into(), stamp, footer: Arc::new(footer), schema, is_read_as_written, keys })
    }

    /// Returns the value of the partition key `name`, or `None` if it is NULL or the part has no such key.
    pub fn key(&self, name: &str) -> Option<&str> {
        self.keys.iter().rfind(|(key, _)| key == name)?.1.as_deref()
    }

    pub fn rename_columns(&mut self, names: &[String]) -> Result<()> {
        if self.schema.fields().iter().map(|field| field.name()).ne(names) {
            self.footer = Arc::new(with_column_names(&self.footer, names).map_err(|error| corrupt(&self.path, error))?);
            self.schema = with_names(&self.schema, names);
            self.is_read_as_written = false;
        }
        Ok(())
    }

    /// Whether an INT96 timestamp is outside the years 1677 to 2262, where nanoseconds wrap. No statistic tells, so the
    /// values are read.
    pub fn has_distant_times(&self) -> Result<bool> {
        let columns = self.footer.file_metadata().schema_descr().columns();
        for (leaf, column) in columns.iter().enumerate() {
            if column.physical_type() == PhysicalType::INT96 {
                let file = Arc::new(ParquetFile::open(&self.path, self.stamp)?);
                if self.column_has_distant_times(&file, leaf).map_err(|error| corrupt(&self.path, error))? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    fn column_has_distant_times(&self, file: &Arc<ParquetFile>, leaf: usize) -> ParquetResult<bool> {
        for group in self.footer.row_groups() {
            let chunk = group.column(leaf);
            let pages = SerializedPageReader::new(Arc::clone(file), chunk, group.num_rows() as usize, None)?;
            let mut reader = ColumnReaderImpl::<Int96Type>::new(chunk.column_descr_ptr(), Box::new(pages));
            loop {
                let (mut definitions, mut repetitions, mut times) = (Vec::new(), Vec::new(), Vec::new());
                let (records, ..) =
                    reader.read_records(VALUES_AT_ONCE, Some(&mut definitions), Some(&mut repetitions), &mut times)?;
                if times.iter().any(|time| time.to_seconds().unsigned_abs() >= SECONDS_IN_NANOSECOND_RANGE) {
                    return Ok(true);
                }
                if records == 0 {
                    break;
                }
            }
        }
        Ok(false)
    }

    /// Has the INT96 timestamps read as microseconds, which cover any year.
    pub fn read_times_as_microseconds(&mut self) {
        let stored = self.footer.file_metadata().schema_descr();
        if let Some(schema) = Int96Coercer::new(stored, &self.schema, &TimeUnit::Microsecond).coerce() {
            (self.schema, self.is_read_as_written) = (Arc::new(schema), false);
        }
    }
}

/// An open file, with the interface that the Parquet reader needs.
struct ParquetFile {
    file: Mutex<Box<dyn Handle>>,
    path: PathBuf,
    stamp: Stamp,
}

impl ParquetFile {
    fn open(path: &Path, stamp: Stamp) -> Result<Self> {
        open_file(path, stamp).map(|file| Self { file: Mutex::new(file), path: path.into(), stamp })
    }

    /// Reads the footer, with a second read only if it is long.
    fn footer(&self) -> ParquetResult<ParquetMetaData> {
        let (len, mut reader) = (self.stamp.bytes, ParquetMetaDataReader::new());
        let mut parse = |tail: u64| reader.try_parse_sized(&self.get_bytes(len - tail, tail as usize)?, len);
        match parse(len.min(TAIL_BYTES)) {
            Err(ParquetError::NeedMoreData(needed)) if needed as u64 <= len => parse(needed as u64)?,
            outcome => outcome?,
        }
        reader.finish()
    }
}

impl Length for ParquetFile {
    fn len(&self) -> u64 {
        self.stamp.bytes
    }
}

impl ChunkReader for ParquetFile {
    type T = BufReader<Box<dyn Handle>>;

    fn get_read(&self, start: u64) -> ParquetResult<Self::T> {
        let mut file = store(&self.path)?.open(&self.path, self.stamp)?;
        file.seek(SeekFrom::Start(start))?;
        Ok(BufReader::new(file))
    }

    fn get_bytes(&self, start: u64, len: usize) -> ParquetResult<Bytes> {
        let end = start.checked_add(len as u64).filter(|&end| end <= self.stamp.bytes);
        let end = end.ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?;
        Ok(self.file.lock().range(start..end)?)
    }
}

fn corrupt(path: &Path, cause: impl std::error::Error + 'static) -> Error {
    undecodable(path, "it is corrupt", cause)
}

/// Reads `files` in full, and returns the error of the first that is corrupt.
pub fn find_corrupt(files: &[PathBuf]) -> Option<Error> {
    files.iter().find_map(|file| {
        let read = || {
            ParquetRecordBatchReaderBuilder::try_new(ParquetFile::open(file, stamp(file)?)?)
                .and_then(ParquetRecordBatchReaderBuilder::build)
                .map_err(|error| corrupt(file, error))?
                .try_for_each(|batch| batch.map(drop).map_err(|error| corrupt(file, error)))
        };
        std::panic::catch_unwind(read)
            .unwrap_or_else(|_| Err(Error::file(file, "it is corrupt (its pages cannot be decoded)")))
            .err()
    })
}
