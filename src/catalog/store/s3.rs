//! Objects under `s3://`, reached as the `AWS_*` variables say.

use std::collections::{BTreeMap, HashMap};
use std::env;
use std::hash::BuildHasher;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::{Buf, Bytes};
use itertools::Itertools;
use object_store::aws::AmazonS3Builder;
use object_store::buffered::BufWriter;
use object_store::path::Path as Key;
use object_store::{GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, RetryConfig};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use tokio::io::AsyncWriteExt;
use tokio::runtime::{Builder, Runtime};

use super::{Handle, Kind, Stamp, Store};

/// A sequential reader requests twice as many bytes each time, within these bounds.
const READ_AHEAD: Range<u64> = 1 << 16..1 << 23;
const SECRETS: [&str; 4] = ["AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_TOKEN", "AWS_ACCESS_KEY_ID"];
/// Unless one of these variables is set, requests are not signed, and no server is asked for credentials.
const CREDENTIAL_SOURCES: [&str; 5] = [
    "AWS_ACCESS_KEY_ID",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_METADATA_ENDPOINT",
];

pub struct S3;

#[derive(Default)]
struct Cache {
    runtime: Option<Runtime>,
    buckets: HashMap<String, Arc<dyn ObjectStore>>,
    /// The listings since the last refresh. They are kept because a catalog asks about each entry many times.
    listings: HashMap<PathBuf, Vec<PathBuf>>,
    kinds: HashMap<PathBuf, Kind>,
}

/// Locks the cache of this process. A forked child inherits neither threads nor usable connections, so it has its own.
fn cache() -> MappedMutexGuard<'static, Cache> {
    static CACHES: Mutex<BTreeMap<u32, Cache>> = Mutex::new(BTreeMap::new());
    MutexGuard::map(CACHES.lock(), |all| all.entry(std::process::id()).or_default())
}

fn runtime() -> io::Result<tokio::runtime::Handle> {
    let mut cache = cache();
    if let Some(runtime) = &cache.runtime {
        return Ok(runtime.handle().clone());
    }
    let runtime = Builder::new_multi_thread().worker_threads(2).thread_name("nonesuch-s3").enable_all().build()?;
    Ok(cache.runtime.insert(runtime).handle().clone())
}

/// Converts `error`, and removes any secret from its message, since a server may repeat the request in its answer.
fn redacted(error: impl std::error::Error) -> io::Error {
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| cause.source());
    let (whole, root) = (error.to_string(), causes.last().map(ToString::to_string).unwrap_or_default());
    let message = if whole.contains(&root) { whole } else { format!("{whole}: {root}") };
    let secrets = SECRETS.into_iter().filter_map(|name| env::var(name).ok()).filter(|secret| !secret.is_empty());
    io::Error::other(secrets.fold(message, |message, secret| message.replace(&secret, "…")))
}

/// Runs `request` and waits for it. It runs on threads of its own, since the caller may be the only thread of another
/// runtime.
fn wait<T: Send + 'static>(request: impl Future<Output = T> + Send + 'static) -> io::Result<T> {
    let (sender, receiver) = mpsc::channel();
    runtime()?.spawn(async move { sender.send(request.await).is_ok() });
    receiver.recv().map_err(redacted)
}

/// Returns the client for the bucket of `path`, and the object's key in it.
fn locate(path: &Path) -> io::Result<(Arc<dyn ObjectStore>, Key)> {
    let mut parts = path.iter().skip(1).map(|part| part.to_string_lossy());
    let name = parts.next().ok_or_else(|| io::Error::other("it names no bucket"))?.into_owned();
    let key = Key::parse(parts.join("/")).map_err(redacted)?;
    if let Some(bucket) = cache().buckets.get(&name) {
        return Ok((Arc::clone(bucket), key));
    }

    let is_http_endpoint =
        |(name, value): (String, String)| name.starts_with("AWS_ENDPOINT") && value.starts_with("http://");
    let mut variables =
        env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
    let retry = RetryConfig { max_retries: 4, retry_timeout: Duration::from_secs(10), ..RetryConfig::default() };
    let mut builder = AmazonS3Builder::from_env().with_bucket_name(&name).with_retry(retry);
    if variables.any(is_http_endpoint) {
        builder = builder.with_allow_http(true);
    }
    if CREDENTIAL_SOURCES.iter().all(|name| env::var_os(name).is_none()) {
        builder = builder.with_skip_signature(true);
    }
    let bucket: Arc<dyn ObjectStore> = Arc::new(builder.build().map_err(redacted)?);
    cache().buckets.insert(name, Arc::clone(&bucket));
    Ok((bucket, key))
}

fn stamp(object: &ObjectMeta) -> Stamp {
    let version = (object.e_tag.as_deref().map(|tag| tag.trim_matches('"')), object.last_modified.timestamp());
    Stamp { bytes: object.size, version: foldhash::quality::FixedState::default().hash_one(version) }
}

/// Returns an object's metadata, or `None` if there is no such object.
fn head(path: &Path) -> io::Result<Option<ObjectMeta>> {
    match locate(path)? {
        (_, key) if key.as_ref().is_empty() => Ok(None),
        (bucket, key) => match wait(async move { bucket.head(&key).await })? {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            found => found.map(Some).map_err(redacted),
        },
    }
}

fn not_found() -> io::Error {
    io::Error::new(io::ErrorKind::NotFound, "there is no such object or prefix")
}

impl Store for S3 {
    fn kind(&self, path: &Path) -> io::Result<Kind> {
        if let Some(kind) = cache().kinds.get(path) {
            return Ok(*kind);
        }
        let kind = match head(path)? {
            Some(object) => Kind::File(stamp(&object)),
            None => self.list(path).map(|_| Kind::Folder)?,
        };
        cache().kinds.insert(path.into(), kind);
        Ok(kind)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        if let Some(listing) = cache().listings.get(folder) {
            return Ok(listing.clone());
        }
        let (bucket, key) = locate(folder)?;
        let prefix = key.clone();
        let found = wait(async move { bucket.list_with_delimiter(Some(&prefix)).await })?.map_err(redacted)?;
        if found.objects.is_empty() && found.common_prefixes.is_empty() && !key.as_ref().is_empty() {
            return Err(not_found());
        }

        let files = found.objects.iter().map(|object| (&object.location, Kind::File(stamp(object))));
        let entries = files.chain(found.common_prefixes.iter().map(|prefix| (prefix, Kind::Folder)));
        // Some programs mark a folder with an empty object of its own name.
        let entries = entries.filter(|(own, _)| **own != key);
        let entries: HashMap<_, _> =
            entries.filter_map(|(own, kind)| Some((folder.join(own.filename()?), kind))).collect();
        let (listing, mut cache) = (entries.keys().cloned().collect_vec(), cache());
        cache.kinds.extend(entries);
        cache.listings.insert(folder.into(), listing.clone());
        Ok(listing)
    }

    fn open(&self, file: &Path) -> io::Result<(Box<dyn Handle>, Stamp)> {
        let metadata = head(file)?.ok_or_else(not_found)?;
        let (stamp, bucket) = (stamp(&metadata), locate(file)?.0);
        Ok((Box::new(Object { bucket, metadata, position: 0, ahead: Bytes::new(), request_bytes: 0 }), stamp))
    }

    fn upload(&self, local: &Path, to: &Path) -> io::Result<()> {
        let ((bucket, key), local) = (locate(to)?, local.to_path_buf());
        let copied = wait(async move {
            let mut object = BufWriter::new(bucket, key);
            tokio::io::copy(&mut tokio::fs::File::open(local).await?, &mut object).await?;
            object.shutdown().await
        });
        copied?.map_err(redacted)
    }

    fn refresh(&self) {
        let mut cache = cache();
        cache.listings.clear();
        cache.kinds.clear();
    }
}

/// An open object.
struct Object {
    bucket: Arc<dyn ObjectStore>,
    metadata: ObjectMeta,
    position: u64,
    /// The bytes from `position` on that have already been fetched.
    ahead: Bytes,
    /// The size of the last request.
    request_bytes: u64,
}

impl Handle for Object {
    /// The request fails if the object has changed since it was opened.
    fn range(&mut self, range: Range<u64>) -> io::Result<Bytes> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let (bucket, key) = (Arc::clone(&self.bucket), self.metadata.location.clone());
        let options =
            GetOptions { range: Some(range.into()), if_match: self.metadata.e_tag.clone(), ..GetOptions::default() };
        wait(async move { bucket.get_opts(&key, options).await?.bytes().await })?.map_err(redacted)
    }
}

impl Read for Object {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.ahead.is_empty() {
            self.request_bytes = (2 * self.request_bytes).clamp(READ_AHEAD.start, READ_AHEAD.end);
            self.ahead = self.range(self.position..self.metadata.size.min(self.position + self.request_bytes))?;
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
            SeekFrom::End(offset) => self.metadata.size.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        let position = position.ok_or(io::ErrorKind::InvalidInput)?;
        if position != self.position {
            (self.position, self.ahead, self.request_bytes) = (position, Bytes::new(), 0);
        }
        Ok(position)
    }
}
