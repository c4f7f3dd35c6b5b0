//! How far a session's listings have come.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;

/// The rows that running joins have listed, out of all that they have.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The rows listed so far.
    pub done: u64,
    /// The rows that there are. A LIMIT may stop before them.
    pub total: u128,
}

#[derive(Debug, Default)]
pub struct Listing {
    pub done: AtomicU64,
    pub total: OnceLock<u128>,
}

/// Blocks count their listings only in a session whose configuration has this extension.
#[derive(Debug, Default)]
pub struct Listings(Mutex<Vec<Weak<Listing>>>);

impl Listings {
    /// It counts for as long as it is kept.
    pub fn start(&self) -> Arc<Listing> {
        let (listing, mut all) = (Arc::default(), self.0.lock());
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&listing));
        listing
    }

    pub fn progress(&self) -> Option<Progress> {
        let all = self.0.lock();
        let counted = all
            .iter()
            .filter_map(Weak::upgrade)
            .filter_map(|listing| Some(Progress { done: listing.done.load(Relaxed), total: *listing.total.get()? }));
        counted.reduce(|a, b| Progress { done: a.done + b.done, total: a.total.saturating_add(b.total) })
    }
}
