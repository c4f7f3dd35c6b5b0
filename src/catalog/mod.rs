//! A folder of files as tables, beside the tables that SQL makes in memory.
//!
//! Each module uses only those above it.
//!
//! | Module | Job |
//! |---|---|
//! | `store` | Reads local files, pipes and objects on S3. |
//! | `compression`, `file` | Tell a file's compression, format, partition keys and URL. |
//! | `names`, `types`, `options` | Hold the rules for column names and types, and the options of a reading. |
//! | `notes` | Describes what is wrong or doubtful in a file, and which option settles it. |
//! | `pattern`, `source` | Find the files of one table. |
//! | `input`, `text`, `chunks` | Read a text file's bytes, decode them, and share them among threads. |
//! | `arrow_encodings` | Undoes the Arrow encodings that are not safe to compute with. |
//! | `streamed` | Scans the tables whose files are read from start to end. |
//! | `csv`, `workbook`, `json`, `ipc`, `parquet` | Read those formats. |
//! | `entries`, `folder` | Find tables by name or by path, and open them. |

mod arrow_encodings;
mod chunks;
mod compression;
mod csv;
mod entries;
mod file;
mod folder;
mod input;
mod ipc;
mod json;
mod names;
mod notes;
mod options;
mod parquet;
mod pattern;
mod source;
mod store;
mod streamed;
mod text;
mod types;
mod workbook;

pub use self::arrow_encodings::{plain_batch, plain_schema};
pub use self::compression::Compression;
pub use self::file::{Format, NULL_KEY, table_name, usual_delimiter};
pub use self::folder::{Catalog, refuse_if_file};
pub use self::input::FileProgress;
pub use self::notes::{TypeConflict, Warning, explain_type_conflicts};
pub use self::options::{OptionValue, ReadOptions};
pub use self::parquet::{find_corrupt, parquet_files};
pub use self::store::{is_remote, may_be_folder, refresh, store};
pub use self::streamed::{type_conflicts, warnings};
#[cfg(feature = "cluster")]
pub use self::{file::Share, folder::Version};
