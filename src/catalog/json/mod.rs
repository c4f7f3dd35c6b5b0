//! JSON: a sequence of objects, or one array of them.
//!
//! A file is read once for the shape of its records, and again for each scan.
//!
//! | Module | Job |
//! |---|---|
//! | `scanner` | Checks JSON's syntax, and walks through its values. |
//! | `records` | Splits a file into chunks of whole records. |
//! | `shape` | Finds the narrowest type for all the values of a field. |
//! | `arrays` | Converts values to Arrow. |
//! | `table` | Makes one table of one or more files. |

mod arrays;
mod records;
mod scanner;
mod shape;
mod table;

pub use table::open;
