//! The bytes of a text file, and how far its first reading has come.

use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use super::compression::Compression;
use super::store::{Handle, Stamp, store};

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
    total: u64,
    /// In each file.
    positions: Vec<AtomicU64>,
}

impl Opening {
    pub fn start(path: &Path, files: &[(PathBuf, Stamp)]) -> (Arc<Self>, Vec<Input>) {
        let total = files.iter().map(|(_, stamp)| stamp.bytes).sum();
        let positions = files.iter().map(|_| AtomicU64::new(0)).collect();
        let opening = Arc::new(Self { path: path.into(), total, positions });
        let input = |(file, part): (&(PathBuf, Stamp), usize)| Input {
            path: file.0.clone(),
            opening: Some((Arc::downgrade(&opening), part)),
        };
        let inputs = files.iter().zip(0..).map(input).collect();
        (opening, inputs)
    }

    pub fn progress(&self) -> FileProgress {
        let done: u64 = self.positions.iter().map(|position| position.load(Relaxed)).sum();
        FileProgress { path: self.path.clone(), done: done.min(self.total), total: self.total }
    }
}

#[derive(Clone)]
pub struct Input {
    pub path: PathBuf,
    /// With its number among that table's files.
    opening: Option<(Weak<Opening>, usize)>,
}

impl Input {
    pub fn new(path: &Path) -> Self {
        Self { path: path.into(), opening: None }
    }

    /// From the start, and unpacked.
    pub fn bytes(&self) -> io::Result<Box<dyn Read + Send>> {
        let watched =
            Watched { file: store(&self.path)?.open(&self.path)?.0, position: 0, opening: self.opening.clone() };
        let mut file = BufReader::with_capacity(BUFFER_BYTES, watched);
        match Compression::marked(file.fill_buf()?).or(Compression::of(&self.path)) {
            Some(compression) => compression.unpack(file),
            None => Ok(Box::new(file)),
        }
    }
}

struct Watched {
    file: Box<dyn Handle>,
    position: u64,
    opening: Option<(Weak<Opening>, usize)>,
}

impl Read for Watched {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read(buffer)?;
        self.position += len as u64;
        if let Some((opening, part)) = &self.opening {
            let opening = opening.upgrade().ok_or_else(|| io::Error::other("the statement was stopped"))?;
            opening.positions[*part].store(self.position, Relaxed);
        }
        Ok(len)
    }
}
