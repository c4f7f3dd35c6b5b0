//! Opens the files that a statement names by path.

use std::path::Path;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::sql::parser::Statement;

use crate::catalog::{Catalog, Format, table_name};
use crate::compat::syntax::{FileCall, FileNames, take_file_calls};
use crate::error::Result;

/// Puts a table name in place of each path or call in `statement`, and returns what each name stands for.
pub fn file_calls(statement: &mut Statement, catalog: &Catalog) -> Result<Vec<FileCall>> {
    let is_path = |text: &str| {
        let looks_like_path = text.contains(['.', '/', '\\', '*', '?']) || Path::new(text).exists();
        looks_like_path
            && !catalog.names_like(&[text.to_lowercase()]).is_ok_and(|names| names.iter().any(|name| name == text))
    };
    Ok(take_file_calls(statement, FileNames { is_path: &is_path, alias: &default_alias })?)
}

/// Returns the last part of `path` that is not a pattern, without its extensions. So `'logs/*.csv'` is called `logs`.
fn default_alias(path: &str) -> String {
    let name =
        |part: &Path| table_name(&if Format::of(part).is_some() { part.into() } else { part.with_extension("") });
    let mut names = Path::new(path).ancestors().filter_map(name);
    names.find(|name| !name.is_empty() && !name.contains(['*', '?'])).unwrap_or_else(|| path.into())
}

pub async fn open_call(call: &FileCall, catalog: &Catalog) -> Result<Arc<dyn TableProvider>> {
    catalog.open_paths(&call.name, &call.paths, call.format, &call.options).await
}
