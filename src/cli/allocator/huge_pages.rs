//! Huge pages for the program's code, and for glibc's main heap as long as they are cheap.
//!
//! **Idea.** A huge page saves 511 page faults and most TLB misses. But a virtual machine may return its free huge
//! pages to the host, and faulting one of those in costs four times as much as small pages would. So as the heap
//! grows, we time the fault of the huge page just past its end. We stop asking for huge pages once the slow ones have
//! cost more than the fast ones saved.
//!
//! **Cost.** Up to 4 MiB are never used, and a few pages are slow. A query on ten million rows takes a fifth less
//! time. That gain is the reason for the `unsafe` code here.

use std::ops::Range;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

const PAGE: usize = 2 << 20;
/// About how long it takes to fault in the same memory as small pages.
const SMALL_PAGES_MICROS: i64 = 1_600;

/// The microseconds that huge pages have saved so far, plus an initial allowance that they may lose.
static CREDIT: AtomicI64 = AtomicI64::new(12_000);
/// The address up to which huge pages have been timed. It is `usize::MAX` once the credit is spent.
static TIMED: AtomicUsize = AtomicUsize::new(0);

/// Requests huge pages for `block`, which has `size` bytes and was just allocated, and returns it.
#[inline]
pub fn in_huge_pages(block: *mut u8, size: usize) -> *mut u8 {
    let end = block.addr() + size;
    // The next page is timed while half a page is still free, so that glibc has not yet touched it.
    if end + PAGE / 2 > TIMED.load(Relaxed) && !block.is_null() {
        extend(block.addr() / PAGE * PAGE..end.next_multiple_of(PAGE) + PAGE);
    }
    block
}

/// Makes glibc skip the rest of the heap's first page. That page has been touched, and so would stay small.
pub fn skip_first_page() {
    // A block of this size makes the heap grow from its initial size.
    const FIRST_BYTES: usize = 160 << 10;
    // SAFETY: the blocks are leaked, and their bytes are never used.
    unsafe {
        let end = in_huge_pages(libc::malloc(FIRST_BYTES).cast(), FIRST_BYTES).addr() + FIRST_BYTES;
        std::hint::black_box(libc::malloc(end.next_multiple_of(PAGE) - end));
    }
}

/// Has the kernel read the program's code into huge pages, if it is not cached yet. Every later process then maps it
/// with fewer and cheaper faults, which saves a fifth of a small query's time.
pub fn advise_code() {
    unsafe extern "C" {
        /// The linker puts these at the start of the program, and at the end of its code.
        static __executable_start: u8;
        static etext: u8;
    }
    advise((&raw const __executable_start).addr()..(&raw const etext).addr(), libc::MADV_HUGEPAGE);
}

/// Requests huge pages for the addresses in `pages` that are new and in the main heap, and updates the credit.
fn extend(pages: Range<usize>) {
    // SAFETY: with no increment, `sbrk` only tells where the main heap ends.
    let heap_end = unsafe { libc::sbrk(0) }.addr();
    if pages.end > heap_end {
        return;
    }
    let pages = TIMED.fetch_max(pages.end, Relaxed).max(pages.start)..pages.end;
    if pages.is_empty() {
        return;
    }

    // glibc writes just past each block before we see it, and a page that was touched stays small. So the advice covers
    // the rest of the heap too.
    advise(pages.start..heap_end, libc::MADV_HUGEPAGE);
    let start = thread_time();
    advise(pages.end - PAGE..pages.end, libc::MADV_POPULATE_WRITE);
    let saved_per_page = SMALL_PAGES_MICROS - thread_time().saturating_sub(start).as_micros() as i64;
    let saved = saved_per_page * (pages.len() / PAGE) as i64;
    if CREDIT.fetch_add(saved, Relaxed) + saved < 0 {
        TIMED.store(usize::MAX, Relaxed);
        advise(pages.start..heap_end, libc::MADV_NOHUGEPAGE);
    }
}

fn advise(pages: Range<usize>, advice: libc::c_int) {
    // SAFETY: none of our advice changes a byte, and an address that is not mapped is only an error.
    unsafe { libc::madvise(std::ptr::without_provenance_mut(pages.start), pages.len(), advice) };
}

/// Returns this thread's CPU time, which does not advance while another thread has the core.
fn thread_time() -> Duration {
    // SAFETY: a `timespec` is plain numbers, and the call writes only to it.
    let time = unsafe {
        let mut time = std::mem::zeroed::<libc::timespec>();
        libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time);
        time
    };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
