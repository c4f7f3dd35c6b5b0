//! Opens the files that a statement names by path, and lists the catalog's tables.

use std::path::Path;
use std::sync::Arc;

use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::sql::parser::{DFParser, Statement};
use sqlparser::ast;

use crate::catalog::{Catalog, Format, table_name};
use crate::compat::syntax::{FileCall, FileNames, take_file_calls};
use crate::error::{Error, ErrorKind, Result};

const USER_TABLES: &str =
    "SELECT * FROM information_schema.tables WHERE table_schema <> 'information_schema' ORDER BY 1, 2, 3";

/// DataFusion's SHOW TABLES lists its own views too, in no order.
pub fn show_user_tables(statement: &mut Statement) -> Result<()> {
    if let Statement::Statement(inner) = statement
        && matches!(**inner, ast::Statement::ShowTables { .. })
        && inner.to_string() == "SHOW TABLES"
        && let Some(query) = DFParser::parse_sql(USER_TABLES)?.pop_front()
    {
        *statement = query;
    }
    Ok(())
}

/// Puts a name in place of each path in `statement`, and gives what each name stands for.
pub fn file_calls(statement: &mut Statement, catalog: &Catalog) -> Result<Vec<FileCall>> {
    let is_path = |text: &str| {
        (text.contains(['.', '/', '\\', '*', '?']) || Path::new(text).exists())
            && !catalog.table_names().iter().any(|name| name == text)
    };
    // The last part of the path that is not a pattern, without its extensions.
    let alias = |path: &str| {
        let name =
            |part: &Path| table_name(&if Format::of(part).is_some() { part.into() } else { part.with_extension("") });
        let mut names = Path::new(path).ancestors().filter_map(name);
        names.find(|name| !name.is_empty() && !name.contains(['*', '?'])).unwrap_or_else(|| path.into())
    };
    Ok(take_file_calls(statement, FileNames { is_path: &is_path, alias: &alias })?)
}

pub async fn open_call(call: &FileCall, catalog: &Catalog) -> Result<Arc<dyn TableProvider>> {
    let function = call.function.as_deref().unwrap_or_default();
    let format = match function {
        "read_csv" => Some(Format::Csv),
        "read_json" => Some(Format::Json),
        "read_parquet" => Some(Format::Parquet),
        _ => None,
    };
    let mut options = catalog.csv_options();
    for (name, value) in &call.options {
        let outcome = match format {
            Some(Format::Csv) => options.set_option(name, value),
            _ => Err(format!("there is no option {name}; only read_csv has options")),
        };
        outcome.map_err(|why| Error::new(ErrorKind::Invalid, format!("{function}: {why}")))?;
    }
    catalog.open_paths(&call.name, &call.paths, format, options).await
}
