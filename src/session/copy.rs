//! COPY … TO, which writes a draft beside its target and moves it into place only when it is whole.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrow::datatypes::DataType;
use datafusion::datasource::file_format::arrow::ArrowFormat;
use datafusion::datasource::file_format::{FileFormat, format_as_file_type};
use datafusion::execution::SessionState;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::logical_expr::dml::CopyTo;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, cast, lit, when};
use datafusion::sql::parser::CopyToStatement;
use datafusion_common::config::ConfigOptions;
use datafusion_common::{Result, ScalarValue, plan_err};
use sqlparser::ast::Value;

use super::arrow_writer::ArrowWriter;
use super::draft::Draft;
use crate::catalog::{Compression, Format, NULL_KEY, is_remote, may_be_folder, store, usual_delimiter};
use crate::cleanup::Cleanup;
use crate::error::Error;

/// DataFusion writes a NULL partition key as 0 or ''. So in a draft each key `k` is written as two nested folders,
/// `nonesuch-null-k=false/nonesuch-value-k=7`, which become the one folder `k=7` when the draft is moved into place.
const NULL_MARK: &str = "nonesuch-null-";
const VALUE_MARK: &str = "nonesuch-value-";
/// The name of the output, a file or a folder, in its draft.
const OUTPUT: &str = "output";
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
    draft: Draft,
    target: PathBuf,
    /// The URL under which `environment` knows the draft.
    url: ObjectStoreUrl,
    environment: Arc<RuntimeEnv>,
    _cleanup: Cleanup,
}

impl Staged {
    /// Points `statement` at a draft, unless its target is another store's URL.
    pub fn redirect(statement: &mut CopyTo, state: &SessionState) -> Result<Option<Self>> {
        static DRAFTS: AtomicU64 = AtomicU64::new(0);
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

        let unwritable = |error| Error::file(&given, error);
        let (parent, target) = Self::prepare_target(&given).map_err(unwritable)?;
        let is_folder = statement.output_url.ends_with('/')
            || !statement.partition_by.is_empty()
            || may_be_folder(&target).map_err(unwritable)?;
        let url = ObjectStoreUrl::parse(format!("draft://{}", DRAFTS.fetch_add(1, Relaxed)))?;
        statement.output_url = format!("{url}{OUTPUT}{}", if is_folder { "/" } else { "" });
        statement.options.insert("single_file_output".into(), (!is_folder).to_string());
        if !statement.partition_by.is_empty() {
            mark_null_keys(statement, state.config_options())?;
        }

        let (draft, _cleanup) = Draft::new(&parent).map_err(unwritable)?;
        if statement.file_type.get_ext() == ArrowFormat.get_ext() {
            statement.file_type = format_as_file_type(Arc::new(ArrowWriter::new(draft.clone())));
        }
        let environment = Arc::clone(state.runtime_env());
        environment.register_object_store(url.as_ref(), Arc::new(draft.clone()));
        Ok(Some(Self { draft, target, url, environment, _cleanup }))
    }

    /// Checks that the target `given` can be written. Returns the folder for its draft, and its absolute path.
    fn prepare_target(given: &Path) -> io::Result<(PathBuf, PathBuf)> {
        if is_remote(given) {
            return store(given).map(|_| (std::env::temp_dir(), given.into()));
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
        Ok((parent.into(), target))
    }

    /// Takes the `outcome` of the statement, and moves the draft to the target if all went well.
    pub async fn finish<T>(self, outcome: Result<T>) -> Result<T> {
        if let Some(cause) = self.draft.failure() {
            let place = if is_remote(&self.target) { " under TMPDIR, before its upload" } else { "" };
            return Err(Error::file(&self.target, format!("it cannot be written{place}: {cause}")).into());
        }
        let outcome = outcome?;
        self.commit().await.map_err(|error| Error::file(&self.target, error))?;
        Ok(outcome)
    }

    async fn commit(&self) -> io::Result<()> {
        if !is_remote(&self.target) {
            return self.draft.with_folder(|folder| move_into_place(&folder.join(OUTPUT), &self.target, false));
        }
        let files = self.draft.with_folder(|folder| {
            let whole = folder.join("whole");
            move_into_place(&folder.join(OUTPUT), &whole, false)?;
            files_with_targets(whole, self.target.clone())
        })?;
        store(&self.target)?.upload(files).await
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        let _ = self.environment.deregister_object_store(self.url.as_ref());
    }
}

/// Pairs the file `local`, or each file in that folder, with its place under `target`.
fn files_with_targets(local: PathBuf, target: PathBuf) -> io::Result<Vec<(PathBuf, PathBuf)>> {
    if local.is_file() {
        return Ok(vec![(local, target)]);
    }
    let mut files = Vec::new();
    for entry in fs::read_dir(local)? {
        let entry = entry?;
        files.extend(files_with_targets(entry.path(), target.join(entry.file_name()))?);
    }
    Ok(files)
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
