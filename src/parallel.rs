//! Work on all of the current pool's threads, each pulling the next item when it is free.
//!
//! Rayon's own iterators are compiled afresh for every closure and semiring, which measured 3.6 MB
//! of machine code against 0.4 MB here. That gain is also what the one `unsafe` line is for.

use std::mem::MaybeUninit;
use std::sync::{Mutex, PoisonError};

use rayon::prelude::*;

pub fn threads() -> usize {
    rayon::current_num_threads()
}

fn on_threads(items: usize, worker: &(dyn Fn() + Sync)) {
    if items <= 1 { worker() } else { (0..items.min(threads())).into_par_iter().for_each(|_| worker()) }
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

/// `item(0), item(1), …`, made `chunk` at a time.
#[allow(unsafe_code)]
pub fn tabulate<T: Send>(len: usize, chunk: usize, item: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let mut items = Vec::with_capacity(len);
    for_each(items.spare_capacity_mut()[..len].chunks_mut(chunk).enumerate(), |(number, slots)| {
        fill(slots, number * chunk, &item)
    });
    // SAFETY: the chunks cover the first `len` slots, and `for_each` returns only once it has run
    // on every chunk, which writes each of its slots. After a panic this line is not reached.
    unsafe { items.set_len(len) };
    items
}

/// As arguments, `slots` and `item` are known not to overlap, which lets the loop be vectorised.
#[inline(never)]
fn fill<T>(slots: &mut [MaybeUninit<T>], start: usize, item: &impl Fn(usize) -> T) {
    for (offset, slot) in slots.iter_mut().enumerate() {
        slot.write(item(start + offset));
    }
}
