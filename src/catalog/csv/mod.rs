//! CSV as people publish it.
//!
//! A file is opened in three steps. Its first rows give the *layout*: the dialect, the header and where the data
//! starts. One pass over all its rows, the *survey*, checks that layout and gathers evidence about each column. The
//! evidence then gives the types. Every scan reads the file again, and converts only the columns that it needs.
//!
//! Where a file can mean two things, it is read in the way that loses nothing, with a warning that names the option.
//!
//! | Module | Job |
//! |---|---|
//! | `cell`, `fast_parse` | Parse one cell, in general and in the forms that programs write. |
//! | `dialect`, `records` | Split text into cells, in any dialect and quickly in the standard one. |
//! | `sample`, `header`, `layout` | Find the delimiter, tell names from data, and find where the table starts. |
//! | `footer`, `rows` | Find where the table ends, and check each row's width. |
//! | `evidence`, `survey` | Record which types a column's cells rule out, in one pass over the file. |
//! | `columns`, `arrays` | Choose each column's type, and convert its cells. |
//! | `table` | Makes one table of one or more files. |

mod arrays;
mod cell;
mod columns;
mod dialect;
mod evidence;
mod fast_parse;
mod footer;
mod header;
mod layout;
mod records;
mod rows;
mod sample;
mod survey;
mod table;

pub use survey::{Survey, survey_sheet};
pub use table::{open, table_of};
