//! Work on all of the current pool's threads, each pulling the next item when it is free.
//! Outside a pool, as on a thread that scans, the work stays on the caller's thread.
//!
//! Rayon's own iterators are compiled afresh for every closure and semiring, which measured 3.6 MB
//! of machine code against 0.4 MB here. That gain is also what the one `unsafe` line is for.

use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use rayon::prelude::*;

pub fn threads() -> usize {
    rayon::current_thread_index().map_or(1, |_| rayon::current_num_threads())
}

fn on_threads(items: usize, worker: &(dyn Fn() + Sync)) {
    match items.min(threads()) {
        0 | 1 => worker(),
        workers => (0..workers).into_par_iter().for_each(|_| worker()),
    }
}

/// Runs `work` on every item. Each thread has a `state` of its own, and all are given back.
pub fn fold<T, S: Send>(
    items: impl ExactSizeIterator<Item = T> + Send,
    state: impl Fn() -> S + Sync,
    work: impl Fn(&mut S, T) + Sync,
) -> Vec<S> {
    let (len, items, states) = (items.len(), Mutex::new(items), Mutex::new(Vec::new()));
    on_threads(len, &|| {
        let (mut own, next) = (state(), || items.lock().unwrap_or_else(PoisonError::into_inner).next());
        while let Some(item) = next() {
            work(&mut own, item);
        }
        states.lock().unwrap_or_else(PoisonError::into_inner).push(own);
    });
    states.into_inner().unwrap_or_else(PoisonError::into_inner)
}

pub fn for_each<T>(items: impl ExactSizeIterator<Item = T> + Send, work: impl Fn(T) + Sync) {
    let (len, items) = (items.len(), Mutex::new(items));
    on_threads(len, &|| {
        let next = || items.lock().unwrap_or_else(PoisonError::into_inner).next();
        while let Some(item) = next() {
            work(item);
        }
    });
}

/// The results, in the order of the items.
pub fn map<T, U: Send>(items: impl ExactSizeIterator<Item = T> + Send, work: impl Fn(T) -> U + Sync) -> Vec<U> {
    let mut results: Vec<Option<U>> = (0..items.len()).map(|_| None).collect();
    for_each(items.zip(&mut results), |(item, result)| *result = Some(work(item)));
    results.into_iter().flatten().collect()
}

pub fn try_map<T, U: Send, E: Send>(
    items: impl ExactSizeIterator<Item = T> + Send,
    work: impl Fn(T) -> Result<U, E> + Sync,
) -> Result<Vec<U>, E> {
    map(items, work).into_iter().collect()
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

/// The numbers below `len`, in ranges of `size`.
pub fn ranges(len: usize, size: usize) -> impl ExactSizeIterator<Item = Range<usize>> + Send {
    (0..len).step_by(size.max(1)).map(move |start| start..len.min(start + size.max(1)))
}

/// Pieces of the given lengths, end to end. `piece(n)` gives the items of piece `n`.
/// None if `go_on`, which is asked before each piece, says to stop.
#[allow(unsafe_code)]
pub fn tabulate<T: Send, I: ExactSizeIterator<Item = T>>(
    lengths: &[usize],
    go_on: &(dyn Fn() -> bool + Sync),
    piece: impl Fn(usize) -> I + Sync,
) -> Option<Vec<T>> {
    let (len, whole) = (lengths.iter().sum(), AtomicBool::new(true));
    let mut items = Vec::with_capacity(len);
    let pieces = split(&mut items.spare_capacity_mut()[..len], lengths.iter().copied());
    for_each(pieces.into_iter().enumerate(), |(number, slots)| {
        if go_on() { fill(slots, piece(number)) } else { whole.store(false, Relaxed) }
    });
    whole.into_inner().then(|| {
        // SAFETY: the pieces cover the first `len` slots, `for_each` has run on every piece, and none
        // was skipped, so `fill` has written each slot. After a panic this line is not reached.
        unsafe { items.set_len(len) };
        items
    })
}

/// Writes every slot, or panics. As arguments, `slots` and `items` are known not to overlap, which
/// lets the loop be vectorised.
#[inline(never)]
fn fill<T>(slots: &mut [MaybeUninit<T>], items: impl Iterator<Item = T>) {
    let written = slots.iter_mut().zip(items).fold(0, |written, (slot, item)| {
        slot.write(item);
        written + 1
    });
    assert_eq!(written, slots.len(), "a piece is shorter than its length");
}
