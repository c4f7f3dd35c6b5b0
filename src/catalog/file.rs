//! What every format needs to know of a file.

use std::path::{Component, Path, PathBuf};

use percent_encoding::percent_decode_str;
use url::Url;

use super::compression::Compression;
use super::store::{Handle, Kind, Stamp, kind, store};
use crate::error::{Error, Result};

/// How a folder's name spells NULL, after Hive.
pub const NULL_KEY: &str = "__HIVE_DEFAULT_PARTITION__";

#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum Format {
    Csv,
    Parquet,
    Json,
    Arrow,
}

impl Format {
    /// By the extension, which for text may be followed by that of a compression.
    pub fn of(path: &Path) -> Option<Self> {
        Some(match extension(path)?.as_str() {
            "csv" | "tsv" | "tab" | "psv" => Self::Csv,
            "jsonl" | "ndjson" | "json" => Self::Json,
            _ if Compression::of(path).is_some() => return None,
            "parquet" | "pq" => Self::Parquet,
            "arrow" | "arrows" | "feather" | "ipc" => Self::Arrow,
            _ => return None,
        })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Csv => "CSV",
            Self::Parquet => "Parquet",
            Self::Json => "JSON",
            Self::Arrow => "Arrow",
        }
    }
}

/// `path` without the extension of its compression.
pub fn unpacked_name(path: &Path) -> PathBuf {
    if Compression::of(path).is_some() { path.with_extension("") } else { path.into() }
}

fn extension(path: &Path) -> Option<String> {
    Some(unpacked_name(path).extension()?.to_str()?.trim().to_ascii_lowercase())
}

/// The delimiter that the extension suggests.
pub fn usual_delimiter(path: &Path) -> u8 {
    match extension(path).as_deref() {
        Some("tsv" | "tab") => b'\t',
        Some("psv") => b'|',
        _ => b',',
    }
}

/// The name of a file or folder, without the extensions that give its format.
pub fn table_name(path: &Path) -> Option<String> {
    let bare = if Format::of(path).is_some() { unpacked_name(path).with_extension("") } else { path.into() };
    Some(bare.file_name()?.to_string_lossy().trim().to_string())
}

/// Names and values.
pub type Keys = Vec<(String, Option<String>)>;

/// From the `key=value` folders between `table` and its `part`.
pub fn keys(table: &Path, part: &Path) -> Keys {
    let decoded = |text: &str| percent_decode_str(text).decode_utf8().map_or_else(|_| text.into(), String::from);
    let folders = part.parent().and_then(|parent| parent.strip_prefix(table).ok()).into_iter().flatten();
    let keys = folders.filter_map(|folder| {
        let folder = folder.to_string_lossy();
        let (key, value) = folder.split_once('=')?;
        Some((decoded(key), (value != NULL_KEY).then(|| decoded(value))))
    });
    keys.collect()
}

pub fn stamp(path: &Path) -> Result<Stamp> {
    match kind(path).map_err(|error| Error::file(path, error))? {
        Kind::File(stamp) => Ok(stamp),
        _ => Err(Error::file(path, "it is not a file")),
    }
}

/// One of some disjoint parts of a table, for a scan that machines share.
#[derive(Debug, Clone, Copy)]
pub struct Share {
    pub number: usize,
    pub of: usize,
}

impl Share {
    pub const WHOLE: Self = Self { number: 0, of: 1 };

    pub fn pick<I: Iterator>(self, all: I) -> impl Iterator<Item = I::Item> {
        all.skip(self.number).step_by(self.of)
    }
}

/// DataFusion takes a plain path for a pattern if it has `*` or `[` in it, but not a URL.
pub fn file_url(path: &Path, is_folder: bool) -> Result<Url> {
    let absolute = resolved(path).map_err(|error| Error::file(path, error))?;
    let url = if is_folder { Url::from_directory_path(absolute) } else { Url::from_file_path(absolute) };
    url.map_err(|()| Error::file(path, "the path cannot be made a URL"))
}

/// `path` from the root and without `..`, which DataFusion refuses. Only the system knows where that leads.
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

pub fn open_file(path: &Path) -> Result<(Box<dyn Handle>, Stamp)> {
    store(path).and_then(|store| store.open(path)).map_err(|error| Error::file(path, error))
}

/// Opens `path`, unless what was learnt of it at `stamp` may no longer hold.
pub fn open_unchanged(path: &Path, stamp: Stamp) -> Result<Box<dyn Handle>> {
    let (file, now) = open_file(path)?;
    if now == stamp { Ok(file) } else { Err(Error::file(path, "it changed while it was being read")) }
}
