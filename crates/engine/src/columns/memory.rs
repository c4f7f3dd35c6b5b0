//! Buffers whose memory is reserved from a budget, so that a query that is too large fails with an error.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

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
}

impl<T> Buffer<T> {
    /// Converts the items to another type of the same size, in place.
    pub fn map<U>(self, convert: impl FnMut(T) -> U) -> Buffer<U> {
        Buffer { items: self.items.into_iter().map(convert).collect(), lease: self.lease }
    }

    /// Returns the items, and releases their reservation.
    pub fn into_vec(self) -> Vec<T> {
        self.items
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
