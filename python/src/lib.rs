//! The native half of the Python package, imported as `nonesuch._native`.
//!
//! It registers tables, starts statements, reads their batches and converts columns. The public API is written in
//! Python, in `python/nonesuch`, and `_native.pyi` there gives the types of this module.
//!
//! Two rules prevent deadlocks, and crashes at exit. A thread never waits for the engine while it holds the GIL
//! (`wait`), and the engine's threads never take the GIL (`import`).
//!
//! | Module | Job |
//! |---|---|
//! | `database` | a database, and the stream of one statement's batches |
//! | `wait` | waits without the GIL, and stops on Ctrl-C |
//! | `process` | keeps a forked child from using its parent's threads |
//! | `errors` | raises the exceptions of `nonesuch/_errors.py` |
//! | `parameters` | makes SQL values of a statement's parameters |
//! | `table` | record batches that Python holds |
//! | `import`, `foreign_stream`, `postgres` | read a table from another library's Arrow stream |
//! | `export`, `objects`, `numpy` | convert a column for Arrow libraries, to Python objects, or for NumPy |

#![deny(unsafe_code)]

mod database;
mod errors;
mod export;
mod foreign_stream;
mod import;
mod numpy;
mod objects;
mod parameters;
mod postgres;
mod process;
mod table;
mod wait;

#[pyo3::pymodule]
mod _native {
    use std::ffi::OsString;

    use nonesuch::{Script, cli};
    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::database::{Database, Stream};
    #[pymodule_export]
    use crate::import::import_stream;
    #[pymodule_export]
    use crate::table::Table;

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    /// Returns each statement of `script` after the line and the column at which it starts.
    #[pyfunction]
    fn split_script(script: &str) -> Vec<(usize, usize, &str)> {
        let (mut line, mut column, mut position) = (1, 1, 0);
        let mut statements = Vec::new();
        for (start, statement) in Script::new(script).statements() {
            for character in script[position..start].chars() {
                (line, column) = if character == '\n' { (line + 1, 1) } else { (line, column + 1) };
            }
            position = start;
            statements.push((line, column, &script[start..start + statement.len()]));
        }
        statements
    }

    /// Runs the command line and returns its exit code. `command` is the way to start the command line again.
    #[pyfunction]
    fn run_command_line(py: Python<'_>, arguments: Vec<OsString>, command: Vec<OsString>) -> u8 {
        let mut host = cli::Host::default();
        host.command = command;
        py.detach(|| cli::run(arguments, &host))
    }
}
