//! Removes temporary files and unfinished uploads, even if the process exits before their owners are dropped.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

/// The lock is held while the action runs, so that whoever else needs it done waits for its end.
type Action = Arc<Mutex<Option<Box<dyn FnOnce() + Send>>>>;

struct Pending {
    actions: BTreeMap<u64, Action>,
    next_number: u64,
    is_exiting: bool,
}

static PENDING: Mutex<Pending> = Mutex::new(Pending { actions: BTreeMap::new(), next_number: 0, is_exiting: false });

/// An action that runs once: when this is dropped, or in [`clean_up_before_exit`] if that comes first.
pub struct Cleanup {
    number: u64,
    action: Action,
}

impl Cleanup {
    /// Calls `make`, which returns something temporary and the action that removes it. The process cannot clean up
    /// between the making and the registering.
    pub fn register<T, F: FnOnce() + Send + 'static>(
        make: impl FnOnce() -> io::Result<(T, F)>,
    ) -> io::Result<(T, Self)> {
        let mut pending = PENDING.lock();
        if pending.is_exiting {
            return Err(io::Error::other("the process is exiting"));
        }
        let (made, action) = make()?;
        let (number, action): (_, Action) = (pending.next_number, Arc::new(Mutex::new(Some(Box::new(action)))));
        pending.next_number += 1;
        pending.actions.insert(number, Arc::clone(&action));
        Ok((made, Self { number, action }))
    }

    /// Drops the action without running it.
    #[cfg(feature = "cluster")]
    pub fn dismiss(self) {
        self.action.lock().take();
    }
}

impl Drop for Cleanup {
    fn drop(&mut self) {
        run(&self.action);
        PENDING.lock().actions.remove(&self.number);
    }
}

fn run(action: &Action) {
    let mut locked = action.lock();
    if let Some(action) = locked.take() {
        action();
    }
}

/// Removes the temporary files of every [`Database`](crate::Database), and aborts their unfinished uploads.
///
/// A statement that is dropped does so itself, but on other threads and a moment later. So call this just before the
/// process exits, as on a signal. From then on, no statement can spill or COPY.
pub fn clean_up_before_exit() {
    let actions: Vec<_> = {
        let mut pending = PENDING.lock();
        pending.is_exiting = true;
        pending.actions.values().cloned().collect()
    };
    actions.iter().for_each(run);
}
