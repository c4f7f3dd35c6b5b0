//! CSV as people save it.
//!
//! The first lines give the layout, and one pass over all of them gives the types. Whatever the
//! file leaves open is an error that names the line and the setting that settles it.
//!
//! | Module | Job |
//! |---|---|
//! | `options` | what the user has settled |
//! | `cell`, `plain` | the ways to read one cell, and quick ways for the usual ones |
//! | `text`, `layout` | a file's encoding; its delimiter and header |
//! | `records`, `rows` | cut text into cells; check those against the layout |
//! | `evidence`, `survey`, `totals` | what a column's cells rule out; the pass that gathers it; a row of totals |
//! | `columns`, `arrays` | choose each column's type; read it as that |
//! | `table` | one table of one or more files |

mod arrays;
mod cell;
mod columns;
mod evidence;
mod layout;
mod options;
mod plain;
mod records;
mod rows;
mod survey;
mod table;
mod text;
mod totals;

pub use options::CsvOptions;
pub use table::open;
