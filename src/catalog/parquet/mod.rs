//! Parquet files and folders of them.
//!
//! | Module | Job |
//! |---|---|
//! | `footer`, `statistics` | Correct a footer, and keep only the statistics that it proves. |
//! | `part` | Opens one file, for its footer, its columns and the keys in its path. |
//! | `columns` | Finds one set of columns for parts that differ. |
//! | `scan` | Shares out the row groups, and reads their bytes. |
//! | `table` | Is the table that DataFusion scans. |

mod columns;
mod footer;
mod part;
mod scan;
mod statistics;
mod table;

pub use part::find_corrupt;
pub use table::{ParquetTable, open, parquet_files};
