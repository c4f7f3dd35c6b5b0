//! Where files are kept: on this machine, or under `s3://`. Either way they have paths, and reading them blocks.
//!
//! | Module | Job |
//! |---|---|
//! | `s3` | Reads and writes objects on S3. |
//! | `spool` | Keeps a temporary copy of data that cannot be read twice. |

#[cfg(feature = "cluster")]
mod s3;
mod spool;

use std::fs;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use serde::{Deserialize, Serialize};
pub use spool::Spool;

use crate::error::causes;

const CHANGED: &str = "it changed while it was being read";
/// This many remote files are asked for at once, since a request spends most of its time waiting.
pub const REQUESTS_AT_ONCE: usize = 16;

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

    /// Reads several ranges, which must be within the file. A remote store does so without blocking.
    fn ranges(&mut self, ranges: Vec<Range<u64>>) -> BoxFuture<'static, io::Result<Vec<Bytes>>> {
        ready(ranges.into_iter().map(|range| self.range(range)).collect()).boxed()
    }
}

/// A place where files are kept.
pub trait Store: Sync {
    fn kind(&self, path: &Path) -> io::Result<Kind>;
    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>>;
    /// Opens `file`. If it no longer has `stamp`, this fails or its reading does.
    fn open(&self, file: &Path, stamp: Stamp) -> io::Result<Box<dyn Handle>>;
    /// Tells a remote store that the folders below `folder` will be listed, which it can do in one request.
    fn list_ahead(&self, _folder: &Path) -> io::Result<()> {
        Ok(())
    }
    /// Tells a remote store that `file` will be read soon.
    fn read_ahead(&self, _file: &Path, _stamp: Stamp) {}
    /// Copies each file of this machine to its path in a remote store. Dropping the future stops that.
    fn upload(&self, _files: Vec<(PathBuf, PathBuf)>) -> BoxFuture<'static, io::Result<()>> {
        ready(Err(io::ErrorKind::Unsupported.into())).boxed()
    }
    /// Forgets all that the store has cached.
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

/// Whether the target of a COPY is a folder. A user may be allowed to write where they may not look.
pub fn may_be_folder(path: &Path) -> io::Result<bool> {
    match kind(path) {
        Err(error) if is_absent(&error) || error.kind() == io::ErrorKind::PermissionDenied => Ok(false),
        found => Ok(found? == Kind::Folder),
    }
}

/// Whether `error` says that nothing is at a path. Any other error says nothing about that.
pub fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

/// Whether `path` is a link to one of the folders above it.
pub fn is_cycle(path: &Path) -> bool {
    !is_remote(path)
        && path.is_symlink()
        && path.ancestors().skip(1).any(|above| above.canonicalize().ok() == path.canonicalize().ok())
}

/// Announces that `files` will be read in this order. Only the first `count` are fetched, and only if they are remote.
pub fn read_ahead<'a>(files: impl IntoIterator<Item = (&'a Path, Stamp)>, count: usize) {
    for (file, stamp) in files.into_iter().take(count).take_while(|(file, _)| is_remote(file)) {
        REMOTE.into_iter().for_each(|store| store.read_ahead(file, stamp));
    }
}

/// A remote store's failure to answer, inside an `io::Error`.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
#[cfg_attr(not(feature = "cluster"), allow(dead_code))]
struct RequestFailed(String);

/// If `error` comes from a store that could not deliver a file's bytes, and not from what the bytes are, returns the
/// store's error.
pub fn store_failure<'a>(error: &'a (dyn std::error::Error + 'static)) -> Option<&'a io::Error> {
    causes(error).filter_map(|cause| cause.downcast_ref::<io::Error>()).find(|error| {
        // A corrupt offset makes a seek invalid.
        error.raw_os_error().is_some() && error.kind() != io::ErrorKind::InvalidInput
            || error.get_ref().is_some_and(|inner| inner.is::<RequestFailed>())
    })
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

    fn open(&self, file: &Path, stamp: Stamp) -> io::Result<Box<dyn Handle>> {
        if let Some(copy) = Spool::of_pipe(file) {
            return Ok(copy.open());
        }
        let file = fs::File::open(file)?;
        if Stamp::from(file.metadata()?) == stamp { Ok(Box::new(file)) } else { Err(io::Error::other(CHANGED)) }
    }
}

impl Handle for fs::File {}
