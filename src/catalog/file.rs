//! What every format needs to know of a file.

use std::io::{BufReader, Read};
use std::path::{Component, Path, PathBuf};

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use url::Url;

use super::compression::{Compression, decompressed};
use super::store::{Handle, Kind, Stamp, kind, store, store_failure};
use crate::error::{Error, Result};

/// The value in a `key=value` folder's name that stands for NULL, as in Hive.
pub const NULL_KEY: &str = "__HIVE_DEFAULT_PARTITION__";

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Format {
    Csv,
    Parquet,
    Json,
    Arrow,
    /// An Excel or OpenDocument workbook.
    Workbook,
}

impl Format {
    /// Returns the format that the extension names. For text, the extension of a compression may follow it.
    pub fn of(path: &Path) -> Option<Self> {
        Some(match extension(path)?.as_str() {
            "csv" | "tsv" | "tab" | "psv" => Self::Csv,
            "jsonl" | "ndjson" | "json" => Self::Json,
            _ if Compression::of(path).is_some() => return None,
            "parquet" | "pq" => Self::Parquet,
            "arrow" | "arrows" | "feather" | "ipc" => Self::Arrow,
            "xlsx" | "xlsm" | "xlsb" | "xls" | "ods" => Self::Workbook,
            _ => return None,
        })
    }

    /// Returns the format that the first bytes of a file show. Any text that does not start as JSON does is CSV.
    pub fn from_contents(path: &Path) -> Result<Self> {
        const START_BYTES: u64 = 256;
        let mut start = Vec::new();
        let file = decompressed(path, BufReader::new(open_file(path, stamp(path)?)?));
        file.and_then(|file| file.take(START_BYTES).read_to_end(&mut start))
            .map_err(|error| Error::file(path, error))?;

        let text = start.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&start);
        let significant: Vec<u8> = text.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect();
        Ok(match significant[..] {
            _ if start.starts_with(b"PAR1") => Self::Parquet,
            _ if start.starts_with(b"ARROW1") || start.starts_with(&[0xff; 4]) => Self::Arrow,
            _ if start.starts_with(b"PK\x03\x04") || start.starts_with(b"\xd0\xcf\x11\xe0") => Self::Workbook,
            [b'{', b'"' | b'}', ..] | [b'[', b'{' | b'[' | b']' | b'"' | b'-' | b'0'..=b'9', ..] => Self::Json,
            _ => Self::Csv,
        })
    }

    /// Returns the format that a table function reads. DuckDB's other names for the functions are known too.
    pub fn read_by(function: &str) -> Option<Self> {
        Some(match function {
            "read_csv" | "read_csv_auto" => Self::Csv,
            "read_json" | "read_json_auto" | "read_ndjson" | "read_ndjson_auto" => Self::Json,
            "read_parquet" | "parquet_scan" => Self::Parquet,
            "read_arrow" => Self::Arrow,
            "read_xlsx" => Self::Workbook,
            _ => return None,
        })
    }

    /// Returns the table function that reads this format.
    pub fn function(self) -> &'static str {
        match self {
            Self::Csv => "read_csv",
            Self::Parquet => "read_parquet",
            Self::Json => "read_json",
            Self::Arrow => "read_arrow",
            Self::Workbook => "read_xlsx",
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Csv => "CSV",
            Self::Parquet => "Parquet",
            Self::Json => "JSON",
            Self::Arrow => "Arrow",
            Self::Workbook => "Excel",
        }
    }
}

/// Returns `path` without the extension of its compression.
pub fn uncompressed_name(path: &Path) -> PathBuf {
    if Compression::of(path).is_some() { path.with_extension("") } else { path.into() }
}

fn extension(path: &Path) -> Option<String> {
    Some(uncompressed_name(path).extension()?.to_str()?.trim().to_ascii_lowercase())
}

/// Returns the delimiter that the extension suggests.
pub fn usual_delimiter(path: &Path) -> u8 {
    match extension(path).as_deref() {
        Some("tsv" | "tab") => b'\t',
        Some("psv") => b'|',
        _ => b',',
    }
}

/// Returns the name of a file or folder, without the extensions that give its format.
pub fn table_name(path: &Path) -> Option<String> {
    let bare = if Format::of(path).is_some() { uncompressed_name(path).with_extension("") } else { path.into() };
    Some(bare.file_name()?.to_string_lossy().trim().to_string())
}

/// The name and the value of each partition key. A value of `None` is NULL.
pub type PartitionKeys = Vec<(String, Option<String>)>;

/// Returns the keys in the names of the `key=value` folders between `table` and its `part`.
pub fn partition_keys(table: &Path, part: &Path) -> PartitionKeys {
    let decoded = |text: &str| percent_decode_str(text).decode_utf8().map_or_else(|_| text.into(), String::from);
    let folders = part.parent().and_then(|parent| parent.strip_prefix(table).ok()).into_iter().flatten();
    let keys = folders.filter_map(|folder| {
        let folder = folder.to_string_lossy();
        let (key, value) = folder.split_once('=')?;
        Some((decoded(key), if value == NULL_KEY { None } else { Some(decoded(value)) }))
    });
    keys.collect()
}

pub fn stamp(path: &Path) -> Result<Stamp> {
    match kind(path).map_err(|error| Error::file(path, error))? {
        Kind::File(stamp) => Ok(stamp),
        _ => Err(Error::file(path, "it is not a file")),
    }
}

/// The part of a table that one machine scans, when several machines share the scan.
#[derive(Debug, Clone, Copy)]
pub struct Share {
    /// The index of this share, counted from zero.
    pub number: usize,
    /// The number of shares.
    pub of: usize,
}

impl Share {
    pub const WHOLE: Self = Self { number: 0, of: 1 };

    /// Returns the items of `all` that belong to this share. They are dealt out in turn.
    pub fn pick<I: Iterator>(self, all: I) -> impl Iterator<Item = I::Item> {
        all.skip(self.number).step_by(self.of)
    }
}

/// Returns `path` as a URL. DataFusion takes a plain path for a pattern if it has `*` or `[` in it, but not a URL.
pub fn file_url(path: &Path) -> Result<Url> {
    let absolute = resolved(path).map_err(|error| Error::file(path, error))?;
    Url::from_file_path(absolute).map_err(|()| Error::file(path, "the path cannot be made a URL"))
}

/// Makes `path` absolute and removes any `..`, which DataFusion refuses. Links are followed to see where `..` leads.
fn resolved(path: &Path) -> std::io::Result<PathBuf> {
    let mut resolved = PathBuf::new();
    for part in std::path::absolute(path)?.components() {
        resolved.push(part);
        if part == Component::ParentDir {
            resolved = resolved.canonicalize()?;
        }
    }
    Ok(resolved)
}

/// Opens `path`, unless the file has changed since it had `stamp`.
pub fn open_file(path: &Path, stamp: Stamp) -> Result<Box<dyn Handle>> {
    store(path).and_then(|store| store.open(path, stamp)).map_err(|error| Error::file(path, error))
}

/// Returns the error for a file whose decoding failed. It says that the file `is_bad`, unless its store is at fault.
pub fn undecodable(path: &Path, is_bad: &str, error: impl std::error::Error + 'static) -> Error {
    match store_failure(&error) {
        Some(failure) => Error::file(path, failure),
        None => Error::file(path, format!("{is_bad} ({error})")),
    }
}
