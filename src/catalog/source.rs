//! Finds the files of one table: a file, the parts in a folder, or those that match a pattern.

use std::collections::HashSet;
use std::io::ErrorKind::NotFound;
use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};
use itertools::Itertools;

use super::file::{Format, uncompressed_name};
use super::notes::literal;
use super::store::{Kind, Stamp, is_folder, is_remote, kind, store};
use crate::error::{Error, Result};

const WILDCARDS: [char; 3] = ['*', '?', '['];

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
        Self::new(path.into(), files_at(path, None)?, None)
    }

    /// Checks that `files` can be one table. Without a `format`, their extensions give it, or else the first bytes of
    /// a file that was named on its own.
    pub fn new(path: PathBuf, mut files: Vec<PathBuf>, mut format: Option<Format>) -> Result<Self> {
        let Some(first) = files.first().cloned() else { return Err(Error::file(&path, why_no_table(&path))) };
        if format.is_none() && first == path && Format::of(&path).is_none() && why_unsupported(&path).is_none() {
            format = Some(Format::from_contents(&path)?);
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

/// Returns the file `path`, or the parts of the folder `path`. A folder with Parquet parts is those alone, since other
/// programs keep their notes beside them.
fn files_at(path: &Path, format: Option<Format>) -> Result<Vec<PathBuf>> {
    if !is_folder(path) {
        return Ok(vec![path.into()]);
    }
    let mut files: Vec<_> = parts(path, format).try_collect()?;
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

/// Like [`find_files`], for one pattern in the folder `base`. Returns `None` if it names nothing there.
fn find_in(base: &Path, pattern: &str, format: Option<Format>) -> Result<Option<(PathBuf, Vec<PathBuf>)>> {
    let path = if is_remote(pattern.as_ref()) { pattern.into() } else { base.join(pattern) };
    match kind(&path) {
        Ok(_) if !pattern.is_empty() => return Ok(Some((path.clone(), files_at(&path, format)?))),
        Err(error) if is_remote(&path) && error.kind() != NotFound => return Err(Error::file(&path, error)),
        _ if is_remote(&path) || !pattern.contains(WILDCARDS) => return Ok(None),
        _ => {}
    }

    let full_pattern = Path::new(&Pattern::escape(&base.to_string_lossy())).join(pattern);
    let options = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };
    let matches = glob::glob_with(&full_pattern.to_string_lossy(), options)
        .map_err(|error| Error::file(Path::new(pattern), format!("it is not a file, nor a pattern: {}", error.msg)))?;
    let mut files: Vec<_> = matches.try_collect().map_err(|error| Error::file(error.path(), error.error()))?;
    // A marker is a file such as `_SUCCESS`, which says that a folder is complete.
    let is_marker = |file: &Path| name_starts_with(file, "_") && file.extension().is_none();
    files.retain(|file| !file.is_dir() && !name_starts_with(file, "~$") && !is_marker(file));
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
        _ if is_remote(pattern.as_ref()) => "there is no such object or prefix, and patterns are not matched on S3",
        _ if pattern.contains("://") => "only local files and s3:// can be read",
        _ if pattern.contains(WILDCARDS) => "no file matches this pattern",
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
pub fn visible_paths(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = store(folder).and_then(|store| store.list(folder)).map_err(|error| Error::file(folder, error))?;
    paths.retain(|path| !name_starts_with(path, ".") && !name_starts_with(path, "~$"));
    paths.sort();
    Ok(paths)
}

/// Returns the files of `format` in `folder` and in its `key=value` folders, however deep. Without a format, it returns
/// those of any format but workbooks, which often lie beside the files that were saved from them.
pub fn parts(folder: &Path, format: Option<Format>) -> Box<dyn Iterator<Item = Result<PathBuf>>> {
    let is_part = move |own: Format| format.map_or(own != Format::Workbook, |format| own == format);
    let is_key = |path: &Path| path.file_name().is_some_and(|name| name.as_encoded_bytes().contains(&b'='));
    let is_cycle = |link: &Path| {
        link.is_symlink() && link.ancestors().skip(1).any(|above| above.canonicalize().ok() == link.canonicalize().ok())
    };
    let parts_at = move |path: PathBuf| match kind(&path) {
        Ok(Kind::Folder) if is_key(&path) && !is_cycle(&path) => parts(&path, format),
        Ok(Kind::Folder) => Box::new(std::iter::empty()),
        Err(error) if is_remote(&path) => Box::new(std::iter::once(Err(Error::file(&path, error)))),
        _ if Format::of(&path).is_some_and(is_part) => Box::new(std::iter::once(Ok(path))),
        _ => Box::new(std::iter::empty()),
    };
    match visible_paths(folder) {
        Ok(paths) => Box::new(paths.into_iter().flat_map(parts_at)),
        Err(error) => Box::new(std::iter::once(Err(error))),
    }
}
