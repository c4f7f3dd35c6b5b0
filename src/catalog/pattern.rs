//! Matches a path with wildcards, in the same way in every store.

use std::io;
use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};
use itertools::Itertools;

use super::store::{Kind, is_absent, is_cycle, is_remote, kind, store};
use crate::error::{Error, Result};

pub const WILDCARDS: [char; 3] = ['*', '?', '['];
/// Where a pattern enters more folders of one parent than this, they are listed together.
const MAX_SINGLE_LISTINGS: usize = 4;

/// What one name of a pattern matches.
enum Step {
    Name(PathBuf),
    Wildcard(Pattern),
    /// `**` stands for any number of folders, which may be none.
    Folders,
}

/// Returns the paths under `base` that match `pattern` and are not folders. A wildcard matches no leading dot.
pub fn matching_files(base: &Path, pattern: &str) -> Result<Vec<PathBuf>> {
    let step = |name: &std::ffi::OsStr| match &*name.to_string_lossy() {
        "**" => Ok(Step::Folders),
        text if text.contains(WILDCARDS) => Pattern::new(text).map(Step::Wildcard),
        _ => Ok(Step::Name(name.into())),
    };
    let steps: Vec<_> =
        Path::new(pattern).iter().map(step).try_collect().map_err(|error| {
            Error::file(Path::new(pattern), format!("it is not a file, nor a pattern: {}", error.msg))
        })?;
    let mut files = Vec::new();
    walk(base, &steps, &mut files)?;
    Ok(files)
}

/// Adds to `files` those that `steps` lead to from `path`.
fn walk(path: &Path, steps: &[Step], files: &mut Vec<PathBuf>) -> Result<()> {
    let failed = |error| Error::file(path, error);
    let (pattern, rest) = match steps {
        [] => {
            match kind(path) {
                Ok(Kind::Folder) => {}
                // A link that leads nowhere is kept, so that it is reported.
                Err(error) if is_absent(&error) && !path.is_symlink() => {}
                Err(error) if is_remote(path) => return Err(failed(error)),
                _ => files.push(path.into()),
            }
            return Ok(());
        }
        [Step::Name(name), rest @ ..] => return walk(&path.join(name), rest, files),
        [Step::Wildcard(pattern), rest @ ..] => (Some(pattern), rest),
        [Step::Folders, ..] => (None, steps),
    };

    let store = store(path).map_err(failed)?;
    let listed = if pattern.is_none() { store.list_ahead(path) } else { Ok(()) }.and_then(|()| store.list(path));
    let mut entries = match listed {
        Err(error) if is_absent(&error) => return Ok(()),
        listed => listed.map_err(failed)?,
    };
    let options = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };
    entries.retain(|entry| {
        let name = entry.file_name().unwrap_or_default().to_string_lossy();
        pattern.map_or(!name.starts_with('.') && !is_cycle(entry), |pattern| pattern.matches_with(&name, options))
    });
    if !rest.is_empty() {
        entries = folders_among(entries).map_err(failed)?;
        if entries.len() > MAX_SINGLE_LISTINGS {
            store.list_ahead(path).map_err(failed)?;
        }
    }
    if pattern.is_none() {
        walk(path, &steps[1..], files)?;
    }
    entries.iter().try_for_each(|entry| walk(entry, rest, files))
}

fn folders_among(entries: Vec<PathBuf>) -> io::Result<Vec<PathBuf>> {
    let folder = |entry: PathBuf| match kind(&entry) {
        Ok(Kind::Folder) => Some(Ok(entry)),
        Err(error) if is_remote(&entry) && !is_absent(&error) => Some(Err(error)),
        _ => None,
    };
    entries.into_iter().filter_map(folder).collect()
}
