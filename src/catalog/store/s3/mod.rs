//! Objects under `s3://`, as files and folders.
//!
//! | Module | Job |
//! |---|---|
//! | `profile` | Reads a profile from `~/.aws`. |
//! | `http` | Removes from listings the keys that cannot be paths. |
//! | `bucket` | Configures a client, runs its requests and reports their errors. |
//! | `object` | Reads an object. |
//! | `upload` | Writes one. |

mod bucket;
mod http;
mod object;
mod profile;
mod upload;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::path::{Path, PathBuf};

use futures::future::BoxFuture;
use futures::{FutureExt, TryStreamExt};
use object_store::{ObjectStore, ObjectStoreExt};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use self::bucket::{Location, wait};
use self::http::FOLDER_MARKER;
use self::object::{Object, ReadAhead, stamp};
use super::{Handle, Kind, Stamp, Store};

/// Hadoop marks the folder `t` with an empty object `t_$folder$`.
const HADOOP_MARKER: &str = "_$folder$";

pub struct S3;

/// What is known since the last refresh. A catalog asks about each entry many times. No failure is kept here.
#[derive(Default)]
struct Cache {
    listings: HashMap<PathBuf, BTreeSet<PathBuf>>,
    kinds: HashMap<PathBuf, Kind>,
    read_ahead: ReadAhead,
}

/// Locks this process's value in `all`. A forked child inherits neither threads nor usable connections, so it has its own.
fn of_process<T: Default>(all: &Mutex<BTreeMap<u32, T>>) -> MappedMutexGuard<'_, T> {
    MutexGuard::map(all.lock(), |all| all.entry(std::process::id()).or_default())
}

fn cache() -> MappedMutexGuard<'static, Cache> {
    static CACHES: Mutex<BTreeMap<u32, Cache>> = Mutex::new(BTreeMap::new());
    of_process(&CACHES)
}

impl Cache {
    /// Records the `entries` that were found under `folder`, each by its key from there on. They must be all the entries
    /// of `folder`, and of each folder that they pass through.
    fn record(&mut self, folder: &Path, entries: Vec<(PathBuf, Kind)>) {
        let (mut listings, mut kinds) = (HashMap::from([(folder.to_path_buf(), BTreeSet::new())]), HashMap::new());
        for (key, kind) in entries {
            let (mut path, mut names) = (folder.to_path_buf(), key.iter().peekable());
            while let Some(name) = names.next() {
                let listing = listings.entry(path.clone()).or_default();
                if name == FOLDER_MARKER || name.to_string_lossy().ends_with(HADOOP_MARKER) {
                    break;
                }
                path.push(name);
                listing.insert(path.clone());
                // Some programs mark a folder with an object of the same name.
                if names.peek().is_some() || kind == Kind::Folder {
                    kinds.insert(path.clone(), Kind::Folder);
                } else {
                    kinds.entry(path.clone()).or_insert(kind);
                }
            }
        }
        self.listings.extend(listings);
        self.kinds.extend(kinds);
    }
}

fn not_found() -> io::Error {
    io::Error::new(io::ErrorKind::NotFound, "there is no such object or prefix")
}

/// Lists `folder`, or all that is below it if `is_recursive`, and returns its entries.
fn fetch_listing(folder: &Path, is_recursive: bool) -> io::Result<Vec<PathBuf>> {
    let location = Location::of(folder)?;
    let prefix = location.key.clone();
    let (objects, folders) = wait(location.request(move |client, prefix| async move {
        if is_recursive {
            return Ok((client.list(Some(&prefix)).try_collect().await?, Vec::new()));
        }
        client.list_with_delimiter(Some(&prefix)).await.map(|found| (found.objects, found.common_prefixes))
    }))?;
    if objects.is_empty() && folders.is_empty() && !prefix.as_ref().is_empty() {
        return Err(not_found());
    }

    let files = objects.iter().map(|object| (&object.location, Kind::File(stamp(object))));
    let entries = files.chain(folders.iter().map(|key| (key, Kind::Folder))).filter_map(|(key, kind)| {
        Some((key.prefix_match(&prefix)?.map(|name| name.as_ref().to_string()).collect(), kind))
    });
    let mut cache = cache();
    cache.record(folder, entries.collect());
    Ok(cache.listings[folder].iter().cloned().collect())
}

/// Asks the server what is at `path`.
fn fetch_kind(path: &Path) -> io::Result<Kind> {
    let location = Location::of(path)?;
    let object = if location.key.as_ref().is_empty() {
        Err(not_found())
    } else {
        wait(location.request(|client, key| async move { client.head(&key).await })).map(|object| stamp(&object))
    };
    // An empty object may be a folder's marker, and a policy may allow a prefix but not the key of its name.
    let may_be_folder = match &object {
        Ok(stamp) => stamp.bytes == 0,
        Err(error) => matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::PermissionDenied),
    };
    if may_be_folder {
        match S3.list(path) {
            Ok(_) => return Ok(Kind::Folder),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied && object.is_ok() => {}
            Err(error) => return Err(error),
        }
    }
    object.map(Kind::File).map_err(|error| if error.kind() == io::ErrorKind::NotFound { not_found() } else { error })
}

impl Store for S3 {
    fn kind(&self, path: &Path) -> io::Result<Kind> {
        {
            let cache = cache();
            if let Some(kind) = cache.kinds.get(path) {
                return Ok(*kind);
            }
            if path.parent().is_some_and(|parent| cache.listings.contains_key(parent)) {
                return Err(not_found());
            }
        }
        let kind = fetch_kind(path)?;
        cache().kinds.insert(path.into(), kind);
        Ok(kind)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        let known = cache().listings.get(folder).map(|listing| listing.iter().cloned().collect());
        known.map_or_else(|| fetch_listing(folder, false), Ok)
    }

    fn list_ahead(&self, folder: &Path) -> io::Result<()> {
        let is_known = {
            let cache = cache();
            let is_listed = |path| cache.kinds.get(path) != Some(&Kind::Folder) || cache.listings.contains_key(path);
            cache.listings.get(folder).is_some_and(|listing| listing.iter().all(is_listed))
        };
        if is_known { Ok(()) } else { fetch_listing(folder, true).map(drop) }
    }

    fn open(&self, file: &Path, stamp: Stamp) -> io::Result<Box<dyn Handle>> {
        let whole = cache().read_ahead.get(file, stamp);
        Ok(Box::new(Object::new(Location::of(file)?, stamp, whole)))
    }

    fn read_ahead(&self, file: &Path, stamp: Stamp) {
        if let Ok(location) = Location::of(file) {
            cache().read_ahead.start(file, location, stamp);
        }
    }

    fn upload(&self, files: Vec<(PathBuf, PathBuf)>) -> BoxFuture<'static, io::Result<()>> {
        upload::upload_all(files).boxed()
    }

    fn refresh(&self) {
        *cache() = Cache::default();
    }
}
