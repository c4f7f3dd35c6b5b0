//! Tracks how far a session's enumerations have come, for a progress bar.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;

/// The rows that the running joins have enumerated, out of all that they have.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The rows enumerated so far.
    pub done: u64,
    /// The rows that there are. A LIMIT may stop before them.
    pub total: u128,
}

/// The progress of one block. Its total is set once it has been counted.
#[derive(Debug, Default)]
pub struct Enumeration {
    pub done: AtomicU64,
    pub total: OnceLock<u128>,
}

/// The enumerations that are running. Blocks report their progress only if the session's configuration has this
/// extension.
#[derive(Debug, Default)]
pub struct Enumerations(Mutex<Vec<Weak<Enumeration>>>);

impl Enumerations {
    /// Registers an enumeration, which counts until the result is dropped.
    pub fn start(&self) -> Arc<Enumeration> {
        let (enumeration, mut all) = (Arc::default(), self.0.lock());
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&enumeration));
        enumeration
    }

    /// Adds up the enumerations whose totals are known.
    pub fn progress(&self) -> Option<Progress> {
        let all = self.0.lock();
        let counted = all.iter().filter_map(Weak::upgrade).filter_map(|enumeration| {
            Some(Progress { done: enumeration.done.load(Relaxed), total: *enumeration.total.get()? })
        });
        counted.reduce(|a, b| Progress { done: a.done + b.done, total: a.total.saturating_add(b.total) })
    }
}
