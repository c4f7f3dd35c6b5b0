//! JSON: one object on each line, or one array of objects.
//!
//! | Module | Job |
//! |---|---|
//! | `lines` | reads either as one object on each line |
//! | `table` | finds the types, and scans |

mod lines;
mod table;

pub use table::open;
