//! Finds the tables in a folder, and opens each when it is first named.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use async_trait::async_trait;
use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::common::Result as DataFusionResult;
use datafusion::logical_expr::TableType;
use itertools::Itertools;

use super::csv::{self, CsvOptions};
use super::file::{Format, Stamp, Wanted};
use super::parquet::{self, ParquetTable};
use super::streamed::{self, Streamed, blocking};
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
        let paths = self
            .root
            .iter()
            .flat_map(|root| if root.is_file() { vec![root.clone()] } else { entries(root).unwrap_or_default() });
        let named = |path: PathBuf| {
            let format = Format::of(&path);
            let name = if format.is_some() { path.file_stem() } else { path.file_name() }?
                .to_string_lossy()
                .trim()
                .to_string();
            (wanted(&name) && if path.is_dir() { parts(&path).any(|part| part.is_ok()) } else { format.is_some() })
                .then_some((name, path))
        };
        paths.filter_map(named).collect()
    }

    async fn open_table(&self, path: PathBuf) -> Result<Table> {
        let files = if path.is_dir() { parts(&path).collect::<Result<_>>()? } else { vec![path.clone()] };
        let stamp = |file: &PathBuf| Ok((file.clone(), Stamp::of(file)?));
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
            Some(Format::Parquet) => {
                catch_unwind(AssertUnwindSafe(open)).unwrap_or_else(|_| Err(Error::file(&path, "the file is corrupt")))
            }
            _ => blocking(&path, open).await,
        };
        self.state().opened.insert(path, (version, table.clone()));
        table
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

/// What is in `folder`, in order, but for hidden files and the lock files of office programs.
fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let visible = |entry: &fs::DirEntry| {
        !entry.file_name().as_encoded_bytes().starts_with(b".")
            && !entry.file_name().as_encoded_bytes().starts_with(b"~$")
    };
    let all = fs::read_dir(folder).and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
    let all = all.map_err(|error| Error::file(folder, error))?;
    Ok(all.into_iter().filter(visible).map(|entry| entry.path()).sorted().collect())
}

/// The Parquet files in `folder` and in its `key=value` folders, however deep.
fn parts(folder: &Path) -> Box<dyn Iterator<Item = Result<PathBuf>>> {
    let is_key = |path: &Path| path.file_name().is_some_and(|name| name.as_encoded_bytes().contains(&b'='));
    let leads_back =
        |link: &Path| link.ancestors().skip(1).any(|above| above.canonicalize().ok() == link.canonicalize().ok());
    let inside = move |path: PathBuf| match path.is_dir() {
        true if path.is_symlink() && leads_back(&path) => Box::new(std::iter::empty()),
        true if is_key(&path) => parts(&path),
        is_folder => {
            Box::new((!is_folder && Format::of(&path) == Some(Format::Parquet)).then_some(Ok(path)).into_iter())
        }
    };
    match entries(folder) {
        Ok(paths) => Box::new(paths.into_iter().flat_map(inside)),
        Err(error) => Box::new(std::iter::once(Err(error))),
    }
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
