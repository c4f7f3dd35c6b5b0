//! Reads a file on all threads, and keeps its order.
//!
//! One thread at a time reads about a megabyte, and splits it after its last whole record. That is cheap, needs no
//! seeking, and so serves compressed files too. Each chunk is then a task for any thread, and the results are taken
//! in the file's order. Only two chunks for each thread are held, however long the file is.

use std::io::{self, Read};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use datafusion::common::runtime::SpawnedTask;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use memchr::memchr_iter;

use super::store::{REQUESTS_AT_ONCE, Stamp, is_remote};
use crate::error::{Error, Result};

const CHUNK_BYTES: usize = 1 << 20;
/// A record is held whole in memory, and a small compressed file can unpack to an endless one.
const MAX_RECORD_BYTES: usize = 512 << 20;
const ALWAYS_ALLOWED_RECORD_BYTES: usize = 4 << 20;
/// This many open files are enough to keep the threads busy on small or compressed parts.
const MAX_FILES_AT_ONCE: usize = 4;
const LOCAL_FILES_IN_GROUP: usize = 16;
const CORRUPT: &str = "the file is corrupt";

/// The work on one chunk. It only computes, and never blocks.
pub type Task<T> = Box<dyn FnOnce() -> Result<T> + Send>;
/// The tasks for a file, in order. Taking the next one reads the file, and so may block.
pub type Tasks<T> = Box<dyn Iterator<Item = Task<T>> + Send>;

/// Returns how long a record may be under `memory_limit`. Parsing makes a few copies of it.
pub fn max_record_bytes(memory_limit: usize) -> usize {
    (memory_limit / 4).clamp(ALWAYS_ALLOWED_RECORD_BYTES, MAX_RECORD_BYTES)
}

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
    max_record_bytes: usize,
}

impl Chunker {
    pub fn new(source: impl Read + Send + 'static, first_line: u64, newline: u8, max_record_bytes: usize) -> Self {
        Self { source: Some(Box::new(source)), rest: Vec::new(), line: first_line, newline, max_record_bytes }
    }

    /// Reads the next chunk. `whole_records` is given text that starts at a record, and returns how many of its bytes
    /// are whole records.
    pub fn next(&mut self, whole_records: impl Fn(&[u8]) -> usize) -> io::Result<Option<Chunk>> {
        let Some(mut source) = self.source.take() else { return Ok(None) };
        let (mut text, first_line) = (std::mem::take(&mut self.rest), self.line);
        while text.len() < self.max_record_bytes {
            // Doubling keeps the search for the end of a long record linear.
            let more = text.len().min(self.max_record_bytes - text.len()).max(CHUNK_BYTES);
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
        let limit = self.max_record_bytes >> 20;
        let why = if self.max_record_bytes < MAX_RECORD_BYTES { " that the memory limit sets" } else { "" };
        Err(io::Error::other(format!(
            "line {first_line}: the row is over the limit of {limit} MiB{why}, or a quote is opened and never closed"
        )))
    }
}

fn threads() -> usize {
    tokio::runtime::Handle::current().metrics().num_workers()
}

/// Calls `read`. Some decoders panic on a corrupt file, so a panic is reported as that.
pub fn or_corrupt<T>(path: &Path, read: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(read)).unwrap_or_else(|_| Err(Error::file(path, CORRUPT)))
}

/// Waits for `task`, and takes its panic as [`or_corrupt`] does.
async fn join<T: 'static>(path: &Path, task: SpawnedTask<Result<T>>) -> Result<T> {
    task.join().await.unwrap_or_else(|_| Err(Error::file(path, CORRUPT)))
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

/// Calls `read` for each of `files`, several at a time, and returns the results in order or the first error. Local files
/// are taken in groups, since reading a little of one takes no longer than handing it to a thread.
pub async fn each_blocking<T: Send + 'static>(
    files: &[(PathBuf, Stamp)],
    read: impl Fn(&Path, Stamp) -> Result<T> + Clone + Send + 'static,
) -> Result<Vec<T>> {
    let is_any_remote = files.iter().any(|(file, _)| is_remote(file));
    let (group_len, at_once) = if is_any_remote { (1, REQUESTS_AT_ONCE) } else { (LOCAL_FILES_IN_GROUP, threads()) };
    let read_group = |group: &[(PathBuf, Stamp)]| {
        let (group, read) = (group.to_vec(), read.clone());
        let first = group[0].0.clone();
        let read_all = move || group.iter().map(|(file, stamp)| or_corrupt(file, || read(file, *stamp))).collect();
        async move { blocking::<Vec<T>>(&first, read_all).await }.boxed()
    };
    let groups: Vec<_> = files.chunks(group_len).map(read_group).collect();
    stream::iter(groups).buffered(at_once).boxed().try_concat().await
}

/// Runs one future for each file, a few at a time, and returns their results in order or the first error.
pub async fn each_file<T: Send>(futures: Vec<BoxFuture<'static, Result<T>>>) -> Result<Vec<T>> {
    stream::iter(futures).buffered(threads().min(MAX_FILES_AT_ONCE)).boxed().try_collect().await
}
