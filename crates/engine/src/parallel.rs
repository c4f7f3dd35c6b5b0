//! Parallel loops over the current Rayon pool.
//!
//! Each thread takes the next item when it is free. Outside a pool, as on a thread that scans a file, the work stays on
//! the caller's thread.
//!
//! Rayon's own iterators are compiled again for every closure and semiring, which measured 3.6 MB of machine code
//! against 0.4 MB for these loops. The one `unsafe` line is there for the same gain.

use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use rayon::prelude::*;

/// Returns the number of threads in the current pool, or 1 outside a pool.
pub fn threads() -> usize {
    rayon::current_thread_index().map_or(1, |_| rayon::current_num_threads())
}

/// Runs `worker` once on each thread, but on no more threads than there are `items`.
fn on_threads(items: usize, worker: &(dyn Fn() + Sync)) {
    match items.min(threads()) {
        0 | 1 => worker(),
        workers => (0..workers).into_par_iter().for_each(|_| worker()),
    }
}

/// Runs `work` on every item. Each thread makes its own accumulator by calling `state`, and all the accumulators are
/// returned.
pub fn fold<T, S: Send>(
    items: impl ExactSizeIterator<Item = T> + Send,
    state: impl Fn() -> S + Sync,
    work: impl Fn(&mut S, T) + Sync,
) -> Vec<S> {
    let (len, items, states) = (items.len(), Mutex::new(items), Mutex::new(Vec::new()));
    on_threads(len, &|| {
        let (mut own, next) = (state(), || items.lock().next());
        while let Some(item) = next() {
            work(&mut own, item);
        }
        states.lock().push(own);
    });
    states.into_inner()
}

/// Runs `work` on every item, in no particular order.
pub fn for_each<T>(items: impl ExactSizeIterator<Item = T> + Send, work: impl Fn(T) + Sync) {
    let (len, items) = (items.len(), Mutex::new(items));
    on_threads(len, &|| {
        // The closure releases the lock before the work starts. A guard in the `while let` would hold it throughout.
        let next = || items.lock().next();
        while let Some(item) = next() {
            work(item);
        }
    });
}

/// Runs `work` on every item, and returns the results in the order of the items.
pub fn map<T, U: Send>(items: impl ExactSizeIterator<Item = T> + Send, work: impl Fn(T) -> U + Sync) -> Vec<U> {
    let mut results: Vec<Option<U>> = (0..items.len()).map(|_| None).collect();
    for_each(items.zip(&mut results), |(item, result)| *result = Some(work(item)));
    results.into_iter().flatten().collect()
}

/// Works like [`map`], but returns the first error. The other items are still processed.
pub fn try_map<T, U: Send, E: Send>(
    items: impl ExactSizeIterator<Item = T> + Send,
    work: impl Fn(T) -> Result<U, E> + Sync,
) -> Result<Vec<U>, E> {
    map(items, work).into_iter().collect()
}

/// Splits `items` into consecutive slices of the given lengths, so that different threads can fill them.
pub fn split<T>(mut items: &mut [T], lengths: impl IntoIterator<Item = usize>) -> Vec<&mut [T]> {
    let cut = |len| {
        let (chunk, rest) = std::mem::take(&mut items).split_at_mut(len);
        items = rest;
        chunk
    };
    lengths.into_iter().map(cut).collect()
}

/// Splits `0..len` into ranges of `size` numbers. The last range may be shorter.
pub fn ranges(len: usize, size: usize) -> impl ExactSizeIterator<Item = Range<usize>> + Send {
    (0..len).step_by(size.max(1)).map(move |start| start..len.min(start + size.max(1)))
}

/// Builds a vector from consecutive chunks of the given lengths, in parallel and in the memory of `items`. `chunk(n)`
/// yields the items of chunk `n`.
///
/// Calls `go_on` before each chunk, and returns `None` if it ever returns false.
#[allow(unsafe_code)]
pub(crate) fn tabulate<T: Send, I: ExactSizeIterator<Item = T>>(
    mut items: Vec<T>,
    lengths: &[usize],
    go_on: &(dyn Fn() -> bool + Sync),
    chunk: impl Fn(usize) -> I + Sync,
) -> Option<Vec<T>> {
    let (len, is_complete) = (lengths.iter().sum(), AtomicBool::new(true));
    items.clear();
    items.reserve_exact(len);
    let chunks = split(&mut items.spare_capacity_mut()[..len], lengths.iter().copied());
    for_each(chunks.into_iter().enumerate(), |(number, slots)| {
        if go_on() { fill(slots, chunk(number)) } else { is_complete.store(false, Relaxed) }
    });
    if !is_complete.into_inner() {
        return None;
    }
    // SAFETY: the chunks cover the first `len` slots, `for_each` has run on every chunk, and none was skipped, so
    // `fill` has written each slot. After a panic this line is not reached.
    unsafe { items.set_len(len) };
    Some(items)
}

/// Writes every slot, or panics. In a function of its own, the compiler knows that `slots` and `items` do not overlap,
/// and can vectorize the loop.
#[inline(never)]
fn fill<T>(slots: &mut [MaybeUninit<T>], items: impl Iterator<Item = T>) {
    let written = slots.iter_mut().zip(items).fold(0, |written, (slot, item)| {
        slot.write(item);
        written + 1
    });
    assert_eq!(written, slots.len(), "a chunk is shorter than its length");
}
