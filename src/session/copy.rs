//! COPY … TO, which writes a draft beside its target and moves it into place only when it is whole.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::logical_expr::dml::CopyTo;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, cast, lit, when};
use datafusion::sql::parser::CopyToStatement;
use datafusion_common::config::ConfigOptions;
use datafusion_common::{Result, ScalarValue, plan_err};
use sqlparser::ast::Value;
use tempfile::TempDir;

use crate::catalog::{Compression, Format, NULL_KEY, Store, file_url, is_folder, is_remote, store, usual_delimiter};
use crate::error::Error;

/// DataFusion writes a NULL partition key as 0 or ''. So in a draft each key `k` is written as two nested folders,
/// `nonesuch-null-k=false/nonesuch-value-k=7`, which become the one folder `k=7` when the draft is moved into place.
const NULL_MARK: &str = "nonesuch-null-";
const VALUE_MARK: &str = "nonesuch-value-";
const KEEP_KEYS: &str = "execution.keep_partition_by_columns";

/// Takes the format, delimiter and compression from the target's extensions, where the statement does not give them. So
/// COPY can write `.tsv` and `.csv.gz`, as a catalog reads them.
pub fn choose_format(statement: &mut CopyToStatement) {
    let target = Path::new(&statement.target);
    let mut defaults = Vec::new();
    if statement.stored_as.is_none()
        && let Some(format) = Format::of(target)
    {
        statement.stored_as = Some(format.name().to_lowercase());
        if format == Format::Csv {
            defaults.push(("delimiter", char::from(usual_delimiter(target)).to_string()));
        }
    }
    if let Some(compression) = Compression::of(target)
        && let Some(format) = &statement.stored_as
        && ["csv", "json"].contains(&format.to_lowercase().as_str())
    {
        defaults.push(("compression", compression.name().into()));
    }

    for (option, value) in defaults {
        if !statement.options.iter().any(|(key, _)| key.ends_with(option)) {
            statement.options.push((format!("format.{option}"), Value::SingleQuotedString(value)));
        }
    }
}

/// A hidden folder with the unfinished output. Dropping it leaves the target as it was.
pub struct Staged {
    folder: TempDir,
    draft: PathBuf,
    target: PathBuf,
}

impl Staged {
    /// Points `statement` at a draft, unless its target is another store's URL.
    pub fn redirect(statement: &mut CopyTo, options: &ConfigOptions) -> Result<Option<Self>> {
        let given = match url::Url::parse(&statement.output_url) {
            Ok(url)
                if url.scheme() == "file"
                    && let Ok(path) = url.to_file_path() =>
            {
                path
            }
            Ok(url) if url.scheme() != "s3" && statement.output_url.contains("://") => return Ok(None),
            _ => PathBuf::from(&statement.output_url),
        };

        let (folder, target) = Self::make_draft_folder(&given).map_err(|error| Error::file(&given, error))?;
        let is_folder = statement.output_url.ends_with('/') || is_folder(&target) || !statement.partition_by.is_empty();
        let draft = folder.path().join("draft");
        statement.output_url = file_url(&draft, is_folder)?.into();
        statement.options.insert("single_file_output".into(), (!is_folder).to_string());
        if !statement.partition_by.is_empty() {
            mark_null_keys(statement, options)?;
        }
        Ok(Some(Self { folder, draft, target }))
    }

    /// Makes a hidden folder for the draft. Also returns the target `given` as an absolute path.
    fn make_draft_folder(given: &Path) -> io::Result<(TempDir, PathBuf)> {
        let mut folder = tempfile::Builder::new();
        folder.prefix(".nonesuch-");
        if is_remote(given) {
            return store(given).and_then(|_| Ok((folder.tempdir()?, given.into())));
        }
        let target = fs::canonicalize(given).or_else(|_| std::path::absolute(given))?;
        if target.exists() && !target.is_file() && !target.is_dir() {
            return Err(io::Error::other("COPY writes only to files and folders"));
        }
        if fs::metadata(&target).is_ok_and(|existing| existing.permissions().readonly()) {
            return Err(io::Error::other("it is read-only"));
        }
        let parent = target.parent().unwrap_or(&target);
        fs::create_dir_all(parent)?;
        Ok((folder.tempdir_in(parent)?, target))
    }

    /// Moves the finished draft to the target.
    pub fn commit(self) -> Result<()> {
        let outcome = if is_remote(&self.target) {
            let whole = self.folder.path().join("whole");
            move_into_place(&self.draft, &whole, false)
                .and_then(|()| upload(&whole, &self.target, store(&self.target)?))
        } else {
            move_into_place(&self.draft, &self.target, false)
        };
        Ok(outcome.map_err(|error| Error::file(&self.target, error))?)
    }
}

/// Uploads a file, or a folder and all that is in it.
fn upload(local: &Path, target: &Path, store: &dyn Store) -> io::Result<()> {
    if local.is_file() {
        return store.upload(local, target);
    }
    fs::read_dir(local)?
        .try_for_each(|entry| entry.and_then(|entry| upload(&entry.path(), &target.join(entry.file_name()), store)))
}

/// Replaces each partition key by two: whether it is NULL, and its value if it is not. See [`NULL_MARK`].
fn mark_null_keys(statement: &mut CopyTo, options: &ConfigOptions) -> Result<()> {
    let keeps_keys = match statement.options.insert(KEEP_KEYS.into(), "false".into()).as_deref().map(str::trim) {
        None => options.execution.keep_partition_by_columns,
        Some("true") => true,
        Some("false") => false,
        Some(other) => return plan_err!("{KEEP_KEYS} is true or false, and not '{other}'"),
    };

    let (schema, keys) = (statement.input.schema(), std::mem::take(&mut statement.partition_by));
    let kept = schema.columns().into_iter().filter(|column| keeps_keys || !keys.contains(&column.name));
    let mut columns: Vec<_> = kept.map(Expr::Column).collect();
    if columns.is_empty() {
        return plan_err!("PARTITIONED BY names every column, which leaves none for the files");
    }

    for key in &keys {
        let (table, field) = schema.qualified_field_with_unqualified_name(key)?;
        let data_type = match field.data_type() {
            DataType::Dictionary(_, values) => values,
            DataType::Null => &DataType::Utf8,
            other => other,
        };
        let value = cast(Expr::from((table, field)), data_type.clone());
        let filled =
            when(value.clone().is_null(), lit(ScalarValue::new_default(data_type)?)).otherwise(value.clone())?;
        for (mark, column) in [(NULL_MARK, value.is_null()), (VALUE_MARK, filled)] {
            statement.partition_by.push(format!("{mark}{key}"));
            columns.push(column.alias(format!("{mark}{key}")));
        }
    }
    statement.input = Arc::new(LogicalPlanBuilder::from(Arc::clone(&statement.input)).project(columns)?.build()?);
    Ok(())
}

/// Moves `draft` to `target`. A file replaces the target, and a folder's files are added to it. `is_null` says that
/// `draft` is the folder for the rows in which a partition key is NULL.
fn move_into_place(draft: &Path, target: &Path, is_null: bool) -> io::Result<()> {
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
    for entry in fs::read_dir(draft)? {
        let (path, name) = entry.map(|entry| (entry.path(), entry.file_name().to_string_lossy().into_owned()))?;
        let destination = match name.strip_prefix(VALUE_MARK).and_then(|folder| folder.split_once('=')) {
            Some((key, value)) => target.join(format!("{key}={}", if is_null { NULL_KEY } else { value })),
            None if name.starts_with(NULL_MARK) => target.into(),
            None => target.join(&name),
        };
        move_into_place(&path, &destination, name.starts_with(NULL_MARK) && name.ends_with("=true"))?;
    }
    Ok(())
}
