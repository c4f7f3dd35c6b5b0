//! Huge pages for glibc's main heap, for as long as they are cheap.
//!
//! **Idea.** A huge page spares 511 faults, and most misses of the address cache. But a virtual machine may hand its
//! free huge pages back to the host, and one of those costs four times what small pages would. So as the heap grows,
//! the page ahead of it is timed, and the advice ends once the slow pages have cost more than the others saved.
//!
//! **Cost.** Up to 4 MiB that are never used, and a few slow pages. A query on ten million rows takes a fifth less time,
//! which is what the `unsafe` here is for.

use std::ops::Range;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

const PAGE: usize = 2 << 20;
/// About what its small pages would take, in microseconds.
const SMALL_PAGES_TIME: i64 = 1_600;

/// The microseconds that huge pages have saved, and those that they may lose.
static CREDIT: AtomicI64 = AtomicI64::new(12_000);
/// Where the advice ends. Past every address, once the credit is spent.
static ADVISED: AtomicUsize = AtomicUsize::new(0);

/// `block`, which has `size` bytes and was just allocated.
#[inline]
pub fn in_huge_pages(block: *mut u8, size: usize) -> *mut u8 {
    // glibc writes just past each block before we see it, and a page that was touched stays small.
    let end = (block.addr() + size).next_multiple_of(PAGE) + PAGE;
    if end > ADVISED.load(Relaxed) && !block.is_null() {
        extend(block.addr() / PAGE * PAGE..end);
    }
    block
}

fn extend(pages: Range<usize>) {
    // SAFETY: with no increment it only tells where the main heap ends.
    if pages.end > unsafe { libc::sbrk(0) }.addr() {
        return;
    }
    let pages = ADVISED.fetch_max(pages.end, Relaxed).max(pages.start)..pages.end;
    if pages.is_empty() {
        return;
    }
    advise(pages.clone(), libc::MADV_HUGEPAGE);
    let start = thread_time();
    advise(pages.end - PAGE..pages.end, libc::MADV_POPULATE_WRITE);
    let each = SMALL_PAGES_TIME - thread_time().saturating_sub(start).as_micros() as i64;
    let saved = each * (pages.len() / PAGE) as i64;
    if CREDIT.fetch_add(saved, Relaxed) + saved < 0 {
        ADVISED.store(usize::MAX, Relaxed);
        advise(pages, libc::MADV_NOHUGEPAGE);
    }
}

fn advise(pages: Range<usize>, advice: libc::c_int) {
    // SAFETY: none of our advice changes a byte, and an address that is not mapped is only an error.
    unsafe { libc::madvise(std::ptr::without_provenance_mut(pages.start), pages.len(), advice) };
}

/// Unlike the clock's, it stands still while another thread has the core.
fn thread_time() -> Duration {
    // SAFETY: a `timespec` is plain numbers, and the call writes only to it.
    let time = unsafe {
        let mut time = std::mem::zeroed::<libc::timespec>();
        libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time);
        time
    };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
