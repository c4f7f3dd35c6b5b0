//! COPY … TO, which writes beside its target and moves the result into place only when it is whole.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use datafusion::common::Result;
use datafusion::logical_expr::dml::CopyTo;
use datafusion::sql::parser::CopyToStatement;
use sqlparser::ast::Value;
use tempfile::TempDir;

use crate::catalog::{Format, file_url};
use crate::error::Error;

/// Lets COPY write every extension that a catalog reads.
pub fn choose_format(statement: &mut CopyToStatement) {
    let Some(format) = Format::of(Path::new(&statement.target)).filter(|_| statement.stored_as.is_none()) else {
        return;
    };
    let name = match format {
        Format::Csv { delimiter } => {
            if !statement.options.iter().any(|(key, _)| key.ends_with("delimiter")) {
                statement
                    .options
                    .push(("format.delimiter".into(), Value::SingleQuotedString(char::from(delimiter).into())));
            }
            "csv"
        }
        Format::Parquet => "parquet",
        Format::JsonLines => "json",
        Format::Arrow => "arrow",
    };
    statement.stored_as = Some(name.into());
}

/// A hidden folder with the unfinished output. Dropping it leaves the target as it was.
pub struct Staged {
    _folder: TempDir,
    draft: PathBuf,
    target: PathBuf,
}

impl Staged {
    /// Points `statement` at a draft, unless its target is a URL or a device.
    pub fn redirect(statement: &mut CopyTo) -> Result<Option<Self>> {
        let given = match url::Url::parse(&statement.output_url) {
            Ok(url)
                if url.scheme() == "file"
                    && let Ok(path) = url.to_file_path() =>
            {
                path
            }
            Ok(_) if statement.output_url.contains("://") => return Ok(None),
            _ => PathBuf::from(&statement.output_url),
        };
        let failed = |error: io::Error| Error::file(&given, error);
        let target = fs::canonicalize(&given).or_else(|_| std::path::absolute(&given)).map_err(failed)?;
        if target.exists() && !target.is_file() && !target.is_dir() {
            return Err(Error::file(&given, "COPY writes only to files and folders").into());
        }
        if fs::metadata(&target).is_ok_and(|existing| existing.permissions().readonly()) {
            return Err(Error::file(&given, "it is read-only").into());
        }
        let parent = target.parent().unwrap_or(&target);
        fs::create_dir_all(parent).map_err(failed)?;
        let folder = tempfile::Builder::new().prefix(".nonesuch-").tempdir_in(parent).map_err(failed)?;
        let is_folder = statement.output_url.ends_with('/') || target.is_dir() || !statement.partition_by.is_empty();
        let draft = folder.path().join("draft");
        statement.output_url = file_url(&draft, is_folder)?.into();
        statement.options.insert("single_file_output".into(), (!is_folder).to_string());
        Ok(Some(Self { _folder: folder, draft, target }))
    }

    pub fn commit(self) -> Result<()> {
        Ok(move_into_place(&self.draft, &self.target).map_err(|error| Error::file(&self.target, error))?)
    }
}

/// A file replaces the target; a folder's files are added to it.
fn move_into_place(draft: &Path, target: &Path) -> io::Result<()> {
    if draft.is_file() {
        fs::File::open(draft)?.sync_all()?;
        if let Ok(existing) = fs::metadata(target) {
            fs::set_permissions(draft, existing.permissions())?;
        }
        return fs::rename(draft, target);
    }
    fs::create_dir_all(target)?;
    if !draft.exists() {
        return Ok(());
    }
    fs::read_dir(draft)?
        .try_for_each(|entry| entry.and_then(|entry| move_into_place(&entry.path(), &target.join(entry.file_name()))))
}
