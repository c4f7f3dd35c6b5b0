//! COPY … TO, which writes beside its target and moves the result into place only when it is whole.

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

/// In a draft, a key's folder is `NULL_MARK key=false/VALUE_MARK key=value`.
const NULL_MARK: &str = "nonesuch-null-";
const VALUE_MARK: &str = "nonesuch-value-";
const KEEP_KEYS: &str = "execution.keep_partition_by_columns";

/// Lets COPY write every extension that a catalog reads.
pub fn choose_format(statement: &mut CopyToStatement) {
    let target = Path::new(&statement.target);
    let Some(format) = Format::of(target).filter(|_| statement.stored_as.is_none()) else { return };
    let delimiter = (format == Format::Csv).then(|| ("delimiter", char::from(usual_delimiter(target)).to_string()));
    let compression = Compression::of(target).map(|compression| ("compression", compression.name().to_string()));
    for (option, value) in delimiter.into_iter().chain(compression) {
        if !statement.options.iter().any(|(key, _)| key.ends_with(option)) {
            statement.options.push((format!("format.{option}"), Value::SingleQuotedString(value)));
        }
    }
    statement.stored_as = Some(format.name().to_lowercase());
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
        let (folder, target) = Self::make_room(&given).map_err(|error| Error::file(&given, error))?;
        let is_folder = statement.output_url.ends_with('/') || is_folder(&target) || !statement.partition_by.is_empty();
        let draft = folder.path().join("draft");
        statement.output_url = file_url(&draft, is_folder)?.into();
        statement.options.insert("single_file_output".into(), (!is_folder).to_string());
        if !statement.partition_by.is_empty() {
            mark_null_keys(statement, options)?;
        }
        Ok(Some(Self { folder, draft, target }))
    }

    /// A folder for the draft, and the path that is `given` in full.
    fn make_room(given: &Path) -> io::Result<(TempDir, PathBuf)> {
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

fn upload(local: &Path, target: &Path, store: &dyn Store) -> io::Result<()> {
    if local.is_file() {
        return store.upload(local, target);
    }
    fs::read_dir(local)?
        .try_for_each(|entry| entry.and_then(|entry| upload(&entry.path(), &target.join(entry.file_name()), store)))
}

/// DataFusion writes a NULL key as 0 or ''. So each key becomes two: whether it is NULL, and its value if not.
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

/// A file replaces the target; a folder's files are added to it. `is_null` is for the key whose folders `draft` holds.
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
        let place = match name.strip_prefix(VALUE_MARK).and_then(|folder| folder.split_once('=')) {
            Some((key, value)) => target.join(format!("{key}={}", if is_null { NULL_KEY } else { value })),
            None if name.starts_with(NULL_MARK) => target.into(),
            None => target.join(&name),
        };
        move_into_place(&path, &place, name.starts_with(NULL_MARK) && name.ends_with("=true"))?;
    }
    Ok(())
}
