//! CSV as people save it.
//!
//! The first lines give the layout, and one pass over all of them gives the types. Whatever the
//! file leaves open is an error that names the line and the setting that settles it.

mod cell;
mod columns;
mod layout;
mod options;
mod records;
mod table;
mod text;

pub use options::CsvOptions;
pub use table::open;
