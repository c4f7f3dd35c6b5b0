//! Where files are kept: on this machine, or under `s3://`. Either way they have paths, and reading them blocks.

#[cfg(feature = "cluster")]
mod s3;
mod spool;

use std::fs;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
pub use spool::Spool;

/// A file's size and version. The file has changed if its stamp has.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Stamp {
    pub bytes: u64,
    /// This is made from the file's time of modification, or from its ETag.
    pub version: u64,
}

/// What is at a path.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    File(Stamp),
    Folder,
    /// A device, or a pipe that has not been copied.
    Other,
}

/// An open file.
pub trait Handle: Read + Seek + Send + Sync {
    /// Reads exactly the bytes in `range`.
    fn range(&mut self, range: Range<u64>) -> io::Result<Bytes> {
        let len = range.end - range.start;
        let mut bytes = Vec::with_capacity(len as usize);
        self.seek(SeekFrom::Start(range.start))?;
        if Read::take(self, len).read_to_end(&mut bytes)? < len as usize {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(bytes.into())
    }
}

/// A place where files are kept.
pub trait Store: Sync {
    fn kind(&self, path: &Path) -> io::Result<Kind>;
    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>>;
    fn open(&self, file: &Path) -> io::Result<(Box<dyn Handle>, Stamp)>;
    /// Copies a file of this machine to a remote store.
    fn upload(&self, _local: &Path, _to: &Path) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// Forgets any listings that the store has cached.
    fn refresh(&self) {}
}

pub fn is_remote(path: &Path) -> bool {
    path.starts_with("s3:")
}

#[cfg(feature = "cluster")]
const REMOTE: Option<&dyn Store> = Some(&s3::S3);
#[cfg(not(feature = "cluster"))]
const REMOTE: Option<&dyn Store> = None;

/// Returns the store that `path` is in.
pub fn store(path: &Path) -> io::Result<&'static dyn Store> {
    let store = if is_remote(path) { REMOTE } else { Some(&Local as _) };
    store.ok_or_else(|| io::Error::other("S3 needs a build with `--features cluster`"))
}

/// Forgets the cached listings of remote files. Each statement starts with this.
pub fn refresh() {
    REMOTE.into_iter().for_each(Store::refresh);
}

pub fn kind(path: &Path) -> io::Result<Kind> {
    store(path)?.kind(path)
}

pub fn is_folder(path: &Path) -> bool {
    matches!(kind(path), Ok(Kind::Folder))
}

pub fn is_file(path: &Path) -> bool {
    matches!(kind(path), Ok(Kind::File(_)))
}

pub fn absolute(path: &Path) -> io::Result<PathBuf> {
    if is_remote(path) { Ok(path.into()) } else { std::path::absolute(path) }
}

struct Local;

impl From<fs::Metadata> for Stamp {
    fn from(metadata: fs::Metadata) -> Self {
        let age = metadata.modified().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        Self { bytes: metadata.len(), version: age.unwrap_or_default().as_nanos() as u64 }
    }
}

impl Store for Local {
    fn kind(&self, path: &Path) -> io::Result<Kind> {
        Ok(match fs::metadata(path)? {
            metadata if metadata.is_file() => Kind::File(metadata.into()),
            metadata if metadata.is_dir() => Kind::Folder,
            _ => Spool::of_pipe(path).map_or(Kind::Other, |copy| Kind::File(copy.stamp)),
        })
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect()
    }

    fn open(&self, file: &Path) -> io::Result<(Box<dyn Handle>, Stamp)> {
        if let Some(copy) = Spool::of_pipe(file) {
            let stamp = copy.stamp;
            return Ok((copy.open(), stamp));
        }
        let file = fs::File::open(file)?;
        let stamp = file.metadata()?.into();
        Ok((Box::new(file), stamp))
    }
}

impl Handle for fs::File {}
