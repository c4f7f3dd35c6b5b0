//! Reads a file on all threads, and keeps its order.
//!
//! One thread at a time reads about a megabyte, and cuts it after its last whole record. That is cheap, needs no
//! seeking, and so serves compressed files too. Each piece is then a task for any thread, and the results are taken
//! in the file's order. Only two pieces for each thread are held, however long the file is.

use std::io::{self, Read};
use std::path::Path;

use datafusion::common::runtime::SpawnedTask;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use memchr::memchr_iter;

use crate::error::{Error, Result};

const PIECE_BYTES: usize = 1 << 20;
/// A record is held whole, and a small compressed file can have an endless one.
const LONGEST_RECORD: usize = 512 << 20;
/// Enough to keep threads busy on small or compressed parts.
const MOST_FILES_AT_ONCE: usize = 4;

pub type Task<T> = Box<dyn FnOnce() -> Result<T> + Send>;
/// Taking the next may block. Running one does not.
pub type Tasks<T> = Box<dyn Iterator<Item = Task<T>> + Send>;

pub struct Piece {
    pub text: Vec<u8>,
    pub first_line: u64,
    pub is_last: bool,
}

pub struct Cutter {
    /// None after its end or an error.
    text: Option<Box<dyn Read + Send>>,
    /// What was read past the last piece.
    rest: Vec<u8>,
    line: u64,
}

impl Cutter {
    pub fn new(text: impl Read + Send + 'static) -> Self {
        Self { text: Some(Box::new(text)), rest: Vec::new(), line: 1 }
    }

    /// `whole` says how much of a text that starts at a record is whole records.
    pub fn next(&mut self, whole: impl Fn(&[u8]) -> usize) -> io::Result<Option<Piece>> {
        let Some(mut source) = self.text.take() else { return Ok(None) };
        let (mut text, first_line) = (std::mem::take(&mut self.rest), self.line);
        while text.len() < LONGEST_RECORD {
            // Doubling keeps the search for the end of a long record linear.
            let wanted = text.len().min(LONGEST_RECORD - text.len()).max(PIECE_BYTES);
            text.reserve_exact(wanted);
            if source.by_ref().take(wanted as u64).read_to_end(&mut text)? < wanted {
                return Ok(Some(Piece { text, first_line, is_last: true }));
            }
            if let len @ 1.. = whole(&text) {
                (self.text, self.rest) = (Some(source), text.split_off(len));
                self.line += memchr_iter(b'\n', &text).count() as u64;
                return Ok(Some(Piece { text, first_line, is_last: false }));
            }
        }
        let limit = LONGEST_RECORD >> 20;
        Err(io::Error::other(format!(
            "line {first_line}: the row is over the limit of {limit} MiB, or a quote is opened and never closed"
        )))
    }
}

fn threads() -> usize {
    tokio::runtime::Handle::current().metrics().num_workers()
}

/// A reader that panics has met a corrupt file.
async fn joined<T: 'static>(path: &Path, task: SpawnedTask<Result<T>>) -> Result<T> {
    task.join().await.unwrap_or_else(|_| Err(Error::file(path, "the file is corrupt")))
}

/// Runs `read` on a thread that may block.
pub async fn blocking<T: Send + 'static>(path: &Path, read: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    joined(path, SpawnedTask::spawn_blocking(read)).await
}

/// The results of `tasks`. Dropping the stream stops them.
pub fn in_order<T: Send + 'static>(path: &Path, tasks: Tasks<T>) -> BoxStream<'_, Result<T>> {
    // No thread waits for the stream's reader, since there may be more scans than threads.
    let started = stream::try_unfold(tasks, move |mut tasks| async move {
        let next = blocking(path, move || Ok(tasks.next().map(|task| (task, tasks)))).await?;
        Ok(next.map(|(task, rest)| (joined(path, SpawnedTask::spawn(async move { task() })), rest)))
    });
    started.try_buffered(2 * threads()).boxed()
}

/// The results of `openings`, up to the first that fails.
pub async fn each_file<T: Send>(openings: Vec<BoxFuture<'static, Result<T>>>) -> Result<Vec<T>> {
    stream::iter(openings).buffered(threads().min(MOST_FILES_AT_ONCE)).boxed().try_collect().await
}
