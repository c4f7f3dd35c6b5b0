//! A folder of files as tables, beside the tables that SQL makes in memory.
//!
//! Each module uses only those above it.
//!
//! | Module | Job |
//! |---|---|
//! | `file` | a file's format, version and URL |
//! | `streamed` | tables that are read from start to end: JSON Lines, Arrow, and the scan of CSV |
//! | `csv`, `parquet` | those formats |
//! | `folder` | the catalog, which finds tables by name |

mod csv;
mod file;
mod folder;
mod parquet;
mod streamed;

pub use self::csv::CsvOptions;
pub use self::file::{Format, file_url};
pub use self::folder::Catalog;
pub use self::parquet::{find_corrupt, parquet_files};
