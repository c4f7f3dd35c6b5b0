//! Finds the tables in a folder, and opens each when it is first named.

use std::collections::{BTreeMap, HashMap};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use async_trait::async_trait;
use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::logical_expr::TableType;
use datafusion_common::Result as DataFusionResult;
use itertools::Itertools;

use super::compression::Compression;
use super::csv::{self, CsvOptions};
use super::file::{Format, stamp, table_name};
use super::input::{FileProgress, Opening};
use super::notes::literal;
use super::parquet::{self, ParquetTable};
use super::pieces::blocking;
use super::source::{Source, entries, parts, why_no_table};
use super::store::{Stamp, absolute, is_file, is_folder, store};
use super::streamed::Streamed;
use super::{ipc, json};
use crate::error::{Error, Result};

type Table = Arc<dyn TableProvider>;

#[derive(Debug)]
pub struct Catalog {
    root: Option<PathBuf>,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// Tables made by SQL or by the program. None hides a file whose table was dropped.
    made: BTreeMap<String, Option<Table>>,
    /// The columns and statistics of each opened table, or its fault, by what it was called. No rows are kept.
    opened: HashMap<String, (Version, Result<Table>)>,
    openings: Vec<Weak<Opening>>,
    csv: CsvOptions,
}

/// All that an opened table depends on.
#[derive(Debug, Clone, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Version {
    pub path: PathBuf,
    pub format: Format,
    pub files: Vec<(PathBuf, Stamp)>,
    pub csv: CsvOptions,
}

/// Of the entries that would give one name, in any letter case, only those of the first rank are tables.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    /// A plain file, or a folder of Parquet parts. Only these keep CREATE from taking their name.
    Table,
    /// Often the download from which a plain file was unpacked.
    Compressed,
    /// Often a folder of exports that was never meant as a table.
    OtherParts,
}

impl Rank {
    fn of(path: &Path) -> Option<Self> {
        if !is_folder(path) {
            return Format::of(path)
                .map(|_| if Compression::of(path).is_some() { Self::Compressed } else { Self::Table });
        }
        let mut parts = parts(path).flatten().peekable();
        parts.peek()?;
        Some(if parts.any(|part| Format::of(&part) == Some(Format::Parquet)) { Self::Table } else { Self::OtherParts })
    }
}

struct Entry {
    name: String,
    path: PathBuf,
    rank: Rank,
}

impl Catalog {
    pub fn open(root: Option<&Path>) -> Result<Self> {
        let resolved = |root: &Path| {
            if is_file(root) && Format::of(root).is_none() {
                return Err(Error::file(root, "a catalog is a folder, or one CSV, TSV, Parquet, JSON or Arrow file"));
            }
            let readable =
                if is_file(root) { Ok(()) } else { store(root).and_then(|store| store.list(root)).map(drop) };
            readable
                .and_then(|()| absolute(root))
                .map_err(|error| Error::file(root, format!("cannot open the catalog: {error}")))
        };
        Ok(Self { root: root.map(resolved).transpose()?, state: Mutex::default() })
    }

    pub fn set_csv_options(&self, options: CsvOptions) {
        self.state().csv = options;
    }

    pub fn csv_options(&self) -> CsvOptions {
        self.state().csv.clone()
    }

    /// Of the table that has been opening for longest.
    pub fn progress(&self) -> Option<FileProgress> {
        self.state().openings.iter().find_map(Weak::upgrade).map(|opening| opening.progress())
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn paths(&self) -> Vec<PathBuf> {
        let inside =
            |root: &PathBuf| if is_file(root) { vec![root.clone()] } else { entries(root).unwrap_or_default() };
        self.root.iter().flat_map(inside).collect()
    }

    /// The files and folders that are tables now: all of them, or those called `wanted`.
    fn entries(&self, wanted: Option<&str>) -> Vec<Entry> {
        let folded = wanted.map(str::to_lowercase);
        let entry = |path: PathBuf| {
            let name =
                table_name(&path).filter(|name| folded.as_ref().is_none_or(|folded| name.to_lowercase() == *folded))?;
            Some(Entry { name, rank: Rank::of(&path)?, path })
        };
        let mut entries = self.paths().into_iter().filter_map(entry).collect_vec();
        if entries.iter().any(|entry| entry.rank != Rank::Table) {
            let made = self.state().made.keys().map(|name| (name.to_lowercase(), Rank::Table)).collect_vec();
            let ranks = entries.iter().map(|entry| (entry.name.to_lowercase(), entry.rank)).chain(made);
            let first = ranks.into_grouping_map().min();
            entries.retain(|entry| entry.rank == first[&entry.name.to_lowercase()]);
        }
        entries.retain(|entry| wanted.is_none_or(|wanted| entry.name == wanted));
        entries
    }

    /// If there is no table `name`, but a file or folder that the user may mean: why that is not it.
    pub fn why_missing(&self, name: &str) -> Option<Error> {
        let folded = name.to_lowercase();
        let paths = self.paths();
        let mut names =
            paths.iter().filter_map(|path| Some((path, path.file_name()?.to_string_lossy().to_lowercase())));
        names.find_map(|(path, own)| match Rank::of(path) {
            Some(_) if own == folded && !is_folder(path) => {
                let cause =
                    format!("this file is the table {}, or in single quotes {}", table_name(path)?, literal(path));
                Some(Error::file(path, cause))
            }
            None if own == folded || own.starts_with(&format!("{folded}.")) => {
                Some(Error::file(path, why_no_table(path)))
            }
            _ => None,
        })
    }

    /// The files that `patterns` name, as one table. `call` is how the statement asked for them.
    pub async fn open_paths(
        &self,
        call: &str,
        patterns: &[String],
        format: Option<Format>,
        csv: CsvOptions,
    ) -> Result<Table> {
        let folder = self.root.as_deref().and_then(|root| if is_file(root) { root.parent() } else { Some(root) });
        self.open_table(call, Source::matching(patterns, format, folder)?, csv).await
    }

    async fn open_table(&self, name: &str, source: Source, csv: CsvOptions) -> Result<Table> {
        let Source { path, format, files } = source;
        let files = files.into_iter().map(|file| stamp(&file).map(|stamp| (file, stamp))).try_collect()?;
        let version = Version { path, format, files, csv };
        if let Some((_, table)) = self.state().opened.get(name).filter(|(known, _)| *known == version) {
            return table.clone();
        }
        let table = self.read(&version).await;
        self.state().opened.insert(name.into(), (version, table.clone()));
        table
    }

    async fn read(&self, Version { path, format, files, csv }: &Version) -> Result<Table> {
        let paths = files.iter().map(|(file, _)| file.clone()).collect_vec();
        let (opening, inputs) = Opening::start(path, files);
        if matches!(format, Format::Csv | Format::Json) {
            let openings = &mut self.state().openings;
            openings.retain(|other| other.strong_count() > 0);
            openings.push(Arc::downgrade(&opening));
        }
        let contents = match format {
            Format::Csv => csv::open(inputs, csv).await?,
            Format::Json => json::open(inputs).await?,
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
        Ok(Arc::new(Streamed::new(path, files, contents)))
    }
}

/// A table of files on a client and on its executors.
#[cfg(feature = "cluster")]
impl Catalog {
    pub fn version_of(&self, table: &Table) -> Option<Version> {
        let is_it =
            |(_, other): &&(Version, Result<Table>)| other.as_ref().is_ok_and(|other| Arc::ptr_eq(other, table));
        self.state().opened.values().find(is_it).map(|(version, _)| version.clone())
    }

    /// A `share` of the table that another machine has opened.
    pub async fn reopen(&self, version: &Version, share: super::Share) -> Result<Table> {
        super::refresh();
        for (file, theirs) in &version.files {
            if stamp(file)? != *theirs {
                return Err(Error::file(
                    file,
                    "its size or time is not what the client saw; all must read the same files",
                ));
            }
        }
        let Version { path, format, files, csv } = version.clone();
        let (name, files) =
            (format!("{path:?} {csv:?} {}", files.len()), files.into_iter().map(|(file, _)| file).collect());
        let table = self.open_table(&name, Source { path, format, files }, csv).await?;
        if let Some(mut own) = table.downcast_ref::<Streamed>().cloned() {
            own.share = share;
            return Ok(Arc::new(own));
        }
        let own = table.downcast_ref::<ParquetTable>().cloned();
        let mut own = own.ok_or_else(|| Error::file(&version.path, "it cannot be read in shares"))?;
        own.share = share;
        Ok(Arc::new(own))
    }
}

/// An error if `table` is a file's, and so cannot be changed.
pub fn refuse_if_file(table: &dyn TableProvider) -> Result<()> {
    let streamed = table.downcast_ref::<Streamed>().map(|table| &table.path);
    streamed.or(table.downcast_ref::<ParquetTable>().map(|table| &table.path)).map_or(Ok(()), |path| {
        Err(Error::file(
            path,
            "a file's table is read-only; copy it into memory with CREATE TABLE … AS SELECT, and save it with COPY … TO",
        ))
    })
}

#[async_trait]
impl SchemaProvider for Catalog {
    fn table_names(&self) -> Vec<String> {
        let mut names: BTreeMap<String, bool> =
            self.entries(None).into_iter().map(|entry| (entry.name, true)).collect();
        names.extend(self.state().made.iter().map(|(name, table)| (name.clone(), table.is_some())));
        names.into_iter().filter_map(|(name, exists)| exists.then_some(name)).collect()
    }

    async fn table(&self, name: &str) -> DataFusionResult<Option<Table>> {
        if let Some(made) = self.state().made.get(name) {
            return Ok(made.clone());
        }
        match &self.entries(Some(name))[..] {
            [] => Ok(None),
            [only] => Ok(Some(self.open_table(name, Source::at(&only.path, None)?, self.csv_options()).await?)),
            [first, second, ..] => {
                let cause = format!("both this and {} would be the table {name}; rename one", second.path.display());
                Err(Error::file(&first.path, cause).into())
            }
        }
    }

    async fn table_type(&self, name: &str) -> DataFusionResult<Option<TableType>> {
        let made = self.state().made.get(name).map(|table| table.as_ref().map(|table| table.table_type()));
        Ok(made.unwrap_or_else(|| (!self.entries(Some(name)).is_empty()).then_some(TableType::Base)))
    }

    fn register_table(&self, name: String, table: Table) -> DataFusionResult<Option<Table>> {
        Ok(self.state().made.insert(name, Some(table)).flatten())
    }

    fn deregister_table(&self, name: &str) -> DataFusionResult<Option<Table>> {
        let has_file =
            self.paths().iter().any(|path| table_name(path).as_deref() == Some(name) && Rank::of(path).is_some());
        let mut state = self.state();
        Ok(if has_file { state.made.insert(name.into(), None) } else { state.made.remove(name) }.flatten())
    }

    fn table_exist(&self, name: &str) -> bool {
        let made = self.state().made.get(name).map(Option::is_some);
        made.unwrap_or_else(|| self.entries(Some(name)).iter().any(|entry| entry.rank == Rank::Table))
    }
}
