//! The memory pool behind `nonesuch.memory_limit`.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow::array::RecordBatch;
use datafusion::execution::disk_manager::DiskManagerBuilder;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion_common::{Result, resources_datafusion_err};
use futures::TryStreamExt;
use sysinfo::{MemoryRefreshKind, System};

use crate::physical::Footprint;
use crate::settings::format_bytes;

/// A merge of spilled runs would otherwise take all the memory that there is, and leave none for its reader or for the
/// other threads.
const MOST_MERGED_RUNS: usize = 16;
const LIMIT_BYTES_PER_MERGED_RUN: usize = 4 << 20;

/// First come, first served, under a limit that can change between statements.
///
/// To spill takes memory too, so an operator that can spill is told to while there is still some.
#[derive(Debug, Default)]
pub struct Pool {
    pub limit: AtomicUsize,
    used: AtomicUsize,
    /// How many operators can spill.
    spillers: AtomicUsize,
}

impl Pool {
    /// How full the pool may be once `reservation` has grown.
    fn ceiling(&self, reservation: &MemoryReservation) -> usize {
        let (limit, consumer) = (self.limit.load(Relaxed), reservation.consumer());
        // Each is sure of a share, so that none spills a batch at a time because others came first.
        let can_do_with_less = consumer.can_spill() || consumer.name().starts_with("ExternalSorterMerge");
        if !can_do_with_less || reservation.size() <= limit / 8 / self.spillers.load(Relaxed).max(1) {
            limit
        } else if consumer.can_spill() && consumer.name().starts_with("ExternalSorter") {
            // To merge its batches, a sort makes a copy of their keys that can be larger than they are.
            limit / 2
        } else {
            limit - limit / 8
        }
    }
}

pub fn environment(pool: &Arc<Pool>) -> Result<Arc<RuntimeEnv>> {
    let disk = DiskManagerBuilder::default()
        .with_max_spill_merge_fan_in(MOST_MERGED_RUNS)
        .with_max_temp_directory_size(u64::MAX);
    RuntimeEnvBuilder::new().with_memory_pool(Arc::clone(pool) as _).with_disk_manager_builder(disk).build_arc()
}

/// Each thread of a sort sets memory aside for its merge, and reads runs into more. Both must fit its share of `limit`.
pub fn fit_sorts(state: &mut SessionState, limit: usize) {
    let share = limit / state.config().target_partitions().max(1);
    let runs = (share / LIMIT_BYTES_PER_MERGED_RUN).clamp(2, MOST_MERGED_RUNS);
    state.runtime_env().disk_manager.set_max_spill_merge_fan_in(runs);
    let (config, most) = (state.config_mut(), share / 8);
    if config.options().execution.sort_spill_reservation_bytes > most {
        config.options_mut().execution.sort_spill_reservation_bytes = most;
    }
}

/// The batches of `rows` that are not empty, and the memory that `owner` has reserved for them.
pub async fn collect_reserved(
    mut rows: SendableRecordBatchStream,
    owner: String,
    context: &TaskContext,
) -> Result<(Vec<RecordBatch>, MemoryReservation)> {
    let reservation = MemoryConsumer::new(owner).register(context.memory_pool());
    let (mut batches, mut footprint) = (Vec::new(), Footprint::default());
    while let Some(batch) = rows.try_next().await? {
        if batch.num_rows() > 0 {
            reservation.try_grow(footprint.add(&batch)?)?;
            batches.push(batch);
        }
    }
    Ok((batches, reservation))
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

    fn register(&self, consumer: &MemoryConsumer) {
        self.spillers.fetch_add(consumer.can_spill().into(), Relaxed);
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.spillers.fetch_sub(consumer.can_spill().into(), Relaxed);
    }

    fn grow(&self, _: &MemoryReservation, bytes: usize) {
        self.used.fetch_add(bytes, Relaxed);
    }

    fn shrink(&self, _: &MemoryReservation, bytes: usize) {
        self.used.fetch_sub(bytes, Relaxed);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        let limit = self.ceiling(reservation);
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
