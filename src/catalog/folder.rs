//! The catalog, which opens the files of a table when a statement first names it, and again when they change.

use std::collections::{BTreeMap, HashMap};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::logical_expr::TableType;
use datafusion_common::Result as DataFusionResult;
use itertools::Itertools;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::chunks::blocking;
use super::entries::{Entry, Listing, Rank};
use super::file::{Format, stamp};
use super::input::{FileProgress, Opening};
use super::options::{OptionValue, ReadOptions};
use super::parquet::{self, ParquetTable};
use super::source::{Source, find_files};
use super::store::{Kind, Spool, Stamp, absolute, is_file, kind, store};
use super::streamed::StreamedTable;
use super::{csv, ipc, json, workbook};
use crate::error::{Error, ErrorKind, Result};

type Table = Arc<dyn TableProvider>;

#[derive(Debug)]
pub struct Catalog {
    /// A folder, or one file.
    root: Option<PathBuf>,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// The tables made by SQL or by the program. `None` hides a file whose table was dropped.
    in_memory: BTreeMap<String, Option<Table>>,
    /// Each table that has been opened, or its error, by its name or call. It has columns and statistics, but no rows.
    opened: HashMap<String, (Version, Result<Table>)>,
    openings: Vec<Weak<Opening>>,
    /// The copies of the pipes that have been read, which stand in for them from then on.
    pipes: Vec<Arc<Spool>>,
    /// The `csv_` settings.
    csv: ReadOptions,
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
        let checked = |root: &Path| {
            let unreadable = |error| Error::file(root, format!("cannot open the catalog: {error}"));
            if !is_file(root) {
                store(root).and_then(|store| store.list(root)).map_err(unreadable)?;
            } else if Format::of(root).is_none() {
                let cause = "a catalog is a folder, or one CSV, TSV, Parquet, JSON, Arrow or Excel file";
                return Err(Error::file(root, cause));
            }
            absolute(root).map_err(unreadable)
        };
        Ok(Self { root: root.map(checked).transpose()?, state: Mutex::default() })
    }

    pub fn set_csv_options(&self, options: ReadOptions) {
        self.state.lock().csv = options;
    }

    /// Returns the options for files of `format` where a statement gives none.
    fn default_options(&self, format: Format) -> ReadOptions {
        if format == Format::Csv { self.state.lock().csv.clone() } else { ReadOptions::default() }
    }

    /// Returns the progress of the table that has been opening for longest.
    pub fn progress(&self) -> Option<FileProgress> {
        self.state.lock().openings.iter().find_map(Weak::upgrade).map(|opening| opening.progress())
    }

    fn listing(&self) -> Listing {
        Listing::of(self.root.as_deref())
    }

    /// Returns the files and folders that are tables now: all of them, or those called `name`.
    fn entries(&self, name: Option<&str>) -> Vec<Entry> {
        self.listing().tables(name, || self.state.lock().in_memory.keys().cloned().collect())
    }

    /// If there is a file or folder that the user may mean by the missing table `name`, says why it is not that table.
    pub fn why_missing(&self, name: &str) -> Option<Error> {
        self.listing().why_missing(name)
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
        let folder = self.root.as_deref().and_then(|root| if is_file(root) { root.parent() } else { Some(root) });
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
        let version = Version { path, format, files, options };
        if let Some((known, table)) = self.state.lock().opened.get(name)
            && *known == version
        {
            return table.clone();
        }
        let table = self.read(&version).await;
        self.state.lock().opened.insert(name.into(), (version, table.clone()));
        table
    }

    async fn read(&self, Version { path, format, files, options }: &Version) -> Result<Table> {
        let paths = files.iter().map(|(file, _)| file.clone()).collect_vec();
        let (opening, inputs) = Opening::start(path, *format, files);
        if matches!(format, Format::Csv | Format::Json) {
            let openings = &mut self.state.lock().openings;
            openings.retain(|other| other.strong_count() > 0);
            openings.push(Arc::downgrade(&opening));
        }
        let contents = match format {
            Format::Csv => csv::open(inputs, options).await?,
            Format::Json => json::open(inputs, options).await?,
            Format::Workbook => workbook::open(inputs, options).await?,
            Format::Arrow => blocking(path, move || ipc::open(paths)).await?,
            // One footer is read sooner than a thread is started.
            Format::Parquet if paths.len() == 1 && paths[0] == *path => {
                let table = catch_unwind(AssertUnwindSafe(|| parquet::open(path, paths)));
                return table.unwrap_or_else(|_| Err(Error::file(path, "the file is corrupt")));
            }
            Format::Parquet => {
                let folder = path.clone();
                return blocking(path, move || parquet::open(&folder, paths)).await;
            }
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
        let (version, _) =
            state.opened.values().find(|(_, other)| other.as_ref().is_ok_and(|other| Arc::ptr_eq(other, table)))?;
        let has_pipe = version.files.iter().any(|(file, _)| Spool::of_pipe(file).is_some());
        if has_pipe { None } else { Some(version.clone()) }
    }

    /// Opens a `share` of the table that another machine has opened.
    pub async fn reopen(&self, version: &Version, share: super::Share) -> Result<Table> {
        super::refresh();
        for (file, theirs) in &version.files {
            if stamp(file)? != *theirs {
                let cause = "its size or time is not what the client saw; all must read the same files";
                return Err(Error::file(file, cause));
            }
        }
        let Version { path, format, files, options } = version.clone();
        let name = format!("{path:?} {options:?} {}", files.len());
        let files = files.into_iter().map(|(file, _)| file).collect();
        let table = self.open_table(&name, Source { path, format, files }, options).await?;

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
        let mut exists: BTreeMap<_, _> = self.entries(None).into_iter().map(|entry| (entry.name, true)).collect();
        exists.extend(self.state.lock().in_memory.iter().map(|(name, table)| (name.clone(), table.is_some())));
        exists.retain(|_, exists| *exists);
        exists.into_keys().collect()
    }

    async fn table(&self, name: &str) -> DataFusionResult<Option<Table>> {
        if let Some(table) = self.state.lock().in_memory.get(name) {
            return Ok(table.clone());
        }
        match &self.entries(Some(name))[..] {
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
        Ok(self.entries(Some(name)).first().map(|_| TableType::Base))
    }

    fn register_table(&self, name: String, table: Table) -> DataFusionResult<Option<Table>> {
        Ok(self.state.lock().in_memory.insert(name, Some(table)).flatten())
    }

    fn deregister_table(&self, name: &str) -> DataFusionResult<Option<Table>> {
        let has_file = self.listing().has_candidate(name);
        let in_memory = &mut self.state.lock().in_memory;
        let previous = if has_file { in_memory.insert(name.into(), None) } else { in_memory.remove(name) };
        Ok(previous.flatten())
    }

    fn table_exist(&self, name: &str) -> bool {
        if let Some(table) = self.state.lock().in_memory.get(name) {
            return table.is_some();
        }
        self.entries(Some(name)).iter().any(|entry| entry.rank == Rank::Table)
    }
}
