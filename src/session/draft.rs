//! The hidden folder that a COPY writes into, as an object store for DataFusion's writers.
//!
//! DataFusion's own store would not do. Its CSV and JSON writers drop the cause of a failed last write, so this store
//! remembers it. And the writers of a stopped statement would make the folder again after it has been removed.

use std::fmt;
use std::fs::{self, File};
use std::future::{Ready, ready};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use datafusion::object_store::path::Path as Key;
use datafusion::object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tempfile::TempDir;

use crate::async_method::async_method;
use crate::cleanup::Cleanup;

const WRITTEN: PutResult = PutResult { e_tag: None, version: None };

/// Its clones share the folder.
#[derive(Debug, Clone)]
pub struct Draft {
    /// This is `None` once the folder has been removed.
    folder: Arc<Mutex<Option<TempDir>>>,
    first_failure: Arc<OnceLock<String>>,
}

impl Draft {
    /// Makes a folder in `parent`. It is removed when the [`Cleanup`] is dropped.
    pub fn new(parent: &Path) -> io::Result<(Self, Cleanup)> {
        Cleanup::register(|| {
            let folder = Arc::new(Mutex::new(Some(tempfile::Builder::new().prefix(".nonesuch-").tempdir_in(parent)?)));
            let draft = Self { folder: Arc::clone(&folder), first_failure: Arc::default() };
            Ok((draft, move || *folder.lock() = None))
        })
    }

    /// Calls `work` with the folder's path. The folder is not removed meanwhile.
    pub fn with_folder<T>(&self, work: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
        let folder = self.folder.lock();
        work(folder.as_ref().ok_or_else(|| io::Error::other("the statement was stopped"))?.path())
    }

    /// Returns the cause of the first write that failed.
    pub fn failure(&self) -> Option<&str> {
        self.first_failure.get().map(String::as_str)
    }

    fn noting_failure<T>(&self, outcome: io::Result<T>) -> Result<T> {
        outcome.map_err(|error| {
            self.first_failure.get_or_init(|| error.to_string());
            Error::Generic { store: "draft", source: error.into() }
        })
    }

    /// Makes the file that DataFusion calls `key`.
    pub fn create(&self, key: &Key) -> Result<DraftFile> {
        let created = self.with_folder(|folder| {
            let path: PathBuf = folder.join(key.as_ref());
            fs::create_dir_all(path.parent().unwrap_or(folder))?;
            File::create(path)
        });
        Ok(DraftFile { file: self.noting_failure(created)?, draft: self.clone() })
    }

    fn write_whole(&self, key: &Key, bytes: PutPayload, _: PutOptions) -> Ready<Result<PutResult>> {
        ready(self.create(key).and_then(|mut file| file.append(&bytes)).map(|()| WRITTEN))
    }

    fn write_in_parts(&self, key: &Key, _: PutMultipartOptions) -> Ready<Result<Box<dyn MultipartUpload>>> {
        ready(self.create(key).map(|file| Box::new(file) as _))
    }

    fn refuse_get(&self, _: &Key, _: GetOptions) -> Ready<Result<GetResult>> {
        write_only()
    }

    fn refuse_list(&self, _: Option<&Key>) -> Ready<Result<ListResult>> {
        write_only()
    }

    fn refuse_copy(&self, _: &Key, _: &Key, _: CopyOptions) -> Ready<Result<()>> {
        write_only()
    }
}

fn write_only<T>() -> Ready<Result<T>> {
    ready(Err(Error::NotSupported { source: "a draft can only be written".into() }))
}

impl fmt::Display for Draft {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("draft")
    }
}

impl ObjectStore for Draft {
    async_method! {
        fn put_opts<'a>(key: &'a Key, bytes: PutPayload, options: PutOptions) -> Result<PutResult> = Draft::write_whole
    }

    async_method! {
        fn put_multipart_opts<'a>(key: &'a Key, options: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>>
            = Draft::write_in_parts
    }

    async_method! {
        fn get_opts<'a>(key: &'a Key, options: GetOptions) -> Result<GetResult> = Draft::refuse_get
    }

    async_method! {
        fn list_with_delimiter<'a>(prefix: Option<&'a Key>) -> Result<ListResult> = Draft::refuse_list
    }

    async_method! {
        fn copy_opts<'a, 'b>(from: &'a Key, to: &'b Key, options: CopyOptions) -> Result<()> = Draft::refuse_copy
    }

    fn list(&self, _: Option<&Key>) -> BoxStream<'static, Result<ObjectMeta>> {
        stream::once(write_only()).boxed()
    }

    fn delete_stream(&self, _: BoxStream<'static, Result<Key>>) -> BoxStream<'static, Result<Key>> {
        stream::once(write_only()).boxed()
    }
}

#[derive(Debug)]
pub struct DraftFile {
    file: File,
    draft: Draft,
}

impl DraftFile {
    fn append(&mut self, bytes: &PutPayload) -> Result<()> {
        self.draft.noting_failure(bytes.iter().try_for_each(|piece| self.file.write_all(piece)))
    }
}

impl Write for DraftFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(self.draft.noting_failure(self.file.write_all(bytes)).map(|()| bytes.len())?)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

/// Each part is written as it is given, so nothing is left to complete. An aborted file goes with its folder.
#[async_trait]
impl MultipartUpload for DraftFile {
    fn put_part(&mut self, bytes: PutPayload) -> UploadPart {
        ready(self.append(&bytes)).boxed()
    }

    async fn complete(&mut self) -> Result<PutResult> {
        Ok(WRITTEN)
    }

    async fn abort(&mut self) -> Result<()> {
        Ok(())
    }
}
