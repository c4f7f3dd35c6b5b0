//! The files that operators spill to. They are under `TMPDIR`, a signal leaves none behind, and their errors say what
//! the user can do.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use datafusion::execution::spill_file::{SpillFile, SpillWriter, TempFileFactory};
use datafusion_common::Result;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use crate::cleanup::Cleanup;
use crate::error::Error;

const READ_BYTES: usize = 128 << 10;

pub struct SpillFiles;

impl TempFileFactory for SpillFiles {
    fn create_temp_file(&self, _: &str) -> Result<Arc<dyn SpillFile>> {
        let created = Cleanup::register(|| {
            let path = tempfile::Builder::new().prefix("nonesuch-spill-").tempfile()?.into_temp_path();
            Ok((path.to_path_buf(), move || drop(path)))
        });
        let (path, _cleanup) = created.map_err(unwritable)?;
        Ok(Arc::new(Spilled { path, _cleanup }))
    }
}

/// A file that is open only while it is written or read, since a query may have thousands.
struct Spilled {
    path: PathBuf,
    _cleanup: Cleanup,
}

impl SpillFile for Spilled {
    fn path(&self) -> Option<&Path> {
        Some(&self.path)
    }

    fn size(&self) -> Option<u64> {
        self.path.metadata().ok().map(|metadata| metadata.len())
    }

    fn read_stream(&self) -> Result<BoxStream<'static, Result<Bytes>>> {
        let mut file = File::open(&self.path).map_err(|error| Error::file(&self.path, error))?;
        let pieces = std::iter::from_fn(move || {
            let mut bytes = Vec::with_capacity(READ_BYTES);
            match Read::take(&mut file, READ_BYTES as u64).read_to_end(&mut bytes) {
                Ok(0) => None,
                outcome => Some(outcome.map(|_| Bytes::from(bytes))),
            }
        });
        Ok(stream::iter(pieces).err_into().boxed())
    }

    fn open_writer(&self) -> Result<Box<dyn SpillWriter>> {
        Ok(Box::new(Writer(File::options().append(true).open(&self.path).map_err(unwritable)?)))
    }
}

struct Writer(File);

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write_all(bytes).map_err(|error| io::Error::other(unwritable(error)))?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl SpillWriter for Writer {
    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}

fn unwritable(cause: io::Error) -> Error {
    let advice = "Free some room, set TMPDIR to another folder, or raise the memory limit";
    let cause = format!("rows that are past the memory limit cannot be written here ({cause}). {advice}");
    Error::file(&std::env::temp_dir(), cause)
}
