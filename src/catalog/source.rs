//! Finds the files of one table: a file, the parts in a folder, or those that match a pattern.

use std::collections::HashSet;
use std::io::ErrorKind::NotFound;
use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};
use itertools::Itertools;

use super::compression::Compression;
use super::file::{Format, unpacked_name};
use super::notes::literal;
use super::store::{Kind, Stamp, is_folder, is_remote, kind, store};
use crate::error::{Error, Result};

const WILDCARDS: [char; 3] = ['*', '?', '['];

pub struct Source {
    /// The file, or the folder that all the parts are in.
    pub path: PathBuf,
    pub format: Format,
    /// At least one.
    pub files: Vec<PathBuf>,
}

impl Source {
    /// A file or a folder. Without a `format`, the extensions give it.
    pub fn at(path: &Path, format: Option<Format>) -> Result<Self> {
        Self::new(path.into(), files_at(path, format)?, format)
    }

    /// Paths or patterns. A relative one is looked for in the working directory, and then in `catalog`.
    pub fn matching(patterns: &[String], format: Option<Format>, catalog: Option<&Path>) -> Result<Self> {
        let (mut common, mut files) = (None::<PathBuf>, Vec::new());
        for pattern in patterns {
            let places = std::env::current_dir().into_iter().chain(catalog.map(Path::to_path_buf));
            let found = places.map(|place| find(&place, pattern, format)).find_map(Result::transpose);
            let (path, more) = found.unwrap_or_else(|| Err(Error::file(Path::new(pattern), why_missing(pattern))))?;
            let shared =
                |common: PathBuf| common.iter().zip(&path).take_while(|(a, b)| a == b).map(|(a, _)| a).collect();
            common = Some(common.map_or_else(|| path.clone(), shared));
            files.extend(more);
        }
        Self::new(common.unwrap_or_default(), files.into_iter().unique().collect(), format)
    }

    fn new(path: PathBuf, mut files: Vec<PathBuf>, format: Option<Format>) -> Result<Self> {
        let Some(first) = files.first().cloned() else { return Err(Error::file(&path, why_no_table(&path))) };
        let format_of = |file: &Path| format.or(Format::of(file)).ok_or_else(|| Error::file(file, why_no_table(file)));
        let format = format_of(&first)?;
        let all: HashSet<_> = files.iter().collect();
        for file in &files {
            let twin = Compression::of(file).map(|_| unpacked_name(file)).filter(|twin| all.contains(twin));
            let cause = match twin {
                _ if matches!(kind(file), Ok(Kind::Other)) => {
                    "it is a pipe or a device; save its contents as a file".into()
                }
                _ if format_of(file)? != format => {
                    format!(
                        "its format is not that of {}; choose the parts with a pattern such as '*.csv'",
                        first.display()
                    )
                }
                Some(twin) => {
                    format!("it may repeat the rows of {}; remove one, or choose with a pattern", twin.display())
                }
                None => continue,
            };
            return Err(Error::file(file, cause));
        }
        // Programs that write in parts leave an empty file for a part with no rows.
        let has_bytes = |file: &PathBuf| !matches!(kind(file), Ok(Kind::File(Stamp { bytes: 0, .. })));
        if format == Format::Csv && files.iter().any(has_bytes) {
            files.retain(has_bytes);
        }
        Ok(Self { path, format, files })
    }
}

/// A folder with Parquet parts is those alone, since other programs keep their notes beside them.
fn files_at(path: &Path, format: Option<Format>) -> Result<Vec<PathBuf>> {
    if !is_folder(path) {
        return Ok(vec![path.into()]);
    }
    let mut files: Vec<_> = parts(path).try_collect()?;
    let has_parquet = files.iter().any(|file| Format::of(file) == Some(Format::Parquet));
    if let Some(wanted) = format.or(has_parquet.then_some(Format::Parquet)) {
        files.retain(|file| Format::of(file) == Some(wanted));
        if files.is_empty() {
            return Err(Error::file(path, format!("the folder has no {} files", wanted.name())));
        }
    }
    Ok(files)
}

/// What `pattern` names in `place`, if anything, and the folder or file above it all.
fn find(place: &Path, pattern: &str, format: Option<Format>) -> Result<Option<(PathBuf, Vec<PathBuf>)>> {
    let path = if is_remote(pattern.as_ref()) { pattern.into() } else { place.join(pattern) };
    match kind(&path) {
        Ok(_) if !pattern.is_empty() => return Ok(Some((path.clone(), files_at(&path, format)?))),
        Err(error) if is_remote(&path) && error.kind() != NotFound => return Err(Error::file(&path, error)),
        _ if is_remote(&path) => return Ok(None),
        _ => {}
    }
    if !pattern.contains(WILDCARDS) {
        return Ok(None);
    }
    let whole = Path::new(&Pattern::escape(&place.to_string_lossy())).join(pattern);
    let options = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };
    let matches = glob::glob_with(&whole.to_string_lossy(), options)
        .map_err(|error| Error::file(Path::new(pattern), format!("it is not a file, nor a pattern: {}", error.msg)))?;
    let mut files: Vec<_> = matches.try_collect().map_err(|error| Error::file(error.path(), error.error()))?;
    // Such as the `_SUCCESS` that marks a folder as complete.
    let is_marker = |file: &Path| name_starts_with(file, "_") && file.extension().is_none();
    files.retain(|file| !file.is_dir() && !name_starts_with(file, "~$") && !is_marker(file));
    // Links can lead to one file by many paths.
    let files = files.into_iter().sorted_by_key(|file| file.iter().count());
    let files = files.unique_by(|file| file.canonicalize().unwrap_or_else(|_| file.clone())).sorted().collect_vec();
    let fixed = Path::new(pattern).iter().take_while(|part| !part.to_string_lossy().contains(WILDCARDS));
    Ok((!files.is_empty()).then(|| (place.join(fixed.collect::<PathBuf>()).components().collect(), files)))
}

fn why_missing(pattern: &str) -> &'static str {
    match pattern {
        _ if is_remote(pattern.as_ref()) => "there is no such object or prefix, and patterns are not matched on S3",
        _ if pattern.contains("://") => "only local files and s3:// can be read",
        _ if pattern.contains(WILDCARDS) => "no file matches this pattern",
        _ => "there is no such file",
    }
}

/// Why a file or folder is not a table, and what would make it one.
pub fn why_no_table(path: &Path) -> String {
    if is_folder(path) {
        let pattern = literal(&path.join("**").join("*.csv"));
        return format!(
            "the folder has no CSV, JSON, Parquet or Arrow files; for deeper ones, use a pattern such as {pattern}"
        );
    }
    let inner = unpacked_name(path);
    match inner.extension().unwrap_or_default().to_string_lossy().to_lowercase().as_str() {
        _ if Format::of(&inner).is_some() => "only CSV and JSON are read compressed; unpack it".into(),
        "xlsx" | "xlsm" | "xlsb" | "xls" | "ods" | "numbers" => {
            "a workbook cannot be read; save the sheet as CSV".into()
        }
        "zip" | "tar" | "tgz" | "7z" | "rar" | "lz4" | "br" => {
            "an archive of this kind cannot be read; unpack it".into()
        }
        "db" | "sqlite" | "sqlite3" | "duckdb" | "avro" | "orc" | "xml" => {
            "this format cannot be read; export the table as CSV or Parquet".into()
        }
        _ => format!(
            "its extension names no format that can be read. If it is CSV, JSON or Parquet, use read_csv({}), read_json or read_parquet",
            literal(path)
        ),
    }
}

fn name_starts_with(path: &Path, start: &str) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(start.as_bytes()))
}

/// What is in `folder`, in order, but for hidden files and the lock files of office programs.
pub fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let all =
        store(folder).and_then(|store| store.list(folder)).map_err(|error| Error::file(folder, error))?.into_iter();
    Ok(all.filter(|path| !name_starts_with(path, ".") && !name_starts_with(path, "~$")).sorted().collect())
}

/// The files of a known format in `folder` and in its `key=value` folders, however deep.
pub fn parts(folder: &Path) -> Box<dyn Iterator<Item = Result<PathBuf>>> {
    let is_key = |path: &Path| path.file_name().is_some_and(|name| name.as_encoded_bytes().contains(&b'='));
    let leads_back =
        |link: &Path| link.ancestors().skip(1).any(|above| above.canonicalize().ok() == link.canonicalize().ok());
    let inside = move |path: PathBuf| match kind(&path) {
        Ok(Kind::Folder) if path.is_symlink() && leads_back(&path) => Box::new(std::iter::empty()),
        Ok(Kind::Folder) if is_key(&path) => parts(&path),
        Ok(Kind::Folder) => Box::new(std::iter::empty()),
        Err(error) if is_remote(&path) => Box::new(std::iter::once(Err(Error::file(&path, error)))),
        _ => Box::new(Format::of(&path).map(|_| Ok(path)).into_iter()),
    };
    match entries(folder) {
        Ok(paths) => Box::new(paths.into_iter().flat_map(inside)),
        Err(error) => Box::new(std::iter::once(Err(error))),
    }
}
