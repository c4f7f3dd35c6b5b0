//! Reads a file on all threads, and keeps its order.
//!
//! One thread at a time reads about a megabyte, and splits it after its last whole record. That is cheap, needs no
//! seeking, and so serves compressed files too. Each chunk is then a task for any thread, and the results are taken
//! in the file's order. Only two chunks for each thread are held, however long the file is.

use std::io::{self, Read};
use std::path::Path;

use datafusion::common::runtime::SpawnedTask;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use memchr::memchr_iter;

use crate::error::{Error, Result};

const CHUNK_BYTES: usize = 1 << 20;
/// A record is held whole in memory, and a small compressed file can unpack to an endless one.
pub const MAX_RECORD_BYTES: usize = 512 << 20;
/// This many open files are enough to keep the threads busy on small or compressed parts.
const MAX_FILES_AT_ONCE: usize = 4;

/// The work on one chunk. It only computes, and never blocks.
pub type Task<T> = Box<dyn FnOnce() -> Result<T> + Send>;
/// The tasks for a file, in order. Taking the next one reads the file, and so may block.
pub type Tasks<T> = Box<dyn Iterator<Item = Task<T>> + Send>;

/// Consecutive whole records of a file.
pub struct Chunk {
    pub text: Vec<u8>,
    pub first_line: u64,
    pub is_last: bool,
}

/// Splits a stream of text into chunks.
pub struct Chunker {
    /// This is `None` after the end of the text, or an error.
    source: Option<Box<dyn Read + Send>>,
    /// The bytes that were read past the end of the last chunk.
    rest: Vec<u8>,
    line: u64,
    /// The byte by which lines are counted.
    newline: u8,
}

impl Chunker {
    pub fn new(source: impl Read + Send + 'static, first_line: u64, newline: u8) -> Self {
        Self { source: Some(Box::new(source)), rest: Vec::new(), line: first_line, newline }
    }

    /// Reads the next chunk. `whole_records` is given text that starts at a record, and returns how many of its bytes
    /// are whole records.
    pub fn next(&mut self, whole_records: impl Fn(&[u8]) -> usize) -> io::Result<Option<Chunk>> {
        let Some(mut source) = self.source.take() else { return Ok(None) };
        let (mut text, first_line) = (std::mem::take(&mut self.rest), self.line);
        while text.len() < MAX_RECORD_BYTES {
            // Doubling keeps the search for the end of a long record linear.
            let more = text.len().min(MAX_RECORD_BYTES - text.len()).max(CHUNK_BYTES);
            text.reserve_exact(more);
            if source.by_ref().take(more as u64).read_to_end(&mut text)? < more {
                return Ok(Some(Chunk { text, first_line, is_last: true }));
            }

            let len = whole_records(&text);
            if len > 0 {
                self.source = Some(source);
                self.rest = text.split_off(len);
                self.line += memchr_iter(self.newline, &text).count() as u64;
                return Ok(Some(Chunk { text, first_line, is_last: false }));
            }
        }
        let limit = MAX_RECORD_BYTES >> 20;
        Err(io::Error::other(format!(
            "line {first_line}: the row is over the limit of {limit} MiB, or a quote is opened and never closed"
        )))
    }
}

fn threads() -> usize {
    tokio::runtime::Handle::current().metrics().num_workers()
}

/// Waits for `task`. Some decoders panic on a corrupt file, so a panic is reported as that.
async fn join<T: 'static>(path: &Path, task: SpawnedTask<Result<T>>) -> Result<T> {
    task.join().await.unwrap_or_else(|_| Err(Error::file(path, "the file is corrupt")))
}

/// Runs `read` on a thread that may block.
pub async fn blocking<T: Send + 'static>(path: &Path, read: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    join(path, SpawnedTask::spawn_blocking(read)).await
}

/// Runs `tasks` on all threads, and returns their results in order. Dropping the stream stops them.
pub fn in_order<T: Send + 'static>(path: &Path, tasks: Tasks<T>) -> BoxStream<'_, Result<T>> {
    // No thread waits for the stream's consumer, since there may be more scans than threads.
    let started = stream::try_unfold(tasks, move |mut tasks| async move {
        let next = blocking(path, move || Ok(tasks.next().map(|task| (task, tasks)))).await?;
        Ok(next.map(|(task, rest)| (join(path, SpawnedTask::spawn(async move { task() })), rest)))
    });
    started.try_buffered(2 * threads()).boxed()
}

/// Runs one future for each file, a few at a time, and returns their results in order or the first error.
pub async fn each_file<T: Send>(futures: Vec<BoxFuture<'static, Result<T>>>) -> Result<Vec<T>> {
    stream::iter(futures).buffered(threads().min(MAX_FILES_AT_ONCE)).boxed().try_collect().await
}
