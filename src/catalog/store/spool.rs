//! Temporary copies of data that cannot be read twice, such as a pipe's.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IsTerminal, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tempfile::SpooledTempFile;

use super::{Handle, Stamp};

const MAX_BYTES_IN_MEMORY: usize = 4 << 20;

/// The copy of each pipe that some catalog still holds. The local store reads the copy in place of the pipe, so every
/// format sees an ordinary file.
static PIPES: Mutex<BTreeMap<PathBuf, Weak<Spool>>> = Mutex::new(BTreeMap::new());

/// Bytes in memory or, if there are many, in a temporary file that has no name and so cannot be left behind.
#[derive(Debug)]
pub struct Spool {
    file: Mutex<SpooledTempFile>,
    pub(super) stamp: Stamp,
}

impl Spool {
    /// Keeps the bytes that `fill` writes.
    pub fn new(fill: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<Self> {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let mut file = SpooledTempFile::new(MAX_BYTES_IN_MEMORY);
        fill(&mut file)?;
        let stamp = Stamp { bytes: file.stream_position()?, version: COUNT.fetch_add(1, Relaxed) };
        Ok(Self { file: Mutex::new(file), stamp })
    }

    /// Reads the pipe at `path` to its end. The path then stands for the copy, for as long as the result is held.
    pub fn copy_pipe(path: &Path) -> io::Result<Arc<Self>> {
        if let Some(copy) = Self::of_pipe(path) {
            return Ok(copy);
        }
        let mut pipe = File::open(path)?;
        if is_device(&pipe)? && !pipe.is_terminal() {
            return Err(io::Error::other("it is a device, and not a file or a pipe"));
        }
        let copy = Arc::new(Self::new(|file| io::copy(&mut pipe, file).map(drop))?);
        let mut pipes = PIPES.lock();
        pipes.retain(|_, other| other.strong_count() > 0);
        pipes.insert(path.into(), Arc::downgrade(&copy));
        Ok(copy)
    }

    /// Returns the copy of the pipe at `path`, if one is held.
    pub fn of_pipe(path: &Path) -> Option<Arc<Self>> {
        let copy = PIPES.lock().get(path)?.upgrade()?;
        // A named pipe can be replaced by a file.
        if path.is_file() { None } else { Some(copy) }
    }

    pub fn open(self: Arc<Self>) -> Box<dyn Handle> {
        Box::new(SpoolReader { spool: self, position: 0 })
    }
}

#[cfg(unix)]
fn is_device(file: &File) -> io::Result<bool> {
    use std::os::unix::fs::FileTypeExt;
    let kind = file.metadata()?.file_type();
    Ok(kind.is_char_device() || kind.is_block_device())
}

#[cfg(not(unix))]
fn is_device(_: &File) -> io::Result<bool> {
    Ok(false)
}

/// One of any number of readers of a spool, each with its own position.
struct SpoolReader {
    spool: Arc<Spool>,
    position: u64,
}

impl Handle for SpoolReader {}

impl Read for SpoolReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut file = self.spool.file.lock();
        file.seek(SeekFrom::Start(self.position))?;
        let len = file.read(buffer)?;
        self.position += len as u64;
        Ok(len)
    }
}

impl Seek for SpoolReader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let mut file = self.spool.file.lock();
        file.seek(SeekFrom::Start(self.position))?;
        self.position = file.seek(to)?;
        Ok(self.position)
    }
}
