//! Linear probing, in a table whose size is a power of two and which always has an empty slot.

use nonesuch_engine::{Buffer, ExecContext, MORSEL, Result};

/// Returns the index of the first slot that passes `stops`, starting from the home slot of `hash`. An empty slot must
/// pass.
#[inline]
pub fn probe<T: Copy>(slots: &[T], hash: usize, stops: impl Fn(T) -> bool) -> usize {
    let mut at = hash & (slots.len() - 1);
    while !stops(slots[at]) {
        at = (at + 1) & (slots.len() - 1);
    }
    at
}

/// Rehashes the entries of `slots` into a table twice as large.
pub fn doubled<T: Copy + PartialEq + Send + Sync + 'static>(
    slots: &[T],
    empty: T,
    hash: impl Fn(T) -> usize,
    exec: &ExecContext,
) -> Result<Buffer<T>> {
    let mut larger = exec.filled(2 * slots.len(), empty)?;
    for slots in slots.chunks(MORSEL) {
        exec.work(slots.len())?;
        for &slot in slots.iter().filter(|&&slot| slot != empty) {
            let at = probe(&larger, hash(slot), |other| other == empty);
            larger[at] = slot;
        }
    }
    Ok(larger)
}
