//! The options of a database.

use std::path::PathBuf;

#[cfg(doc)]
use super::Database;
#[cfg(feature = "cluster")]
use crate::cluster::Security;
use crate::error::{Error, ErrorKind, Result};
use crate::settings::parse_bytes;

/// How to set up a [`Database`].
///
/// ```
/// use nonesuch::{Database, Options};
///
/// let db = Database::with_options(Options::default().threads(2).memory_limit(1 << 30))?;
/// # Ok::<(), nonesuch::Error>(())
/// ```
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Options {
    pub(super) catalog: Option<PathBuf>,
    pub(super) threads: Option<usize>,
    pub(super) memory_limit: Option<usize>,
    pub(super) progress: bool,
    #[cfg(feature = "cluster")]
    pub(super) cluster: Option<(String, Security)>,
}

impl Options {
    /// Sets the catalog: a folder whose files are tables, or one such file.
    #[must_use]
    pub fn catalog(self, path: impl Into<PathBuf>) -> Self {
        Self { catalog: Some(path.into()), ..self }
    }

    /// Sets how many threads queries run on. By default there is one for each core.
    #[must_use]
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// Sets how many bytes running queries may reserve together. The default is two thirds of the machine's memory.
    #[must_use]
    pub fn memory_limit(self, bytes: usize) -> Self {
        Self { memory_limit: Some(bytes), ..self }
    }

    /// Sets the memory limit from text, such as `600MB` in powers of 1000, or `2GiB` or `2G` in powers of 1024.
    pub fn memory_limit_text(self, size: &str) -> Result<Self> {
        let bytes =
            parse_bytes(size).map_err(|why| Error::new(ErrorKind::Invalid, format!("nonesuch.memory_limit: {why}")))?;
        Ok(self.memory_limit(bytes))
    }

    /// Sets whether the rows of a long result are counted in the background, for [`Database::progress`].
    ///
    /// The query then keeps its encoded tables in memory until the count is done.
    #[must_use]
    pub fn progress(self, progress: bool) -> Self {
        Self { progress, ..self }
    }

    /// Sets the scheduler, as `HOST:PORT`, whose executors are to run the blocks. See `docs/cluster.md`.
    #[cfg(feature = "cluster")]
    #[must_use]
    pub fn cluster(self, scheduler: impl Into<String>, security: Security) -> Self {
        Self { cluster: Some((scheduler.into(), security)), ..self }
    }
}
