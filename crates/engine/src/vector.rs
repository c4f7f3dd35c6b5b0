//! Runs a loop with the widest vector instructions that the processor has.
//!
//! The program is built for the baseline of its architecture, which is SSE2 on x86-64 and NEON on AArch64. On x86-64,
//! [`vectorized`] compiles a loop twice more, for AVX2 and for AVX-512, and picks one version when it runs. All the
//! versions come from one source, in plain Rust that the compiler can vectorize. Each use triples that loop's machine
//! code, so it is kept for the loops that were measured to gain.

use std::cell::Cell;

/// A set of vector instructions.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// What every processor of the architecture has.
    Baseline,
    /// The x86-64-v3 set, with vectors of 256 bits.
    Avx2,
    /// The AVX-512 set of Ice Lake and Zen 4, with vectors of 512 bits.
    Avx512,
}

thread_local! {
    static LIMIT: Cell<Level> = const { Cell::new(Level::Avx512) };
}

impl Level {
    /// Returns the levels that this processor can run.
    pub fn supported() -> Vec<Self> {
        let mut levels = vec![Self::Baseline];
        #[cfg(target_arch = "x86_64")]
        {
            let detected = fearless_simd::Level::new();
            levels.extend(detected.as_avx2().map(|_| Self::Avx2));
            levels.extend(detected.as_avx512().map(|_| Self::Avx512));
        }
        levels
    }

    /// Runs `work` with no instructions above this level on the current thread. Tests and benchmarks use it to compare
    /// the levels.
    pub fn limiting<T>(self, work: impl FnOnce() -> T) -> T {
        let previous = LIMIT.replace(self);
        let result = work();
        LIMIT.set(previous);
        result
    }
}

/// Calls `kernel`, compiled for the best level that the processor has.
///
/// Only the code that is inlined into the call is compiled for that level. So mark the closure `#[inline(always)]`, and
/// also any large function that it calls.
#[inline]
pub fn vectorized<T>(kernel: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    {
        use fearless_simd::Simd;

        let (detected, limit) = (fearless_simd::Level::new(), LIMIT.get());
        if let Some(avx512) = detected.as_avx512().filter(|_| limit >= Level::Avx512) {
            return avx512.vectorize(kernel);
        }
        if let Some(avx2) = detected.as_avx2().filter(|_| limit >= Level::Avx2) {
            return avx2.vectorize(kernel);
        }
    }
    kernel()
}
