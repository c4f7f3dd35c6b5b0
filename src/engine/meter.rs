//! Memory, cancellation and work, accounted for wherever a column is made.

use std::ops::{Deref, DerefMut, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::MAX_ROWS;
use crate::parallel;

/// Rows worth handing to another thread.
pub const MORSEL: usize = 1 << 15;
/// Smaller buffers belong to one batch, and are not worth a call to the shared budget.
const UNMETERED_BYTES: usize = 1 << 16;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the query was cancelled")]
    Cancelled,
    #[error("a table in a join is over the limit of {MAX_ROWS} rows")]
    TooManyRows,
    /// Raised by the caller's [`Budget`] or [`Test`](super::Test).
    #[error(transparent)]
    Caller(Box<dyn std::error::Error + Send + Sync>),
    #[error("internal error: {0}")]
    Internal(&'static str),
}

pub type Result<T> = std::result::Result<T, Error>;

/// Where memory is reserved.
pub trait Budget: Send + Sync {
    fn grow(&self, bytes: usize) -> Result<()>;
    fn shrink(&self, bytes: usize);
}

/// Reserved bytes, given back on drop.
#[derive(Default)]
pub struct Lease(Option<(Arc<dyn Budget>, usize)>);

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some((budget, bytes)) = &self.0 {
            budget.shrink(*bytes);
        }
    }
}

/// A slice whose memory is reserved for as long as it lives.
pub struct Buffer<T> {
    items: Vec<T>,
    lease: Lease,
}

impl<T> Buffer<T> {
    /// Converts the items to another type of the same size, in place.
    pub fn map<U>(self, convert: impl FnMut(T) -> U) -> Buffer<U> {
        Buffer { items: self.items.into_iter().map(convert).collect(), lease: self.lease }
    }
}

impl<T> Deref for Buffer<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.items
    }
}

impl<T> DerefMut for Buffer<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.items
    }
}

/// One query's budget, stop flag and count of operations. Clones share all three.
#[derive(Clone)]
pub struct Meter {
    budget: Arc<dyn Budget>,
    progress: Arc<Progress>,
    /// The most tuples in one batch of an answer.
    pub batch_size: usize,
}

#[derive(Default)]
struct Progress {
    cancelled: AtomicBool,
    operations: AtomicU64,
}

impl Meter {
    pub fn new(budget: Arc<dyn Budget>, batch_size: usize) -> Self {
        Self { budget, progress: Arc::default(), batch_size }
    }

    pub fn cancel(&self) {
        self.progress.cancelled.store(true, Relaxed);
    }

    /// Elementary steps so far: one for each item that a pass touches.
    pub fn operations(&self) -> u64 {
        self.progress.operations.load(Relaxed)
    }

    /// Counts `steps`, and fails once the query is cancelled.
    pub fn work(&self, steps: usize) -> Result<()> {
        self.progress.operations.fetch_add(steps as u64, Relaxed);
        if self.progress.cancelled.load(Relaxed) { Err(Error::Cancelled) } else { Ok(()) }
    }

    /// Reserves `bytes`, however few: for things that pile up.
    pub fn hold(&self, bytes: usize) -> Result<Lease> {
        self.budget.grow(bytes)?;
        Ok(Lease(Some((Arc::clone(&self.budget), bytes))))
    }

    pub fn reserve(&self, bytes: usize) -> Result<Lease> {
        if bytes < UNMETERED_BYTES { Ok(Lease::default()) } else { self.hold(bytes) }
    }

    /// Reserves room for `len` items, then makes them.
    pub fn make<T>(&self, len: usize, make: impl FnOnce() -> Vec<T>) -> Result<Buffer<T>> {
        // Positions are u32, and a chain's level has up to three pieces for each row.
        if len > 3 * MAX_ROWS {
            return Err(Error::TooManyRows);
        }
        self.work(len)?;
        let lease = self.reserve(len * size_of::<T>())?;
        Ok(Buffer { items: make(), lease })
    }

    pub fn adopt<T>(&self, items: Vec<T>) -> Result<Buffer<T>> {
        self.make(items.len(), || items)
    }

    /// `item(0), item(1), …`, on all cores.
    pub fn tabulate<T: Send>(&self, len: usize, item: impl Fn(usize) -> T + Sync + Send) -> Result<Buffer<T>> {
        self.make(len, || parallel::tabulate(len, MORSEL, item))
    }

    /// Like [`tabulate`](Self::tabulate), for items whose costs differ widely.
    pub fn tabulate_uneven<T: Send>(&self, len: usize, item: impl Fn(usize) -> T + Sync + Send) -> Result<Buffer<T>> {
        let per_task = 1 + len / (256 * parallel::threads());
        self.make(len, || parallel::tabulate(len, per_task, item))
    }

    pub fn filled<T: Clone + Send + Sync>(&self, len: usize, value: T) -> Result<Buffer<T>> {
        self.tabulate(len, |_| value.clone())
    }

    /// `values[rows[0]], values[rows[1]], …`
    pub fn gather<T: Copy + Send + Sync>(&self, values: &[T], rows: &[u32]) -> Result<Buffer<T>> {
        self.tabulate(rows.len(), move |i| values[rows[i] as usize])
    }

    /// The parts end to end, copied on all cores.
    pub fn concat<T: Copy + Default + Send + Sync>(&self, parts: &[&[T]]) -> Result<Buffer<T>> {
        let mut whole = self.filled(parts.iter().map(|part| part.len()).sum(), T::default())?;
        let slots = split(&mut whole, parts.iter().map(|part| part.len()));
        parallel::for_each(slots.into_iter().zip(parts), |(slot, part)| slot.copy_from_slice(part));
        Ok(whole)
    }
}

/// The numbers below `len`, in ranges for one thread each.
pub fn morsels(len: usize) -> impl ExactSizeIterator<Item = Range<usize>> + Send {
    (0..len).step_by(MORSEL).map(move |start| start..len.min(start + MORSEL))
}

/// Consecutive pieces of `items` with the given lengths, for threads to fill.
pub fn split<T>(mut items: &mut [T], lengths: impl IntoIterator<Item = usize>) -> Vec<&mut [T]> {
    let cut = |len| {
        let (piece, rest) = std::mem::take(&mut items).split_at_mut(len);
        items = rest;
        piece
    };
    lengths.into_iter().map(cut).collect()
}
