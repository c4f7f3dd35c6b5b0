//! Keeps a forked child from using its parent's threads.

use pyo3::PyResult;

use crate::errors;

/// A value that depends on the threads of the process that made it.
///
/// A forked child inherits the value but not the threads, and any lock that they held stays locked. Using or dropping
/// the value there could hang, so the child gets an error, and leaks it.
pub struct ProcessLocal<T> {
    process: u32,
    /// This is `None` only while it is being dropped.
    value: Option<T>,
}

impl<T> ProcessLocal<T> {
    pub fn new(value: T) -> Self {
        Self { process: std::process::id(), value: Some(value) }
    }

    /// Returns the value, or `None` in a forked child.
    pub fn try_get(&self) -> Option<&T> {
        if self.process == std::process::id() { self.value.as_ref() } else { None }
    }

    /// Returns the value, or an exception in a forked child.
    pub fn get(&self) -> PyResult<&T> {
        self.try_get().ok_or_else(|| {
            errors::unusable(
                "a database or an unfinished result cannot be used after a fork; call nonesuch.connect() in the child",
            )
        })
    }
}

impl<T> Drop for ProcessLocal<T> {
    fn drop(&mut self) {
        if self.try_get().is_none() {
            std::mem::forget(self.value.take());
        }
    }
}
