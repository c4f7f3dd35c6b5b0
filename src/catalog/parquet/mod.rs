//! Parquet files and folders of them.
//!
//! | Module | Job |
//! |---|---|
//! | `statistics` | keeps only what a footer proves |
//! | `part` | one file: its footer, its columns and the keys in its path |
//! | `columns` | one set of columns for parts that differ |
//! | `scan` | shares out the row groups, and reads their bytes |
//! | `table` | the table that DataFusion scans |

mod columns;
mod part;
mod scan;
mod statistics;
mod table;

pub use part::find_corrupt;
pub use table::{ParquetTable, open, parquet_files};
