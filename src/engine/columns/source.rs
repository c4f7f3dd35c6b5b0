//! Lazy streams of batches.

use crate::engine::{Result, Tuples};

/// A batch whose cheap, sequential part is done. The rest can run on any thread.
pub type Pending<T> = Box<dyn FnOnce() -> Result<T> + Send>;

/// Yields tuples in batches, none of them empty.
pub trait Source: Send {
    fn next(&mut self) -> Result<Option<Pending<Tuples>>>;

    fn next_now(&mut self) -> Result<Option<Tuples>> {
        self.next()?.map(|pending| pending()).transpose()
    }
}

pub fn ready(tuples: Tuples) -> Result<Option<Pending<Tuples>>> {
    Ok(Some(Box::new(|| Ok(tuples))))
}

/// One batch.
impl Source for Option<Tuples> {
    fn next(&mut self) -> Result<Option<Pending<Tuples>>> {
        self.take().filter(|tuples| tuples.len > 0).map_or(Ok(None), ready)
    }
}
