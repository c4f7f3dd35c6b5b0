//! Raises the package's exceptions, whose classes are defined in `nonesuch/_errors.py`.

use std::fmt::Display;

use nonesuch::{Error, ErrorKind};
use pyo3::prelude::*;

/// Makes an instance of the exception class named `class`. `location` is a line and a column.
fn exception(class: &str, message: String, location: Option<(usize, usize)>) -> PyErr {
    Python::attach(|py| {
        let (line, column) = location.unzip();
        let instance =
            py.import("nonesuch._errors").and_then(|errors| errors.call_method1(class, (message, line, column)));
        match instance {
            Ok(instance) => PyErr::from_value(instance),
            Err(error) => error,
        }
    })
}

/// Converts an error of the engine to the exception for its kind.
pub fn from_engine(error: Error) -> PyErr {
    let class = match error.kind() {
        ErrorKind::Syntax => "SqlSyntaxError",
        ErrorKind::Invalid => "InvalidError",
        ErrorKind::OutsideClass => "OutsideClassError",
        ErrorKind::Overflow => "SqlOverflowError",
        ErrorKind::File => "FileError",
        ErrorKind::Limit => "LimitError",
        ErrorKind::Execution => "ExecutionError",
        ErrorKind::Internal => "InternalError",
        _ => "DatabaseError",
    };
    exception(class, error.to_string(), error.location().map(|location| (location.line, location.column)))
}

/// Makes the exception for an object that can no longer be used.
pub fn unusable(message: &str) -> PyErr {
    exception("InterfaceError", message.into(), None)
}

/// Makes the exception for data that cannot pass between Python and the engine.
pub fn conversion(message: impl Display) -> PyErr {
    exception("ConversionError", message.to_string(), None)
}

/// Makes the exception for a column that cannot be converted.
pub fn in_column(name: &str, cause: impl Display) -> PyErr {
    conversion(format_args!("column '{name}': {cause}"))
}
