//! Parquet files and folders of them.

mod single;
mod table;

pub use table::{find_corrupt, open, parquet_files};
