//! The catalog, which opens the files of a table when a statement first names it, and again when they change.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::logical_expr::TableType;
use datafusion_common::Result as DataFusionResult;
use itertools::Itertools;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::chunks::{blocking, max_record_bytes};
use super::entries::{Entry, Listing, Rank};
use super::file::{Format, stamp};
use super::input::{FileProgress, Opening};
use super::options::{OptionValue, ReadOptions};
use super::parquet::{self, ParquetTable};
use super::source::{Source, find_files};
use super::store::{Kind, Spool, Stamp, absolute, kind, store};
use super::streamed::StreamedTable;
use super::{csv, ipc, json, workbook};
use crate::error::{Error, ErrorKind, Result};

type Table = Arc<dyn TableProvider>;

#[derive(Debug)]
pub struct Catalog {
    /// A folder, or one file.
    root: Option<PathBuf>,
    is_one_file: bool,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// The tables made by SQL or by the program. `None` hides a file whose table was dropped.
    in_memory: BTreeMap<String, Option<Table>>,
    /// Each table that has been opened, by its name or call. It has columns and statistics, but no rows. An error is not
    /// kept, since its cause may pass.
    opened: HashMap<String, (Version, Table)>,
    openings: Vec<Weak<Opening>>,
    /// The copies of the pipes that have been read, which stand in for them from then on.
    pipes: Vec<Arc<Spool>>,
    /// The `csv_` settings.
    csv: ReadOptions,
    memory_limit: Option<usize>,
}

/// All that an opened table depends on. The table is opened again when this changes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Version {
    /// The file, or the folder that all the files are in.
    pub path: PathBuf,
    pub format: Format,
    pub files: Vec<(PathBuf, Stamp)>,
    pub options: ReadOptions,
}

impl Catalog {
    pub fn open(root: Option<&Path>) -> Result<Self> {
        let Some(root) = root else { return Ok(Self { root: None, is_one_file: false, state: Mutex::default() }) };
        let unreadable = |error| Error::file(root, format!("cannot open the catalog: {error}"));
        let is_one_file = matches!(kind(root).map_err(unreadable)?, Kind::File(_));
        if !is_one_file {
            store(root).and_then(|store| store.list(root)).map_err(unreadable)?;
        } else if Format::of(root).is_none() {
            return Err(Error::file(
                root,
                "a catalog is a folder, or one CSV, TSV, Parquet, JSON, Arrow or Excel file",
            ));
        }
        Ok(Self { root: Some(absolute(root).map_err(unreadable)?), is_one_file, state: Mutex::default() })
    }

    /// Takes the settings that bear on the reading of files.
    pub fn configure(&self, csv: ReadOptions, memory_limit: usize) {
        let mut state = self.state.lock();
        (state.csv, state.memory_limit) = (csv, Some(memory_limit));
    }

    /// Returns the options for files of `format` where a statement gives none.
    fn default_options(&self, format: Format) -> ReadOptions {
        if format == Format::Csv { self.state.lock().csv.clone() } else { ReadOptions::default() }
    }

    /// Returns the progress of the table that has been opening for longest.
    pub fn progress(&self) -> Option<FileProgress> {
        self.state.lock().openings.iter().find_map(Weak::upgrade).map(|opening| opening.progress())
    }

    fn listing(&self) -> Result<Listing> {
        match &self.root {
            Some(folder) if !self.is_one_file => Listing::of_folder(folder),
            file => Ok(Listing::of_files(file.iter().cloned().collect())),
        }
    }

    /// Returns the files and folders that are tables now: all of them, or those whose names in lower case are `folded`.
    fn entries(&self, folded: Option<&[String]>) -> Result<Vec<Entry>> {
        self.listing()?.tables(folded, || self.state.lock().in_memory.keys().cloned().collect())
    }

    fn entries_called(&self, name: &str) -> Result<Vec<Entry>> {
        Ok(self.entries(Some(&[name.to_lowercase()]))?.into_iter().filter(|entry| entry.name == name).collect())
    }

    /// Returns the names of `entries` and of the tables in memory, in order and without those that were dropped.
    fn names_with(&self, entries: Vec<Entry>) -> Vec<String> {
        let mut exists: BTreeMap<_, _> = entries.into_iter().map(|entry| (entry.name, true)).collect();
        exists.extend(self.state.lock().in_memory.iter().map(|(name, table)| (name.clone(), table.is_some())));
        exists.retain(|_, exists| *exists);
        exists.into_keys().collect()
    }

    /// Returns the names of the tables that in lower case are among `folded`. No other table's folder is listed.
    pub fn names_like(&self, folded: &[String]) -> Result<Vec<String>> {
        let mut names = self.names_with(if folded.is_empty() { Vec::new() } else { self.entries(Some(folded))? });
        names.retain(|name| folded.contains(&name.to_lowercase()));
        Ok(names)
    }

    /// Fails if the tables cannot be listed, which [`SchemaProvider::table_names`] has no way to say.
    pub fn check_listing(&self) -> Result<()> {
        self.entries(None).map(drop)
    }

    /// If there is a file or folder that the user may mean by the missing table `name`, says why it is not that table.
    pub fn why_missing(&self, name: &str) -> Option<Error> {
        self.listing().map_or_else(Some, |listing| listing.why_missing(name))
    }

    /// Opens the files that `patterns` name as one table. `call` is how the statement asked for them, and `options` are
    /// those of the call. Without a `format`, the files show theirs.
    pub async fn open_paths(
        &self,
        call: &str,
        patterns: &[String],
        format: Option<Format>,
        options: &[(String, OptionValue)],
    ) -> Result<Table> {
        let folder = self.root.as_deref().and_then(|root| if self.is_one_file { root.parent() } else { Some(root) });
        let (path, files) = find_files(patterns, format, folder)?;
        self.copy_pipes(&files).await?;
        let source = Source::new(path, files, format)?;

        let mut all_options = self.default_options(source.format);
        let invalid = |why| Error::new(ErrorKind::Invalid, format!("{}: {why}", source.format.function()));
        all_options.apply(source.format, options).map_err(invalid)?;
        self.open_table(call, source, all_options).await
    }

    async fn open_entry(&self, entry: &Entry) -> Result<Table> {
        self.copy_pipes(std::slice::from_ref(&entry.path)).await?;
        let source = Source::at(&entry.path)?;
        let options = self.default_options(source.format);
        self.open_table(&entry.name, source, options).await
    }

    /// Copies those of `files` that are pipes, since a table is read once for its types and again for each scan.
    async fn copy_pipes(&self, files: &[PathBuf]) -> Result<()> {
        for file in files.iter().filter(|file| matches!(kind(file), Ok(Kind::Other))) {
            let pipe = file.clone();
            let copy =
                blocking(file, move || Spool::copy_pipe(&pipe).map_err(|error| Error::file(&pipe, error))).await?;
            self.state.lock().pipes.push(copy);
        }
        Ok(())
    }

    async fn open_table(&self, name: &str, source: Source, options: ReadOptions) -> Result<Table> {
        let Source { path, format, files } = source;
        let files = files.into_iter().map(|file| stamp(&file).map(|stamp| (file, stamp))).try_collect()?;
        self.open_version(name, Version { path, format, files, options }).await
    }

    async fn open_version(&self, name: &str, version: Version) -> Result<Table> {
        if let Some((known, table)) = self.state.lock().opened.get(name)
            && *known == version
        {
            return Ok(Arc::clone(table));
        }
        let table = self.read(&version).await?;
        self.state.lock().opened.insert(name.into(), (version, Arc::clone(&table)));
        Ok(table)
    }

    async fn read(&self, Version { path, format, files, options }: &Version) -> Result<Table> {
        let memory_limit = self.state.lock().memory_limit.unwrap_or(usize::MAX);
        let (opening, inputs) = Opening::start(path, *format, files, max_record_bytes(memory_limit));
        if matches!(format, Format::Csv | Format::Json) {
            let openings = &mut self.state.lock().openings;
            openings.retain(|other| other.strong_count() > 0);
            openings.push(Arc::downgrade(&opening));
        }
        let contents = match format {
            Format::Csv => csv::open(inputs, options).await?,
            Format::Json => json::open(inputs, options).await?,
            Format::Workbook => workbook::open(inputs, options).await?,
            Format::Arrow => ipc::open(files).await?,
            Format::Parquet => return parquet::open(path, files).await,
        };
        Ok(Arc::new(StreamedTable::new(path, files, contents)))
    }
}

/// A cluster's client sends the version of a table, and each executor opens the same files for itself.
#[cfg(feature = "cluster")]
impl Catalog {
    /// Returns `None` unless `table` is one of this catalog's, and has only files that another machine can read.
    pub fn version_of(&self, table: &Table) -> Option<Version> {
        let state = self.state.lock();
        let (version, _) = state.opened.values().find(|(_, other)| Arc::ptr_eq(other, table))?;
        let has_pipe = version.files.iter().any(|(file, _)| Spool::of_pipe(file).is_some());
        if has_pipe { None } else { Some(version.clone()) }
    }

    /// Opens a `share` of the table that another machine has opened.
    pub async fn reopen(&self, version: &Version, share: super::Share) -> Result<Table> {
        // A remote file is compared with its stamp as it is read, which takes no further request.
        for (file, theirs) in version.files.iter().filter(|(file, _)| !super::is_remote(file)) {
            if stamp(file)? != *theirs {
                let cause = "its size or time is not what the client saw; all must read the same files";
                return Err(Error::file(file, cause));
            }
        }
        let name = format!("{:?} {:?} {}", version.path, version.options, version.files.len());
        let table = self.open_version(&name, version.clone()).await?;

        if let Some(mut own) = table.downcast_ref::<StreamedTable>().cloned() {
            own.share = share;
            return Ok(Arc::new(own));
        }
        let own = table.downcast_ref::<ParquetTable>().cloned();
        let mut own = own.ok_or_else(|| Error::file(&version.path, "it cannot be read in shares"))?;
        own.share = share;
        Ok(Arc::new(own))
    }
}

/// Fails if `table` is a file's, and so cannot be changed.
pub fn refuse_if_file(table: &dyn TableProvider) -> Result<()> {
    let streamed = table.downcast_ref::<StreamedTable>().map(|table| &table.path);
    let Some(path) = streamed.or(table.downcast_ref::<ParquetTable>().map(|table| &table.path)) else { return Ok(()) };
    let advice = "copy it into memory with CREATE TABLE … AS SELECT, and save it with COPY … TO";
    Err(Error::file(path, format!("a file's table is read-only; {advice}")))
}

#[async_trait]
impl SchemaProvider for Catalog {
    fn table_names(&self) -> Vec<String> {
        self.names_with(self.entries(None).unwrap_or_default())
    }

    async fn table(&self, name: &str) -> DataFusionResult<Option<Table>> {
        if let Some(table) = self.state.lock().in_memory.get(name) {
            return Ok(table.clone());
        }
        match &self.entries_called(name)?[..] {
            [] => Ok(None),
            [only] => Ok(Some(self.open_entry(only).await?)),
            [first, second, ..] => {
                let cause = format!("both this and {} would be the table {name}; rename one", second.path.display());
                Err(Error::file(&first.path, cause).into())
            }
        }
    }

    async fn table_type(&self, name: &str) -> DataFusionResult<Option<TableType>> {
        if let Some(table) = self.state.lock().in_memory.get(name) {
            return Ok(table.as_ref().map(|table| table.table_type()));
        }
        Ok(self.entries_called(name)?.first().map(|_| TableType::Base))
    }

    fn register_table(&self, name: String, table: Table) -> DataFusionResult<Option<Table>> {
        Ok(self.state.lock().in_memory.insert(name, Some(table)).flatten())
    }

    fn deregister_table(&self, name: &str) -> DataFusionResult<Option<Table>> {
        let has_file = self.listing()?.has_candidate(name);
        let in_memory = &mut self.state.lock().in_memory;
        let previous = if has_file { in_memory.insert(name.into(), None) } else { in_memory.remove(name) };
        Ok(previous.flatten())
    }

    fn table_exist(&self, name: &str) -> bool {
        if let Some(table) = self.state.lock().in_memory.get(name) {
            return table.is_some();
        }
        self.entries_called(name).is_ok_and(|entries| entries.iter().any(|entry| entry.rank == Rank::Table))
    }
}
