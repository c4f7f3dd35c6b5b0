//! Finds the files of one table: a file, the parts in a folder, or those that match a pattern.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use itertools::Itertools;

use super::file::{Format, uncompressed_name};
use super::notes::literal;
use super::pattern::{WILDCARDS, matching_files};
use super::store::{Kind, Stamp, is_absent, is_cycle, is_folder, is_remote, kind, store};
use crate::error::{Error, Result};

/// The files of one table.
pub struct Source {
    /// The file, or the folder that all the files are in.
    pub path: PathBuf,
    pub format: Format,
    /// There is at least one.
    pub files: Vec<PathBuf>,
}

impl Source {
    /// Returns the source for a file or a folder, whose extensions give the format.
    pub fn at(path: &Path) -> Result<Self> {
        let found = kind(path).map_err(|error| Error::file(path, error))?;
        Self::new(path.into(), files_at(path, found, None)?, None)
    }

    /// Checks that `files` can be one table. Without a `format`, their extensions give it, or else the first bytes of
    /// a file that was named on its own or of Parquet parts that have none.
    pub fn new(path: PathBuf, mut files: Vec<PathBuf>, mut format: Option<Format>) -> Result<Self> {
        let Some(first) = files.first().cloned() else { return Err(Error::file(&path, why_no_table(&path))) };
        if format.is_none() && first == path && Format::of(&path).is_none() && why_unsupported(&path).is_none() {
            format = Some(Format::from_contents(&path)?);
        } else if format.is_none() && files.iter().all(|file| file.extension().is_none()) && is_parquet_inside(&first)?
        {
            format = Some(Format::Parquet);
        }
        let format_of = |file: &Path| format.or(Format::of(file)).ok_or_else(|| Error::file(file, why_no_table(file)));
        let format = format_of(&first)?;

        let all: HashSet<_> = files.iter().collect();
        for file in &files {
            if format_of(file)? != format {
                let advice = "choose the parts with a pattern such as '*.csv'";
                return Err(Error::file(file, format!("its format is not that of {}; {advice}", first.display())));
            }
            let plain = uncompressed_name(file);
            if plain != *file && all.contains(&plain) {
                let advice = "remove one, or choose with a pattern";
                return Err(Error::file(file, format!("it may repeat the rows of {}; {advice}", plain.display())));
            }
        }

        // Programs that write in parts leave an empty file for a part with no rows, even if it should be compressed.
        let has_bytes = |file: &PathBuf| !matches!(kind(file), Ok(Kind::File(Stamp { bytes: 0, .. })));
        if format == Format::Csv && files.iter().any(has_bytes) {
            files.retain(has_bytes);
        }
        Ok(Self { path, format, files })
    }
}

/// Returns the file or folder above all that `patterns` name, and the files. A relative path or pattern is looked for
/// in the working directory, and then in the folder `catalog`.
pub fn find_files(
    patterns: &[String],
    format: Option<Format>,
    catalog: Option<&Path>,
) -> Result<(PathBuf, Vec<PathBuf>)> {
    let (mut common, mut files) = (None::<PathBuf>, Vec::new());
    for pattern in patterns {
        let mut bases = std::env::current_dir().into_iter().chain(catalog.map(Path::to_path_buf));
        let Some(found) = bases.find_map(|base| find_in(&base, pattern, format).transpose()) else {
            return Err(Error::file(Path::new(pattern), why_missing(pattern)));
        };
        let (path, more) = found?;
        common = Some(match common {
            Some(common) => common.iter().zip(&path).take_while(|(a, b)| a == b).map(|(a, _)| a).collect(),
            None => path,
        });
        files.extend(more);
    }
    Ok((common.unwrap_or_default(), files.into_iter().unique().collect()))
}

/// Returns the file `path`, or the parts of the folder `path`. `found` says which it is.
///
/// A folder with Parquet parts is those alone, since other programs keep their notes beside them. Files without an
/// extension, as Hive and Trino write them, are the parts of a folder that has no others.
fn files_at(path: &Path, found: Kind, format: Option<Format>) -> Result<Vec<PathBuf>> {
    if found != Kind::Folder {
        return Ok(vec![path.into()]);
    }
    let (mut files, mut others): (Vec<_>, Vec<_>) =
        files_in(path).process_results(|all| all.partition(|file| is_named_as_part(file, format)))?;
    if files.is_empty() {
        others.retain(|file| is_bare_part(file));
        if format.is_some() || others.first().map(|first| is_parquet_inside(first)).transpose()? == Some(true) {
            files = others;
        }
    }
    if let Some(format) = format
        && files.is_empty()
    {
        return Err(Error::file(path, format!("the folder has no {} files", format.name())));
    }
    let is_parquet = |file: &PathBuf| Format::of(file) == Some(Format::Parquet);
    if files.iter().any(is_parquet) {
        files.retain(is_parquet);
    }
    Ok(files)
}

/// Whether the extension of `file` names `format`. Without one it may name any but a workbook's, since workbooks often lie
/// beside the files that were saved from them.
pub fn is_named_as_part(file: &Path, format: Option<Format>) -> bool {
    Format::of(file).is_some_and(|own| format.map_or(own != Format::Workbook, |format| own == format))
}

/// Whether `file` has bytes but no extension, and is not a marker.
pub fn is_bare_part(file: &Path) -> bool {
    file.extension().is_none()
        && !is_marker(file)
        && kind(file).map_or(is_remote(file), |found| matches!(found, Kind::File(Stamp { bytes: 1.., .. })))
}

pub fn is_parquet_inside(file: &Path) -> Result<bool> {
    Ok(Format::from_contents(file)? == Format::Parquet)
}

/// A marker is a file such as `_SUCCESS`, which says that a folder is complete.
fn is_marker(file: &Path) -> bool {
    name_starts_with(file, "_") && file.extension().is_none()
}

/// Like [`find_files`], for one pattern in the folder `base`. Returns `None` if it names nothing there.
fn find_in(base: &Path, pattern: &str, format: Option<Format>) -> Result<Option<(PathBuf, Vec<PathBuf>)>> {
    let base = if is_remote(pattern.as_ref()) { Path::new("") } else { base };
    let path = base.join(pattern);
    match kind(&path) {
        Ok(found) if !pattern.is_empty() => return Ok(Some((path.clone(), files_at(&path, found, format)?))),
        Err(error) if is_remote(&path) && !is_absent(&error) => return Err(Error::file(&path, error)),
        _ if !pattern.contains(WILDCARDS) => return Ok(None),
        _ => {}
    }

    let mut files = matching_files(base, pattern)?;
    files.retain(|file| !name_starts_with(file, "~$") && !is_marker(file));
    if files.is_empty() {
        return Ok(None);
    }

    // Links can lead to one file by many paths, of which the shortest is kept.
    let files = files.into_iter().sorted_by_key(|file| file.iter().count());
    let files = files.unique_by(|file| file.canonicalize().unwrap_or_else(|_| file.clone())).sorted().collect_vec();
    let fixed = Path::new(pattern).iter().take_while(|part| !part.to_string_lossy().contains(WILDCARDS));
    Ok(Some((base.join(fixed.collect::<PathBuf>()).components().collect(), files)))
}

fn why_missing(pattern: &str) -> &'static str {
    match pattern {
        _ if pattern.contains("://") && !is_remote(pattern.as_ref()) => "only local files and s3:// can be read",
        _ if pattern.contains(WILDCARDS) => "no file matches this pattern",
        _ if is_remote(pattern.as_ref()) => "there is no such object or prefix",
        _ => "there is no such file",
    }
}

/// Says why a file or folder is not a table, and what would make it one.
pub fn why_no_table(path: &Path) -> String {
    if is_folder(path) {
        let pattern = literal(&path.join("**").join("*.csv"));
        return format!(
            "the folder has no CSV, JSON, Parquet or Arrow files; for others or deeper ones, use a pattern such as {pattern}"
        );
    }
    why_unsupported(path).map(String::from).unwrap_or_else(|| {
        let advice = format!("use read_csv({}), read_json, read_parquet or read_xlsx", literal(path));
        format!("its extension names no format that can be read. If it has one of those formats, {advice}")
    })
}

/// If the extension of `path` names a format that cannot be read, says what to do about it.
fn why_unsupported(path: &Path) -> Option<&'static str> {
    let inner = uncompressed_name(path);
    Some(match inner.extension()?.to_string_lossy().to_lowercase().as_str() {
        _ if Format::of(&inner).is_some() => "only CSV and JSON are read compressed; unpack it",
        "numbers" => "a workbook of this kind cannot be read; export it as Excel or CSV",
        "zip" | "tar" | "tgz" | "7z" | "rar" | "lz4" | "br" => "an archive of this kind cannot be read; unpack it",
        "db" | "sqlite" | "sqlite3" | "duckdb" | "avro" | "orc" | "xml" | "html" | "arff" | "pdf" => {
            "this format cannot be read; export the table as CSV or Parquet"
        }
        _ => return None,
    })
}

fn name_starts_with(path: &Path, start: &str) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(start.as_bytes()))
}

/// Returns what is in `folder`, in order, without hidden files and the lock files of office programs.
pub fn visible_paths(folder: &Path) -> std::io::Result<Vec<PathBuf>> {
    let mut paths = store(folder)?.list(folder)?;
    paths.retain(|path| !name_starts_with(path, ".") && !name_starts_with(path, "~$"));
    paths.sort();
    Ok(paths)
}

/// Returns the files in `folder` and in its `key=value` folders, however deep. A folder is listed when it is reached.
pub fn files_in(folder: &Path) -> Box<dyn Iterator<Item = Result<PathBuf>>> {
    let failed = |path: &Path, error| Box::new(std::iter::once(Err(Error::file(path, error))));
    let is_key = |path: &Path| path.file_name().is_some_and(|name| name.as_encoded_bytes().contains(&b'='));
    let (parent, mut key_folders) = (folder.to_path_buf(), 0);
    let files_under = move |path: PathBuf| match kind(&path) {
        Ok(Kind::Folder) if is_key(&path) && !is_cycle(&path) => {
            // A caller that has not found enough in the first of these folders will go through them all.
            key_folders += 1;
            let listed =
                if key_folders == 2 { store(&parent).and_then(|store| store.list_ahead(&parent)) } else { Ok(()) };
            listed.map_or_else(|error| failed(&parent, error) as _, |()| files_in(&path))
        }
        Ok(Kind::Folder) => Box::new(std::iter::empty()),
        Err(error) if is_remote(&path) => failed(&path, error),
        _ => Box::new(std::iter::once(Ok(path))),
    };
    match visible_paths(folder) {
        Ok(paths) => Box::new(paths.into_iter().flat_map(files_under)),
        Err(error) => failed(folder, error),
    }
}
