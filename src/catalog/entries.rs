//! Decides which files and sub-folders of a catalog's folder are tables.

use std::path::{Path, PathBuf};

use itertools::Itertools;

use super::compression::Compression;
use super::file::{Format, table_name};
use super::notes::literal;
use super::source::{parts, visible_paths, why_no_table};
use super::store::{is_file, is_folder};
use crate::error::Error;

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
    fn of(path: &Path) -> Option<Self> {
        if is_folder(path) {
            let mut parts = parts(path, None).flatten().peekable();
            parts.peek()?;
            let has_parquet = parts.any(|part| Format::of(&part) == Some(Format::Parquet));
            return Some(if has_parquet { Self::Table } else { Self::OtherParts });
        }
        Some(match Format::of(path)? {
            Format::Workbook => Self::Workbook,
            _ if Compression::of(path).is_some() => Self::Compressed,
            _ => Self::Table,
        })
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
    /// `root` is a folder, or the one file of a catalog.
    pub fn of(root: Option<&Path>) -> Self {
        Self(match root {
            Some(root) if is_file(root) => vec![root.into()],
            Some(root) => visible_paths(root).unwrap_or_default(),
            None => Vec::new(),
        })
    }

    /// Returns the entries that are tables: all of them, or those called `name`. `names_in_memory` gives the names of
    /// the tables that SQL has made, which have the first rank.
    pub fn tables(self, name: Option<&str>, names_in_memory: impl FnOnce() -> Vec<String>) -> Vec<Entry> {
        let folded = name.map(str::to_lowercase);
        let entry = |path: PathBuf| {
            let name = table_name(&path)?;
            if folded.as_ref().is_some_and(|folded| name.to_lowercase() != *folded) {
                return None;
            }
            Some(Entry { name, rank: Rank::of(&path)?, path })
        };
        let mut entries = self.0.into_iter().filter_map(entry).collect_vec();

        if entries.iter().any(|entry| entry.rank != Rank::Table) {
            let in_memory = names_in_memory().into_iter().map(|name| (name.to_lowercase(), Rank::Table));
            let ranks = entries.iter().map(|entry| (entry.name.to_lowercase(), entry.rank)).chain(in_memory);
            let first_ranks = ranks.into_grouping_map().min();
            entries.retain(|entry| entry.rank == first_ranks[&entry.name.to_lowercase()]);
        }
        entries.retain(|entry| name.is_none_or(|name| entry.name == name));
        entries
    }

    /// Whether some entry of any rank would be the table `name`.
    pub fn has_candidate(&self, name: &str) -> bool {
        self.0.iter().any(|path| table_name(path).as_deref() == Some(name) && Rank::of(path).is_some())
    }

    /// If there is a file or folder that the user may mean by the missing table `name`, says why it is not that table.
    pub fn why_missing(&self, name: &str) -> Option<Error> {
        let name = name.to_lowercase();
        self.0.iter().find_map(|path| {
            let file_name = path.file_name()?.to_string_lossy().to_lowercase();
            let cause = match Rank::of(path) {
                Some(_) if file_name == name && !is_folder(path) => {
                    format!("this file is the table {}, or in single quotes {}", table_name(path)?, literal(path))
                }
                None if file_name == name || file_name.starts_with(&format!("{name}.")) => why_no_table(path),
                _ => return None,
            };
            Some(Error::file(path, cause))
        })
    }
}
