//! Reads an object in few requests, since each takes tens of milliseconds however little it fetches.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt, stream};
use object_store::{GetOptions, OBJECT_STORE_COALESCE_DEFAULT, ObjectMeta, ObjectStore, coalesce_ranges};

use super::bucket::{Location, wait};
use crate::catalog::store::{CHANGED, Handle, RequestFailed, Stamp};

/// A sequential reader asks for twice as many bytes each time, within these bounds.
const SEQUENTIAL_BYTES: Range<u64> = 1 << 16..1 << 24;
/// A longer range is fetched in several requests at once, each of which ends well before it would time out.
const MAX_REQUEST_BYTES: u64 = 1 << 22;
const REQUESTS_PER_RANGE: usize = 4;
/// Only objects up to this size are read ahead, and at most this many are kept.
const SMALL_OBJECT_BYTES: u64 = 1 << 20;
const MAX_OBJECTS_AHEAD: usize = 32;

/// The request for all of a small object.
pub type Whole = Shared<BoxFuture<'static, Result<Bytes, Arc<io::Error>>>>;

pub fn stamp(object: &ObjectMeta) -> Stamp {
    let version = object.e_tag.as_deref().map(|tag| tag.trim_matches('"')).ok_or(object.last_modified.timestamp());
    Stamp { bytes: object.size, version: foldhash::quality::FixedState::default().hash_one(version) }
}

/// The small objects that were last asked for ahead of their reading, the oldest first.
#[derive(Default)]
pub struct ReadAhead(VecDeque<(PathBuf, Stamp, Whole)>);

impl ReadAhead {
    pub fn start(&mut self, file: &Path, location: Location, stamp: Stamp) {
        if stamp.bytes > SMALL_OBJECT_BYTES || self.get(file, stamp).is_some() {
            return;
        }
        if self.0.len() == MAX_OBJECTS_AHEAD {
            self.0.pop_front();
        }
        let request = fetch(&location, stamp, std::iter::once(0..stamp.bytes).collect());
        self.0.push_back((
            file.into(),
            stamp,
            request.map_ok(|mut all| all.remove(0)).map_err(Arc::new).boxed().shared(),
        ));
    }

    /// Returns the request for `file`. One that has failed already is forgotten, so that the file is asked for again.
    pub fn get(&mut self, file: &Path, stamp: Stamp) -> Option<Whole> {
        let index = self.0.iter().position(|(path, known, _)| *known == stamp && path == file)?;
        if matches!(self.0[index].2.clone().now_or_never(), Some(Err(_))) {
            self.0.remove(index);
            return None;
        }
        Some(self.0[index].2.clone())
    }
}

/// Fetches `ranges`, with one request for those that lie close together. It fails unless the object still has the stamp
/// `expected`.
fn fetch(location: &Location, expected: Stamp, ranges: Vec<Range<u64>>) -> BoxFuture<'static, io::Result<Vec<Bytes>>> {
    location.request(move |client, key| {
        let piece = move |range: Range<u64>| {
            let (client, key) = (client.clone(), key.clone());
            async move {
                let answer =
                    client.get_opts(&key, GetOptions { range: Some(range.into()), ..GetOptions::default() }).await?;
                if stamp(&answer.meta) != expected {
                    return Err(object_store::Error::Generic { store: "S3", source: CHANGED.into() });
                }
                answer.bytes().await
            }
        };
        let whole = move |Range { start, end }: Range<u64>| {
            let starts = (start..end).step_by(MAX_REQUEST_BYTES as usize);
            let pieces: Vec<_> = starts.map(|start| piece(start..end.min(start + MAX_REQUEST_BYTES))).collect();
            let fetched = stream::iter(pieces).buffered(REQUESTS_PER_RANGE).try_collect();
            fetched
                .map_ok(|mut all: Vec<Bytes>| if all.len() == 1 { all.remove(0) } else { all.concat().into() })
                .boxed()
        };
        async move { coalesce_ranges(&ranges, whole, OBJECT_STORE_COALESCE_DEFAULT).await }
    })
}

/// An open object. Opening it takes no request.
pub struct Object {
    location: Location,
    stamp: Stamp,
    whole: Option<Whole>,
    position: u64,
    /// The bytes from `position` on that have already been fetched.
    ahead: Bytes,
    /// How many bytes the last sequential read asked for.
    last_bytes: u64,
}

impl Object {
    pub fn new(location: Location, stamp: Stamp, whole: Option<Whole>) -> Self {
        Self { location, stamp, whole, position: 0, ahead: Bytes::new(), last_bytes: 0 }
    }
}

impl Handle for Object {
    fn range(&mut self, range: Range<u64>) -> io::Result<Bytes> {
        Ok(wait(self.ranges(vec![range]))?.remove(0))
    }

    fn ranges(&mut self, ranges: Vec<Range<u64>>) -> BoxFuture<'static, io::Result<Vec<Bytes>>> {
        let Some(whole) = self.whole.clone() else { return fetch(&self.location, self.stamp, ranges) };
        let slices =
            move |all: Bytes| ranges.iter().map(|range| all.slice(range.start as usize..range.end as usize)).collect();
        whole.map_ok(slices).map_err(|error| io::Error::new(error.kind(), RequestFailed(error.to_string()))).boxed()
    }
}

impl Read for Object {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.ahead.is_empty() && self.position < self.stamp.bytes {
            self.last_bytes = (2 * self.last_bytes).clamp(SEQUENTIAL_BYTES.start, SEQUENTIAL_BYTES.end);
            self.ahead = self.range(self.position..self.stamp.bytes.min(self.position + self.last_bytes))?;
        }
        let len = buffer.len().min(self.ahead.len());
        self.ahead.copy_to_slice(&mut buffer[..len]);
        self.position += len as u64;
        Ok(len)
    }
}

impl Seek for Object {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(offset) => self.stamp.bytes.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        let position = position.ok_or(io::ErrorKind::InvalidInput)?;
        if position != self.position {
            (self.position, self.ahead, self.last_bytes) = (position, Bytes::new(), 0);
        }
        Ok(position)
    }
}
