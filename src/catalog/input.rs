//! The bytes of a text file, and how far its first reading has come.

use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use super::compression::decompressed;
use super::file::Format;
use super::notes::{Doubt, Fault, Origin, Warning};
use super::store::{Handle, REQUESTS_AT_ONCE, Spool, Stamp, read_ahead, store};
use crate::error::Error;

const BUFFER_BYTES: usize = 1 << 15;

/// How far the reading of a table's files for their types has come.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileProgress {
    /// The file, or the folder of its parts.
    pub path: PathBuf,
    /// The bytes read so far.
    pub done: u64,
    /// The bytes that there are, as they are stored.
    pub total: u64,
}

/// A table that is being opened. Dropping it, as a stopped statement does, ends the reading of its files.
#[derive(Debug)]
pub struct Opening {
    path: PathBuf,
    files: Vec<(PathBuf, Stamp)>,
    total: u64,
    /// The number of bytes read from each file.
    positions: Vec<AtomicU64>,
}

impl Opening {
    /// Returns the opening of the table at `path`, and an input for each of its files that reports to it.
    pub fn start(
        path: &Path,
        format: Format,
        files: &[(PathBuf, Stamp)],
        max_record_bytes: usize,
    ) -> (Arc<Self>, Vec<Input>) {
        let total = files.iter().map(|(_, stamp)| stamp.bytes).sum();
        let positions = files.iter().map(|_| AtomicU64::new(0)).collect();
        let opening = Arc::new(Self { path: path.into(), files: files.to_vec(), total, positions });
        let inputs = files.iter().enumerate().map(|(part, (file, stamp))| Input {
            path: file.clone(),
            stamp: *stamp,
            part,
            max_record_bytes,
            format,
            substitute: None,
            opening: Some(Arc::downgrade(&opening)),
        });
        let inputs = inputs.collect();
        (opening, inputs)
    }

    pub fn progress(&self) -> FileProgress {
        let done: u64 = self.positions.iter().map(|position| position.load(Relaxed)).sum();
        FileProgress { path: self.path.clone(), done: done.min(self.total), total: self.total }
    }
}

/// One of a table's files, which can be read any number of times.
#[derive(Clone)]
pub struct Input {
    pub path: PathBuf,
    stamp: Stamp,
    /// The file's index among the table's files.
    pub part: usize,
    pub max_record_bytes: usize,
    format: Format,
    /// The bytes to read in place of the file's own. A workbook's sheet is read from a copy as CSV.
    substitute: Option<Arc<Spool>>,
    opening: Option<Weak<Opening>>,
}

impl Input {
    pub fn with_bytes(self, bytes: Spool) -> Self {
        Self { substitute: Some(Arc::new(bytes)), ..self }
    }

    /// Returns an input that can still be read after the table has been opened.
    pub fn for_scans(&self) -> Self {
        Self { opening: None, ..self.clone() }
    }

    /// Opens the file at its start, and decompresses it.
    pub fn bytes(&self) -> io::Result<Box<dyn Read + Send>> {
        if let Some(substitute) = &self.substitute {
            return Ok(Arc::clone(substitute).open());
        }
        if let Some(opening) = self.opening.as_ref().and_then(Weak::upgrade) {
            read_ahead(opening.files[self.part..].iter().map(|(file, stamp)| (&**file, *stamp)), REQUESTS_AT_ONCE);
        }
        let file = store(&self.path)?.open(&self.path, self.stamp)?;
        let tracked = TrackedFile { file, position: 0, part: self.part, opening: self.opening.clone() };
        decompressed(&self.path, BufReader::with_capacity(BUFFER_BYTES, tracked))
    }

    fn origin(&self) -> Origin<'_> {
        Origin { path: &self.path, function: self.format.function() }
    }

    pub fn error(&self, fault: impl Into<Fault>) -> Error {
        fault.into().into_error(self.origin())
    }

    pub fn warning(&self, doubt: Doubt) -> Warning {
        doubt.into_warning(self.origin())
    }
}

/// A file that reports its position to an [`Opening`], and fails once that has been dropped.
struct TrackedFile {
    file: Box<dyn Handle>,
    position: u64,
    part: usize,
    opening: Option<Weak<Opening>>,
}

impl Read for TrackedFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read(buffer)?;
        self.position += len as u64;
        if let Some(opening) = &self.opening {
            let opening = opening.upgrade().ok_or_else(|| io::Error::other("the statement was stopped"))?;
            opening.positions[self.part].store(self.position, Relaxed);
        }
        Ok(len)
    }
}
