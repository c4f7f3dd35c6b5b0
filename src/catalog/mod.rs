//! A folder of files as tables, beside the tables that SQL makes in memory.
//!
//! Each module uses only those above it.
//!
//! | Module | Job |
//! |---|---|
//! | `file` | a file's format, version and URL |
//! | `encoding` | undoes the Arrow encodings that are not safe to compute with |
//! | `streamed` | tables that are read from start to end: JSON Lines, Arrow, and the scan of CSV |
//! | `csv`, `parquet` | those formats |
//! | `folder` | the catalog, which finds tables by name |

mod csv;
mod encoding;
mod file;
mod folder;
mod parquet;
mod streamed;

pub use self::csv::CsvOptions;
pub use self::encoding::{plain_batch, plain_schema};
pub use self::file::{Format, file_url};
pub use self::folder::{Catalog, refuse_if_file};
pub use self::parquet::{NULL_KEY, find_corrupt, parquet_files};
