//! The context in which a query runs.
//!
//! Every large buffer is made here. That gives one place in which to reserve memory, check for cancellation, count the
//! work and spread it over the threads.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use super::memory::{Boxer, Budget, Buffer, Lease, Spares};
use super::runs::runs_by_morsel;
use crate::{Error, MAX_ROWS, Result, parallel};

/// The greatest number of rows that a thread takes at a time.
pub const MORSEL: usize = 1 << 16;
/// The least number of rows for which it pays to wake another thread.
const SMALLEST_MORSEL: usize = 1 << 15;
/// A buffer smaller than this belongs to one batch, and is not worth a call to the shared budget.
const MIN_RESERVED_BYTES: usize = 1 << 16;
/// Allocators reuse the memory of buffers that are smaller than this by themselves.
const MIN_SPARE_BYTES: usize = 1 << 22;

/// Holds one query's memory budget, cancellation flag and count of operations. Clones share all three.
#[derive(Clone)]
pub struct ExecContext {
    budget: Arc<dyn Budget>,
    progress: Arc<Progress>,
    /// This is alive during [`reusing_buffers`](Self::reusing_buffers).
    spares: Weak<Spares>,
    /// The greatest number of tuples in one batch of an answer.
    pub batch_size: usize,
}

#[derive(Default)]
struct Progress {
    cancelled: AtomicBool,
    operations: AtomicU64,
    /// The count of operations past which work fails, or zero if there is no limit.
    work_limit: AtomicU64,
}

impl ExecContext {
    /// Returns a context for a new query.
    pub fn new(budget: Arc<dyn Budget>, batch_size: usize) -> Self {
        Self { budget, progress: Arc::default(), spares: Weak::new(), batch_size }
    }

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

    /// Runs `work` with a context that keeps the memory of large buffers for the next ones. That memory is freed when
    /// `work` returns, or when the budget runs out.
    pub fn reusing_buffers<T>(&self, work: impl FnOnce(&Self) -> T) -> T {
        let spares = Arc::default();
        work(&Self { spares: Arc::downgrade(&spares), ..self.clone() })
    }

    /// Makes the query stop soon: its next counted operation fails with [`Error::Cancelled`].
    pub fn cancel(&self) {
        self.progress.cancelled.store(true, Relaxed);
    }

    /// Returns false once the query has been cancelled.
    #[inline]
    pub(crate) fn is_running(&self) -> bool {
        !self.progress.cancelled.load(Relaxed)
    }

    /// Returns the number of elementary steps so far: one for each item that a pass has touched.
    pub fn operations(&self) -> u64 {
        self.progress.operations.load(Relaxed)
    }

    /// Adds `steps` to the count of operations. Fails if the query has been cancelled, or is over its work limit.
    #[inline]
    pub fn work(&self, steps: usize) -> Result<()> {
        let before = self.progress.operations.fetch_add(steps as u64, Relaxed);
        let limit = self.progress.work_limit.load(Relaxed);
        if limit != 0 && limit < before {
            return Err(Error::OverWorkLimit);
        }
        if self.is_running() { Ok(()) } else { Err(Error::Cancelled) }
    }

    /// Runs `work`, and returns `None` if it takes more than `steps` operations. No other work may use this context
    /// meanwhile, because its operations would be counted too.
    pub(crate) fn with_work_limit<T>(&self, steps: usize, work: impl FnOnce() -> Result<T>) -> Result<Option<T>> {
        self.progress.work_limit.store(self.operations() + steps as u64, Relaxed);
        let result = work();
        self.progress.work_limit.store(0, Relaxed);
        match result {
            Err(Error::OverWorkLimit) => Ok(None),
            result => result.map(Some),
        }
    }

    /// Reserves `bytes`, however few they are. Use it for small allocations that accumulate, such as buffered batches.
    pub fn hold(&self, bytes: usize) -> Result<Lease> {
        self.budget.grow(bytes).or_else(|error| {
            self.spares.upgrade().ok_or(error)?.clear();
            self.budget.grow(bytes)
        })?;
        Ok(Lease(Some((Arc::clone(&self.budget), bytes))))
    }

    /// Reserves `bytes`, unless they are too few to be worth a call to the budget.
    pub fn reserve(&self, bytes: usize) -> Result<Lease> {
        if bytes < MIN_RESERVED_BYTES { Ok(Lease::default()) } else { self.hold(bytes) }
    }

    /// Reserves the memory of `len` items, and counts the work of writing them.
    fn reserve_items<T>(&self, len: usize) -> Result<Lease> {
        // Positions are u32, and a level of a chain has up to three segments for each row.
        if len > 3 * MAX_ROWS {
            return Err(Error::TooManyRows);
        }
        self.work(len)?;
        self.reserve(len * size_of::<T>())
    }

    /// Turns `items` into a buffer, reserving the memory that they already take.
    pub fn adopt<T>(&self, items: Vec<T>) -> Result<Buffer<T>> {
        Ok(Buffer { lease: self.reserve_items::<T>(items.len())?, items, spares: None })
    }

    /// Builds a buffer from consecutive chunks of the given lengths, in parallel. `chunk(n)` yields the items of chunk
    /// `n`.
    pub(crate) fn tabulate_chunks<I: ExactSizeIterator<Item: Send + 'static>>(
        &self,
        lengths: &[usize],
        chunk: impl Fn(usize) -> I + Sync,
    ) -> Result<Buffer<I::Item>> {
        let len = lengths.iter().sum();
        let spares = if len * size_of::<I::Item>() < MIN_SPARE_BYTES { None } else { self.spares.upgrade() };
        let (items, lease) = match spares.as_ref().and_then(|spares| spares.take(len)) {
            Some(spare) => self.work(len).map(|()| spare)?,
            None => (Vec::new(), self.reserve_items::<I::Item>(len)?),
        };
        let items = parallel::tabulate(items, lengths, &|| self.is_running(), chunk).ok_or(Error::Cancelled)?;
        let boxed: Boxer<I::Item> = |items| Box::new(items);
        Ok(Buffer { items, lease, spares: spares.map(|spares| (Arc::downgrade(&spares), boxed)) })
    }

    /// Returns `[item(0), item(1), …, item(len - 1)]`, computed in parallel.
    pub fn tabulate<T: Send + 'static>(&self, len: usize, item: impl Fn(usize) -> T + Sync) -> Result<Buffer<T>> {
        self.in_ranges(morsels(len).collect(), |rows| rows.map(&item))
    }

    /// Computes one item for each run of rows, given where the runs start. The threads get about equally many rows,
    /// however long the runs are.
    pub(crate) fn tabulate_runs<T: Send + 'static>(
        &self,
        starts: &[u32],
        item: impl Fn(usize) -> T + Sync,
    ) -> Result<Buffer<T>> {
        self.in_ranges(runs_by_morsel(starts), |runs| runs.map(&item))
    }

    /// Concatenates the `items` of each range in `tasks`, computing the ranges in parallel.
    fn in_ranges<I: ExactSizeIterator<Item: Send + 'static>>(
        &self,
        tasks: Vec<Range<usize>>,
        items: impl Fn(Range<usize>) -> I + Sync,
    ) -> Result<Buffer<I::Item>> {
        self.tabulate_chunks(&tasks.iter().map(Range::len).collect::<Vec<_>>(), |number| items(tasks[number].clone()))
    }

    /// Returns `len` copies of `value`.
    pub fn filled<T: Clone + Send + Sync + 'static>(&self, len: usize, value: T) -> Result<Buffer<T>> {
        self.tabulate(len, |_| value.clone())
    }

    /// Converts each of `items`. Unlike [`tabulate`](Self::tabulate), it has no bounds checks, and so can be
    /// vectorized.
    pub fn map<T: Sync, U: Send + 'static>(
        &self,
        items: &[T],
        convert: impl Fn(&T) -> U + Copy + Sync,
    ) -> Result<Buffer<U>> {
        self.concat_with(&[items], convert)
    }

    /// Combines each item of `a` with the item of `b` at the same index. `b` must be at least as long as `a`.
    pub fn zip<A: Sync, B: Sync, U: Send + 'static>(
        &self,
        a: &[A],
        b: &[B],
        combine: impl Fn(&A, &B) -> U + Copy + Sync,
    ) -> Result<Buffer<U>> {
        self.in_ranges(morsels(a.len()).collect(), |rows| {
            a[rows.clone()].iter().zip(&b[rows]).map(move |(a, b)| combine(a, b))
        })
    }

    /// Returns `[values[rows[0]], values[rows[1]], …]`.
    pub fn gather<T: Copy + Send + Sync + 'static>(&self, values: &[T], rows: &[u32]) -> Result<Buffer<T>> {
        self.map(rows, move |&row| values[row as usize])
    }

    /// Concatenates `parts`, copying them in parallel.
    pub fn concat<T: Copy + Send + Sync + 'static>(&self, parts: &[&[T]]) -> Result<Buffer<T>> {
        self.concat_with(parts, |&item| item)
    }

    /// Concatenates `parts`, converting each item on the way.
    pub fn concat_with<T: Sync, U: Send + 'static>(
        &self,
        parts: &[&[T]],
        convert: impl Fn(&T) -> U + Copy + Sync,
    ) -> Result<Buffer<U>> {
        let parts: Vec<&[T]> = parts.iter().flat_map(|part| part.chunks(morsel(part.len()))).collect();
        self.tabulate_chunks(&parts.iter().map(|part| part.len()).collect::<Vec<_>>(), |number| {
            parts[number].iter().map(convert)
        })
    }

    /// Sums `value(row)` by label: item `i` of the result is the sum over the rows for which `labels[row]` is `i`.
    /// Every label must be below `len`.
    pub(crate) fn histogram<'a, T: Clone + Send + Sync + 'static>(
        &self,
        labels: &[u32],
        len: usize,
        zero: T,
        value: impl Fn(usize) -> &'a T + Sync,
        add: impl Fn(&T, &T) -> T + Sync,
    ) -> Result<Buffer<T>> {
        // Each thread adds into an array of its own, as long as those arrays together are no longer than the input.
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

    /// Runs `work` on each of `items` in parallel. Once the query is cancelled, it skips the rest and fails.
    pub(crate) fn for_each<T>(
        &self,
        items: impl ExactSizeIterator<Item = T> + Send,
        work: impl Fn(T) + Sync,
    ) -> Result<()> {
        parallel::for_each(items, |item| {
            if self.is_running() {
                work(item);
            }
        });
        self.work(0)
    }
}

/// Returns how many of `len` rows a thread takes at a time: few enough that every thread gets a share.
pub fn morsel(len: usize) -> usize {
    (len / (4 * parallel::threads())).next_power_of_two().clamp(SMALLEST_MORSEL, MORSEL)
}

/// Splits `0..len` into morsels.
pub fn morsels(len: usize) -> impl ExactSizeIterator<Item = Range<usize>> + Send {
    parallel::ranges(len, morsel(len))
}
