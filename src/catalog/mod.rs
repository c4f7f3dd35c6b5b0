//! A folder of files as tables, beside the tables that SQL makes in memory.
//!
//! Each module uses only those above it.
//!
//! | Module | Job |
//! |---|---|
//! | `store` | this machine's files, and those on S3 |
//! | `compression`, `file` | a file's compression; its format, version, keys and URL |
//! | `notes` | warnings about a file, and the cells that made columns text |
//! | `source` | the files of one table |
//! | `input`, `pieces` | a text file's bytes; their reading on all threads |
//! | `encoding` | undoes the Arrow encodings that are not safe to compute with |
//! | `streamed` | tables that are read from start to end |
//! | `csv`, `json`, `ipc`, `parquet` | those formats |
//! | `folder` | the catalog, which finds tables by name or by path |

mod compression;
mod csv;
mod encoding;
mod file;
mod folder;
mod input;
mod ipc;
mod json;
mod notes;
mod parquet;
mod pieces;
mod source;
mod store;
mod streamed;

pub use self::compression::Compression;
pub use self::csv::CsvOptions;
pub use self::encoding::{plain_batch, plain_schema};
pub use self::file::{Format, NULL_KEY, file_url, table_name, usual_delimiter};
pub use self::folder::{Catalog, refuse_if_file};
pub use self::input::FileProgress;
pub use self::notes::{TypeConflict, Warning, name_culprits};
pub use self::parquet::{find_corrupt, parquet_files};
pub use self::store::{Store, is_folder, is_remote, refresh, store};
pub use self::streamed::{culprits, warnings};
#[cfg(feature = "cluster")]
pub use self::{file::Share, folder::Version};
