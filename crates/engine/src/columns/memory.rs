//! Buffers whose memory is reserved from a budget, so that a query that is too large fails with an error.

use std::any::Any;
use std::mem::take;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::Result;

/// A pool from which a query reserves its memory.
pub trait Budget: Send + Sync {
    /// Reserves `bytes` more, or fails if the pool does not have them.
    fn grow(&self, bytes: usize) -> Result<()>;

    /// Releases `bytes` that were reserved earlier.
    fn shrink(&self, bytes: usize);
}

/// A reservation of memory, which is released when it is dropped. The default lease reserves nothing.
#[derive(Default)]
pub struct Lease(pub(super) Option<(Arc<dyn Budget>, usize)>);

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some((budget, bytes)) = &self.0 {
            budget.shrink(*bytes);
        }
    }
}

/// A slice whose memory is reserved for as long as it lives. An [`ExecContext`](crate::ExecContext) makes buffers.
pub struct Buffer<T> {
    pub(super) items: Vec<T>,
    pub(super) lease: Lease,
    /// Where the memory goes when the buffer is dropped, if it is large enough to be worth reusing.
    pub(super) spares: Option<(Weak<Spares>, Boxer<T>)>,
}

/// A function that hides the type of a vector.
pub(super) type Boxer<T> = fn(Vec<T>) -> Box<dyn Any + Send>;

/// The memory of the last few large buffers that a query has dropped.
///
/// The system's allocator returns a large block to the kernel at once, and the kernel clears each page of the next
/// block as it is first touched. That takes longer than most passes over a column. A query drops columns as fast as it
/// makes them, so their memory is kept for the next one. It stays reserved meanwhile.
#[derive(Default)]
pub(super) struct Spares(Mutex<Vec<(Box<dyn Any + Send>, Lease)>>);

impl Spares {
    const MAX_KEPT: usize = 4;

    /// Returns an empty vector with room for `len` items and not many more, and its reservation. If there is none, all
    /// the spares are freed, so that they never add to a query's peak.
    pub fn take<T: 'static>(&self, len: usize) -> Option<(Vec<T>, Lease)> {
        let mut spares = self.0.lock();
        let fits = |items: &Vec<T>| (len..=len + len / 4).contains(&items.capacity());
        let Some(index) = spares.iter().position(|(items, _)| items.downcast_ref().is_some_and(fits)) else {
            spares.clear();
            return None;
        };
        let (items, lease) = spares.swap_remove(index);
        Some((*items.downcast().ok()?, lease))
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

impl<T> Drop for Buffer<T> {
    fn drop(&mut self) {
        if let Some((spares, boxed)) = &self.spares
            && let Some(spares) = spares.upgrade()
        {
            self.items.clear();
            let mut spares = spares.0.lock();
            if spares.len() < Spares::MAX_KEPT {
                spares.push((boxed(take(&mut self.items)), take(&mut self.lease)));
            }
        }
    }
}

impl<T> Buffer<T> {
    /// Converts the items to another type of the same size, in place.
    pub fn map<U>(mut self, convert: impl FnMut(T) -> U) -> Buffer<U> {
        let lease = take(&mut self.lease);
        Buffer { items: self.into_vec().into_iter().map(convert).collect(), lease, spares: None }
    }

    /// Returns the items, and releases their reservation.
    pub fn into_vec(mut self) -> Vec<T> {
        self.spares = None;
        take(&mut self.items)
    }
}

impl<T> Deref for Buffer<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        &self.items
    }
}

impl<T> DerefMut for Buffer<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.items
    }
}
