//! Waits for the engine without holding the GIL.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use pyo3::prelude::*;

/// Python runs a signal's handler only when it is asked to, so a waiting thread asks this often.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Blocks until `future` is ready. If a signal's handler raises an exception first, as that of Ctrl-C does, the
/// future is dropped and the exception is returned.
///
/// A future that could stay busy for long must return to this loop now and then, as with [`yield_now`].
pub fn wait<T: Send>(py: Python<'_>, future: impl Future<Output = T> + Send) -> PyResult<T> {
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    let mut future = pin!(future);
    loop {
        let deadline = Instant::now() + SIGNAL_INTERVAL;
        let outcome = py.detach(|| {
            while let Some(remaining) = deadline.checked_duration_since(Instant::now()) {
                if let Poll::Ready(value) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
                    return Some(value);
                }
                thread::park_timeout(remaining);
            }
            None
        });
        match outcome {
            Some(value) => return Ok(value),
            None => py.check_signals()?,
        }
    }
}

/// Lets [`wait`] check for signals, and then continues at once.
pub async fn yield_now() {
    let mut has_yielded = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
