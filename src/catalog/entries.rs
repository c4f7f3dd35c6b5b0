//! Decides which files and sub-folders of a catalog's folder are tables.

use std::path::{Path, PathBuf};

use itertools::Itertools;

use super::compression::Compression;
use super::file::{Format, table_name};
use super::notes::literal;
use super::source::{files_in, is_bare_part, is_named_as_part, is_parquet_inside, visible_paths, why_no_table};
use super::store::{Kind, is_absent, is_folder, is_remote, kind};
use crate::error::{Error, Result};

/// Of the entries that would give one name, in any letter case, only those of the first rank are tables.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// A plain file, or a folder of Parquet parts. Only these keep CREATE from taking their name.
    Table,
    /// A compressed file is often the download from which a plain file was unpacked.
    Compressed,
    /// A folder of other files is often a folder of exports that was never meant as a table.
    OtherParts,
    /// A workbook is often the source from which a CSV file was saved.
    Workbook,
}

impl Rank {
    /// Returns `None` if `path` cannot be a table.
    fn of(path: &Path) -> Result<Option<Self>> {
        match kind(path) {
            Ok(Kind::Folder) => return Self::of_folder(path),
            Err(error) if is_remote(path) => return Err(Error::file(path, error)),
            _ => {}
        }
        Ok(Format::of(path).map(|format| match format {
            Format::Workbook => Self::Workbook,
            _ if Compression::of(path).is_some() => Self::Compressed,
            _ => Self::Table,
        }))
    }

    fn of_folder(folder: &Path) -> Result<Option<Self>> {
        let (mut has_parts, mut first_bare) = (false, None);
        for file in files_in(folder) {
            let file = file?;
            if Format::of(&file) == Some(Format::Parquet) {
                return Ok(Some(Self::Table));
            }
            has_parts |= is_named_as_part(&file, None);
            if first_bare.is_none() && is_bare_part(&file) {
                first_bare = Some(file);
            }
        }
        let is_table = has_parts || first_bare.map_or(Ok(false), |file| is_parquet_inside(&file))?;
        Ok(is_table.then_some(Self::OtherParts))
    }
}

/// A file or sub-folder that is a table.
pub struct Entry {
    pub name: String,
    pub path: PathBuf,
    pub rank: Rank,
}

/// The contents of a catalog's folder at one moment.
pub struct Listing(Vec<PathBuf>);

impl Listing {
    pub fn of_files(files: Vec<PathBuf>) -> Self {
        Self(files)
    }

    /// A folder that has been removed has no tables.
    pub fn of_folder(folder: &Path) -> Result<Self> {
        match visible_paths(folder) {
            Err(error) if is_absent(&error) => Ok(Self(Vec::new())),
            listed => listed.map(Self).map_err(|error| Error::file(folder, error)),
        }
    }

    /// Returns the entries that are tables: all of them, or those whose names in lower case are among `folded`.
    /// `names_in_memory` gives the names of the tables that SQL has made, which have the first rank.
    ///
    /// A folder that cannot be listed is an error, since it may hide another entry of its name. Only where all tables are
    /// asked for, a local one such as `lost+found` is left out.
    pub fn tables(
        self,
        folded: Option<&[String]>,
        names_in_memory: impl FnOnce() -> Vec<String>,
    ) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        for path in self.0 {
            let is_wanted = |name: &String| folded.is_none_or(|folded| folded.contains(&name.to_lowercase()));
            let Some(name) = table_name(&path).filter(is_wanted) else { continue };
            match Rank::of(&path) {
                Err(_) if folded.is_none() && !is_remote(&path) => {}
                rank => entries.extend(rank?.map(|rank| Entry { name, path, rank })),
            }
        }

        if entries.iter().any(|entry| entry.rank != Rank::Table) {
            let in_memory = names_in_memory().into_iter().map(|name| (name.to_lowercase(), Rank::Table));
            let ranks = entries.iter().map(|entry| (entry.name.to_lowercase(), entry.rank)).chain(in_memory);
            let first_ranks = ranks.into_grouping_map().min();
            entries.retain(|entry| entry.rank == first_ranks[&entry.name.to_lowercase()]);
        }
        Ok(entries)
    }

    /// Whether some entry of any rank would be the table `name`.
    pub fn has_candidate(&self, name: &str) -> bool {
        self.0.iter().any(|path| table_name(path).as_deref() == Some(name) && !matches!(Rank::of(path), Ok(None)))
    }

    /// If there is a file or folder that the user may mean by the missing table `name`, says why it is not that table.
    pub fn why_missing(&self, name: &str) -> Option<Error> {
        let name = name.to_lowercase();
        self.0.iter().find_map(|path| {
            let file_name = path.file_name()?.to_string_lossy().to_lowercase();
            if file_name != name && !file_name.starts_with(&format!("{name}.")) {
                return None;
            }
            let cause = match Rank::of(path) {
                Ok(Some(_)) if file_name == name && !is_folder(path) => {
                    format!("this file is the table {}, or in single quotes {}", table_name(path)?, literal(path))
                }
                Ok(Some(_)) => return None,
                Ok(None) => why_no_table(path),
                Err(error) => return Some(error),
            };
            Some(Error::file(path, cause))
        })
    }
}
