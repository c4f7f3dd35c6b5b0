//! What every format needs to know of a file.

use std::fs::{File, Metadata};
use std::path::{Component, Path, PathBuf};
use std::sync::Weak;
use std::time::SystemTime;

use url::Url;

use crate::error::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Format {
    /// With the delimiter that the extension suggests.
    Csv {
        delimiter: u8,
    },
    Parquet,
    JsonLines,
    Arrow,
}

impl Format {
    pub fn of(path: &Path) -> Option<Self> {
        Some(match path.extension()?.to_str()?.trim().to_ascii_lowercase().as_str() {
            "csv" => Self::Csv { delimiter: b',' },
            "tsv" | "tab" => Self::Csv { delimiter: b'\t' },
            "psv" => Self::Csv { delimiter: b'|' },
            "parquet" | "pq" => Self::Parquet,
            "jsonl" | "ndjson" | "json" => Self::JsonLines,
            "arrow" | "arrows" | "feather" | "ipc" => Self::Arrow,
            _ => return None,
        })
    }
}

/// Tells whether a file has changed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Stamp {
    pub bytes: u64,
    modified: Option<SystemTime>,
}

impl Stamp {
    pub fn of(path: &Path) -> Result<Self> {
        std::fs::metadata(path).map(Self::from).map_err(|error| Error::file(path, error))
    }
}

impl From<Metadata> for Stamp {
    fn from(about: Metadata) -> Self {
        Self { bytes: about.len(), modified: about.modified().ok() }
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

pub fn open_file(path: &Path) -> Result<File> {
    File::open(path).map_err(|error| Error::file(path, error))
}

/// Opens `path`, unless what was learnt of it at `stamp` may no longer hold.
pub fn open_unchanged(path: &Path, stamp: Stamp) -> Result<File> {
    let file = open_file(path)?;
    if Stamp::from(file.metadata().map_err(|error| Error::file(path, error))?) != stamp {
        return Err(Error::file(path, "it changed while it was being read"));
    }
    Ok(file)
}

/// Lets a long read end early once its statement is dropped.
pub struct Wanted(pub Weak<()>);

impl Wanted {
    pub fn still(&self) -> bool {
        self.0.strong_count() > 0
    }
}
