//! Memory, cancellation and work, accounted for wherever a column is made.

use std::ops::{Deref, DerefMut, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::runs::runs_by_morsel;
use crate::MAX_ROWS;
use crate::parallel;

/// The most rows that a thread takes at a time.
pub const MORSEL: usize = 1 << 16;
/// The fewest rows worth waking another thread for.
const SMALLEST_MORSEL: usize = 1 << 13;
/// Smaller buffers belong to one batch, and are not worth a call to the shared budget.
const UNMETERED_BYTES: usize = 1 << 16;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the query was cancelled")]
    Cancelled,
    /// Caught by [`ExecContext::within`].
    #[error("a step took more work than it was allowed")]
    OverAllowance,
    #[error("a table in a join is over the limit of {MAX_ROWS} rows")]
    TooManyRows,
    /// Raised by the caller's [`Budget`] or [`Test`](crate::Test).
    #[error(transparent)]
    Caller(Box<dyn std::error::Error + Send + Sync>),
    #[error("internal error: {0}")]
    Internal(&'static str),
}

pub type Result<T> = std::result::Result<T, Error>;

/// Where memory is reserved.
pub trait Budget: Send + Sync {
    fn grow(&self, bytes: usize) -> Result<()>;
    fn shrink(&self, bytes: usize);
}

/// Reserved bytes, given back on drop.
#[derive(Default)]
pub struct Lease(Option<(Arc<dyn Budget>, usize)>);

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some((budget, bytes)) = &self.0 {
            budget.shrink(*bytes);
        }
    }
}

/// A slice whose memory is reserved for as long as it lives.
pub struct Buffer<T> {
    items: Vec<T>,
    lease: Lease,
}

impl<T> Buffer<T> {
    /// Converts the items to another type of the same size, in place.
    pub fn map<U>(self, convert: impl FnMut(T) -> U) -> Buffer<U> {
        Buffer { items: self.items.into_iter().map(convert).collect(), lease: self.lease }
    }

    /// The items, whose memory is then no longer reserved.
    pub fn into_vec(self) -> Vec<T> {
        self.items
    }
}

impl<T> Deref for Buffer<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.items
    }
}

impl<T> DerefMut for Buffer<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.items
    }
}

/// One query's budget, stop flag and count of operations. Clones share all three.
#[derive(Clone)]
pub struct ExecContext {
    budget: Arc<dyn Budget>,
    progress: Arc<Progress>,
    /// The most tuples in one batch of an answer.
    pub batch_size: usize,
}

#[derive(Default)]
struct Progress {
    cancelled: AtomicBool,
    operations: AtomicU64,
    /// The count past which work fails, or zero.
    allowed: AtomicU64,
}

impl ExecContext {
    pub fn new(budget: Arc<dyn Budget>, batch_size: usize) -> Self {
        Self { budget, progress: Arc::default(), batch_size }
    }

    pub fn cancel(&self) {
        self.progress.cancelled.store(true, Relaxed);
    }

    pub fn is_running(&self) -> bool {
        !self.progress.cancelled.load(Relaxed)
    }

    /// Elementary steps so far: one for each item that a pass touches.
    pub fn operations(&self) -> u64 {
        self.progress.operations.load(Relaxed)
    }

    /// Counts `steps`, and fails once the query is cancelled.
    pub fn work(&self, steps: usize) -> Result<()> {
        let before = self.progress.operations.fetch_add(steps as u64, Relaxed);
        if (1..before).contains(&self.progress.allowed.load(Relaxed)) {
            return Err(Error::OverAllowance);
        }
        if self.is_running() { Ok(()) } else { Err(Error::Cancelled) }
    }

    /// The result of `work`, unless it takes more than `steps`. Nothing else may use the meter meanwhile.
    pub fn within<T>(&self, steps: usize, work: impl FnOnce() -> Result<T>) -> Result<Option<T>> {
        self.progress.allowed.store(self.operations() + steps as u64, Relaxed);
        let result = work();
        self.progress.allowed.store(0, Relaxed);
        match result {
            Err(Error::OverAllowance) => Ok(None),
            result => result.map(Some),
        }
    }

    /// Reserves `bytes`, however few: for things that pile up.
    pub fn hold(&self, bytes: usize) -> Result<Lease> {
        self.budget.grow(bytes)?;
        Ok(Lease(Some((Arc::clone(&self.budget), bytes))))
    }

    pub fn reserve(&self, bytes: usize) -> Result<Lease> {
        if bytes < UNMETERED_BYTES { Ok(Lease::default()) } else { self.hold(bytes) }
    }

    /// Reserves room for `len` items.
    fn room<T>(&self, len: usize) -> Result<Lease> {
        // Positions are u32, and a chain's level has up to three pieces for each row.
        if len > 3 * MAX_ROWS {
            return Err(Error::TooManyRows);
        }
        self.work(len)?;
        self.reserve(len * size_of::<T>())
    }

    pub fn adopt<T>(&self, items: Vec<T>) -> Result<Buffer<T>> {
        Ok(Buffer { lease: self.room::<T>(items.len())?, items })
    }

    /// Pieces of the given lengths end to end, made on all cores. `piece(n)` gives the items of piece `n`.
    pub fn pieces<I: ExactSizeIterator<Item: Send>>(
        &self,
        lengths: &[usize],
        piece: impl Fn(usize) -> I + Sync,
    ) -> Result<Buffer<I::Item>> {
        let lease = self.room::<I::Item>(lengths.iter().sum())?;
        let items = parallel::tabulate(lengths, &|| self.is_running(), piece);
        Ok(Buffer { items: items.ok_or(Error::Cancelled)?, lease })
    }

    /// `item(0), item(1), …`, on all cores.
    pub fn tabulate<T: Send>(&self, len: usize, item: impl Fn(usize) -> T + Sync) -> Result<Buffer<T>> {
        self.in_ranges(morsels(len).collect(), |rows| rows.map(&item))
    }

    /// An item for each run, given where the runs start. The cores share the rows evenly, however long the runs are.
    pub fn tabulate_runs<T: Send>(&self, starts: &[u32], item: impl Fn(usize) -> T + Sync) -> Result<Buffer<T>> {
        self.in_ranges(runs_by_morsel(starts), |runs| runs.map(&item))
    }

    fn in_ranges<I: ExactSizeIterator<Item: Send>>(
        &self,
        tasks: Vec<Range<usize>>,
        items: impl Fn(Range<usize>) -> I + Sync,
    ) -> Result<Buffer<I::Item>> {
        self.pieces(&tasks.iter().map(Range::len).collect::<Vec<_>>(), |number| items(tasks[number].clone()))
    }

    pub fn filled<T: Clone + Send + Sync>(&self, len: usize, value: T) -> Result<Buffer<T>> {
        self.tabulate(len, |_| value.clone())
    }

    /// Each of `items` converted. Unlike [`tabulate`](Self::tabulate), it checks no index and can be vectorised.
    pub fn map<T: Sync, U: Send>(&self, items: &[T], convert: impl Fn(&T) -> U + Copy + Sync) -> Result<Buffer<U>> {
        self.concat_with(&[items], convert)
    }

    /// Each pair of `a` and `b`, which is no shorter, combined.
    pub fn zip<A: Sync, B: Sync, U: Send>(
        &self,
        a: &[A],
        b: &[B],
        combine: impl Fn(&A, &B) -> U + Copy + Sync,
    ) -> Result<Buffer<U>> {
        self.in_ranges(morsels(a.len()).collect(), |rows| {
            a[rows.clone()].iter().zip(&b[rows]).map(move |(a, b)| combine(a, b))
        })
    }

    /// `values[rows[0]], values[rows[1]], …`
    pub fn gather<T: Copy + Send + Sync>(&self, values: &[T], rows: &[u32]) -> Result<Buffer<T>> {
        self.map(rows, move |&row| values[row as usize])
    }

    /// The parts end to end, copied on all cores.
    pub fn concat<T: Copy + Send + Sync>(&self, parts: &[&[T]]) -> Result<Buffer<T>> {
        self.concat_with(parts, |&item| item)
    }

    pub fn concat_with<T: Sync, U: Send>(
        &self,
        parts: &[&[T]],
        convert: impl Fn(&T) -> U + Copy + Sync,
    ) -> Result<Buffer<U>> {
        let parts: Vec<&[T]> = parts.iter().flat_map(|part| part.chunks(morsel(part.len()))).collect();
        self.pieces(&parts.iter().map(|part| part.len()).collect::<Vec<_>>(), |number| {
            parts[number].iter().map(convert)
        })
    }

    /// For each number below `len`, the sum of `value(row)` over the rows that have it as their label.
    pub fn histogram<'a, T: Clone + Send + Sync + 'a>(
        &self,
        labels: &[u32],
        len: usize,
        zero: T,
        value: impl Fn(usize) -> &'a T + Sync,
        add: impl Fn(&T, &T) -> T + Sync,
    ) -> Result<Buffer<T>> {
        // Each core adds into sums of its own, as long as those together are no more than the rows.
        let stripes = parallel::threads().min(labels.len() / len.max(MORSEL)).max(1);
        let sum = |stripe: usize| -> Result<_> {
            let mut sums = self.filled(len, zero.clone())?;
            for rows in morsels(labels.len()).skip(stripe).step_by(stripes) {
                self.work(rows.len())?;
                let sums = &mut sums[..];
                for (row, &label) in rows.clone().zip(&labels[rows]) {
                    sums[label as usize] = add(&sums[label as usize], value(row));
                }
            }
            Ok(sums)
        };
        let mut others = parallel::try_map(0..stripes, sum)?;
        let first = others.remove(0);
        if others.is_empty() {
            return Ok(first);
        }
        self.tabulate(len, |i| others.iter().fold(first[i].clone(), |sum, other| add(&sum, &other[i])))
    }

    /// Runs `work` on each of `items`, on all cores, until the query is cancelled.
    pub fn for_each<T>(&self, items: impl ExactSizeIterator<Item = T> + Send, work: impl Fn(T) + Sync) -> Result<()> {
        parallel::for_each(items, |item| {
            if self.is_running() {
                work(item);
            }
        });
        self.work(0)
    }
}

/// How many of `len` rows a thread takes at a time: few enough that all get a share.
pub fn morsel(len: usize) -> usize {
    (len / (4 * parallel::threads())).next_power_of_two().clamp(SMALLEST_MORSEL, MORSEL)
}

/// The numbers below `len`, in ranges for one thread each.
pub fn morsels(len: usize) -> impl ExactSizeIterator<Item = Range<usize>> + Send {
    parallel::ranges(len, morsel(len))
}

impl ExecContext {
    /// Returns a context with no memory limit, for tests and benchmarks.
    pub fn unlimited(batch_size: usize) -> Self {
        struct Unlimited;
        impl Budget for Unlimited {
            fn grow(&self, _: usize) -> Result<()> {
                Ok(())
            }
            fn shrink(&self, _: usize) {}
        }
        Self::new(Arc::new(Unlimited), batch_size)
    }
}
