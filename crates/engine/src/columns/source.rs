//! Lazy streams of batches, which are the engine's iterators.

use std::collections::VecDeque;

use crate::parallel;
use crate::{Result, Tuples};

/// A batch whose cheap, sequential part is done. Calling it does the rest, and any thread may do so.
pub type Pending<T> = Box<dyn FnOnce() -> Result<T> + Send>;

/// A stream of batches, none of which is empty.
pub trait Source<T = Tuples>: Send {
    /// Starts the next batch, or returns `None` at the end of the stream.
    fn next(&mut self) -> Result<Option<Pending<T>>>;

    /// Returns the next batch, finished on this thread.
    fn next_now(&mut self) -> Result<Option<T>> {
        self.next()?.map(|pending| pending()).transpose()
    }
}

/// Wraps a finished batch as a result of [`Source::next`].
pub fn ready<T: Send + 'static>(batch: T) -> Result<Option<Pending<T>>> {
    Ok(Some(Box::new(|| Ok(batch))))
}

/// Yields one batch.
impl Source for Option<Tuples> {
    fn next(&mut self) -> Result<Option<Pending<Tuples>>> {
        match self.take() {
            Some(tuples) if tuples.len > 0 => ready(tuples),
            _ => Ok(None),
        }
    }
}

/// Merges independent sources. It advances several of them in parallel, by one batch each, and only when more output is
/// asked for.
pub struct Interleaved<T> {
    waiting: Box<dyn Iterator<Item = Result<Box<dyn Source<T>>>> + Send>,
    active: Vec<Box<dyn Source<T>>>,
    done: VecDeque<T>,
}

impl<T> Interleaved<T> {
    pub fn new(morsels: impl Iterator<Item = Result<Box<dyn Source<T>>>> + Send + 'static) -> Self {
        Self { waiting: Box::new(morsels.fuse()), active: Vec::new(), done: VecDeque::new() }
    }
}

impl<T: Send + 'static> Source<T> for Interleaved<T> {
    fn next(&mut self) -> Result<Option<Pending<T>>> {
        while self.done.is_empty() {
            for morsel in self.waiting.by_ref().take((2 * parallel::threads()).saturating_sub(self.active.len())) {
                self.active.push(morsel?);
            }
            if self.active.is_empty() {
                return Ok(None);
            }
            let batches = parallel::try_map(self.active.iter_mut(), |morsel| morsel.next_now())?;
            for (morsel, batch) in std::mem::take(&mut self.active).into_iter().zip(batches) {
                if let Some(batch) = batch {
                    self.done.push_back(batch);
                    self.active.push(morsel);
                }
            }
        }
        self.done.pop_front().map_or(Ok(None), ready)
    }
}
