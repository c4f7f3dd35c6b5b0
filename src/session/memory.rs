//! The memory pool behind `nonesuch.memory_limit`.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::common::{Result, resources_datafusion_err};
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool, MemoryReservation};
use sysinfo::{MemoryRefreshKind, System};

use crate::settings::format_bytes;

/// First come, first served, under a limit that can change between statements.
#[derive(Debug, Default)]
pub struct Pool {
    pub limit: AtomicUsize,
    used: AtomicUsize,
}

/// Two thirds of the machine's memory, or of its container's. The rest is for what nothing reserves.
pub fn default_limit() -> usize {
    let Ok(mut system) = System::new() else { return usize::MAX };
    system.refresh_memory_specifics(MemoryRefreshKind::nothing().with_ram());
    match system.total_memory() {
        0 => usize::MAX,
        total => usize::try_from(system.cgroup_limits().map_or(total, |limits| limits.total_memory.min(total)) / 3 * 2)
            .unwrap_or(usize::MAX),
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} of {} in use", format_bytes(self.reserved()), format_bytes(self.limit.load(Relaxed)))
    }
}

impl MemoryPool for Pool {
    fn name(&self) -> &str {
        "nonesuch"
    }

    fn grow(&self, _: &MemoryReservation, bytes: usize) {
        self.used.fetch_add(bytes, Relaxed);
    }

    fn shrink(&self, _: &MemoryReservation, bytes: usize) {
        self.used.fetch_sub(bytes, Relaxed);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        let limit = self.limit.load(Relaxed);
        let grown =
            self.used.fetch_update(Relaxed, Relaxed, |used| used.checked_add(bytes).filter(|total| *total <= limit));
        grown.map(drop).map_err(|_| {
            let (who, more) = (reservation.consumer().name(), format_bytes(bytes));
            resources_datafusion_err!("the memory limit was reached: {who} needs {more} more, with {self}. Raise it with --memory-limit or SET nonesuch.memory_limit")
        })
    }

    fn reserved(&self) -> usize {
        self.used.load(Relaxed)
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.limit.load(Relaxed))
    }
}
