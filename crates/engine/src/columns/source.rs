//! Lazy streams of batches.

use std::collections::VecDeque;

use crate::parallel;
use crate::{Result, Tuples};

/// A batch whose cheap, sequential part is done. The rest can run on any thread.
pub type Pending<T> = Box<dyn FnOnce() -> Result<T> + Send>;

/// Yields batches, none of them empty.
pub trait Source<T = Tuples>: Send {
    fn next(&mut self) -> Result<Option<Pending<T>>>;

    fn next_now(&mut self) -> Result<Option<T>> {
        self.next()?.map(|pending| pending()).transpose()
    }
}

pub fn ready<T: Send + 'static>(batch: T) -> Result<Option<Pending<T>>> {
    Ok(Some(Box::new(|| Ok(batch))))
}

/// One batch.
impl Source for Option<Tuples> {
    fn next(&mut self) -> Result<Option<Pending<Tuples>>> {
        self.take().filter(|tuples| tuples.len > 0).map_or(Ok(None), ready)
    }
}

/// Lists independent morsels lazily, one batch from each of several at a time.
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
            let mut batches = parallel::try_map(self.active.iter_mut(), |morsel| morsel.next_now())?.into_iter();
            self.active.retain(|_| batches.next().flatten().map(|batch| self.done.push_back(batch)).is_some());
        }
        self.done.pop_front().map_or(Ok(None), ready)
    }
}
