//! Finds the tables in a folder, and opens each when it is first named.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use async_trait::async_trait;
use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::common::Result as DataFusionResult;
use datafusion::common::runtime::SpawnedTask;
use datafusion::logical_expr::TableType;

use super::csv::{self, CsvOptions};
use super::file::{Format, Stamp, Wanted};
use super::{parquet, streamed};
use crate::error::{Error, Result};

/// How deep a table's folder is searched for parts.
const MOST_FOLDER_DEPTH: usize = 8;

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
    /// Each opened file's columns and statistics, or its fault. No rows are kept.
    opened: HashMap<PathBuf, (Version, Result<Table>)>,
    csv: CsvOptions,
}

/// All that an opened table depends on.
#[derive(Debug, PartialEq)]
struct Version {
    files: Vec<(PathBuf, Stamp)>,
    csv: CsvOptions,
}

impl Catalog {
    pub fn open(root: Option<&Path>) -> Result<Self> {
        let resolved = |root: &Path| {
            if root.is_file() && Format::of(root).is_none() {
                return Err(Error::file(
                    root,
                    "a catalog is a folder, or one CSV, TSV, Parquet, JSON Lines or Arrow file",
                ));
            }
            let readable = if root.is_file() { Ok(()) } else { fs::read_dir(root).map(drop) };
            readable
                .and_then(|()| std::path::absolute(root))
                .map_err(|error| Error::file(root, format!("cannot open the catalog: {error}")))
        };
        Ok(Self { root: root.map(resolved).transpose()?, state: Mutex::default() })
    }

    pub fn set_csv_options(&self, options: CsvOptions) {
        self.state().csv = options;
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The files and folders whose table's name passes `wanted`, as they are now.
    fn sources(&self, wanted: impl Fn(&str) -> bool) -> Vec<(String, PathBuf)> {
        let paths = self.root.iter().flat_map(|root| if root.is_file() { vec![root.clone()] } else { entries(root) });
        let named = |path: PathBuf| {
            let format = Format::of(&path);
            let name = if format.is_some() { path.file_stem() } else { path.file_name() }?
                .to_string_lossy()
                .trim()
                .to_string();
            (wanted(&name)
                && if path.is_dir() { !parts(&path, MOST_FOLDER_DEPTH, 1).is_empty() } else { format.is_some() })
            .then_some((name, path))
        };
        paths.filter_map(named).collect()
    }

    async fn open_table(&self, path: PathBuf) -> Result<Table> {
        let files = if path.is_dir() { parts(&path, MOST_FOLDER_DEPTH, usize::MAX) } else { vec![path.clone()] };
        let stamp = |file: &PathBuf| Ok((file.clone(), Stamp::of(file).map_err(|error| Error::file(file, error))?));
        let version = Version { files: files.iter().map(stamp).collect::<Result<_>>()?, csv: self.state().csv.clone() };
        if let Some((_, table)) = self.state().opened.get(&path).filter(|(known, _)| *known == version) {
            return table.clone();
        }
        let format = Format::of(&path).filter(|_| !path.is_dir());
        let (source, options, waiting) = (path.clone(), version.csv.clone(), Arc::new(()));
        let wanted = Wanted(Arc::downgrade(&waiting));
        let open = move || match format {
            Some(Format::Csv { delimiter }) => csv::open(&source, delimiter, &options, &wanted),
            Some(Format::JsonLines) => streamed::json_lines(&source, &wanted),
            Some(Format::Arrow) => streamed::arrow(&source),
            Some(Format::Parquet) | None => parquet::open(&source, files),
        };
        // One footer is read sooner than a thread is started.
        let table = match format {
            Some(Format::Parquet) => catch_unwind(AssertUnwindSafe(open)).ok(),
            _ => SpawnedTask::spawn_blocking(open).join().await.ok(),
        };
        let table = table.unwrap_or_else(|| Err(Error::file(&path, "the file is corrupt")));
        self.state().opened.insert(path, (version, table.clone()));
        table
    }
}

/// What is in `folder`, in order, but for hidden files and the lock files of office programs.
fn entries(folder: &Path) -> Vec<PathBuf> {
    let visible = |entry: &fs::DirEntry| {
        !entry.file_name().as_encoded_bytes().starts_with(b".")
            && !entry.file_name().as_encoded_bytes().starts_with(b"~$")
    };
    let mut paths: Vec<_> =
        fs::read_dir(folder).into_iter().flatten().flatten().filter(visible).map(|entry| entry.path()).collect();
    paths.sort();
    paths
}

/// Up to `most` Parquet files in `folder` and in its `key=value` folders.
fn parts(folder: &Path, depth: usize, most: usize) -> Vec<PathBuf> {
    let inside = |path: PathBuf| match path.is_dir() {
        true if depth > 0 && path.file_name().is_some_and(|name| name.as_encoded_bytes().contains(&b'=')) => {
            parts(&path, depth - 1, most)
        }
        false if Format::of(&path) == Some(Format::Parquet) => vec![path],
        _ => Vec::new(),
    };
    entries(folder).into_iter().flat_map(inside).take(most).collect()
}

#[async_trait]
impl SchemaProvider for Catalog {
    fn table_names(&self) -> Vec<String> {
        let mut names: BTreeMap<String, bool> =
            self.sources(|_| true).into_iter().map(|(name, _)| (name, true)).collect();
        names.extend(self.state().made.iter().map(|(name, table)| (name.clone(), table.is_some())));
        names.into_iter().filter_map(|(name, exists)| exists.then_some(name)).collect()
    }

    async fn table(&self, name: &str) -> DataFusionResult<Option<Table>> {
        if let Some(made) = self.state().made.get(name) {
            return Ok(made.clone());
        }
        match &self.sources(|other| other == name)[..] {
            [] => Ok(None),
            [(_, path)] => Ok(Some(self.open_table(path.clone()).await?)),
            [(_, first), (_, second), ..] => Err(Error::file(
                first,
                format!("both this and {} would be the table {name}; rename one", second.display()),
            )
            .into()),
        }
    }

    async fn table_type(&self, name: &str) -> DataFusionResult<Option<TableType>> {
        let made = self.state().made.get(name).map(|table| table.as_ref().map(|table| table.table_type()));
        Ok(made.unwrap_or_else(|| self.table_exist(name).then_some(TableType::Base)))
    }

    fn register_table(&self, name: String, table: Table) -> DataFusionResult<Option<Table>> {
        Ok(self.state().made.insert(name, Some(table)).flatten())
    }

    fn deregister_table(&self, name: &str) -> DataFusionResult<Option<Table>> {
        let has_file = !self.sources(|other| other == name).is_empty();
        let mut state = self.state();
        Ok(if has_file { state.made.insert(name.into(), None) } else { state.made.remove(name) }.flatten())
    }

    fn table_exist(&self, name: &str) -> bool {
        let made = self.state().made.get(name).map(Option::is_some);
        made.unwrap_or_else(|| !self.sources(|other| other == name).is_empty())
    }
}
