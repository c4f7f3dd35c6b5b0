//! The memory pool behind `nonesuch.memory_limit`.

use std::fmt;
use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow::array::RecordBatch;
use datafusion::execution::disk_manager::DiskManagerBuilder;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion_common::{Result, resources_err};
use futures::TryStreamExt;
use sysinfo::{MemoryRefreshKind, System};

use super::spill_files::SpillFiles;
use crate::physical::Footprint;
use crate::settings::format_bytes;

/// The most spilled runs that a sort merges at once. Without a bound, the merge would take all the memory, and leave
/// none for its reader or for the other threads.
const MAX_MERGED_RUNS: usize = 16;
/// A thread merges one run for each so many bytes of its share of the limit.
const LIMIT_BYTES_PER_MERGED_RUN: usize = 4 << 20;

/// A pool that grants memory in the order of the requests, under a limit that can change between statements.
///
/// Spilling takes memory too, so an operator that can spill is refused while the pool still has some left.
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
        let can_do_with_less = consumer.can_spill() || consumer.name().starts_with("ExternalSorterMerge");
        // Each such operator is sure of a share, so that none must spill every batch because others came first.
        let assured_share = limit / 8 / self.spillers.load(Relaxed).max(1);
        if !can_do_with_less || reservation.size() <= assured_share {
            limit
        } else if consumer.can_spill() && consumer.name().starts_with("ExternalSorter") {
            // To merge its batches, a sort makes a copy of their keys that can be larger than they are.
            limit / 2
        } else {
            limit - limit / 8
        }
    }
}

/// DataFusion's runtime environment, with `pool` for its memory and no limit on the disk that it spills to.
pub fn environment(pool: &Arc<Pool>) -> Result<Arc<RuntimeEnv>> {
    let disk = DiskManagerBuilder::default()
        .with_max_spill_merge_fan_in(MAX_MERGED_RUNS)
        .with_temp_file_factory(Arc::new(SpillFiles));
    RuntimeEnvBuilder::new().with_memory_pool(Arc::clone(pool) as _).with_disk_manager_builder(disk).build_arc()
}

/// Sizes DataFusion's sorts for `limit`. Each thread of a sort sets some memory aside for its merge, and reads spilled
/// runs into more. Both must fit into that thread's share of the limit.
pub fn fit_sorts(state: &mut SessionState, limit: usize) {
    let share = limit / state.config().target_partitions().max(1);
    let runs = (share / LIMIT_BYTES_PER_MERGED_RUN).clamp(2, MAX_MERGED_RUNS);
    state.runtime_env().disk_manager.set_max_spill_merge_fan_in(runs);

    let max_reservation = share / 8;
    if state.config_options().execution.sort_spill_reservation_bytes > max_reservation {
        state.config_mut().options_mut().execution.sort_spill_reservation_bytes = max_reservation;
    }
}

/// Collects the batches of `rows` that are not empty, and reserves their memory in the name of `owner`.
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

/// Two thirds of the memory that the process may take. The rest is left for allocations that are not reserved.
pub fn default_limit() -> usize {
    let Ok(mut system) = System::new() else { return usize::MAX };
    system.refresh_memory_specifics(MemoryRefreshKind::nothing().with_ram());
    let machine = Some(system.total_memory()).filter(|&bytes| bytes > 0);
    let cgroups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let total = machine.into_iter().chain(cgroup_limit(&cgroups, Path::new("/sys/fs/cgroup"))).min();
    total.and_then(|bytes| usize::try_from(bytes / 3 * 2).ok()).unwrap_or(usize::MAX)
}

/// Returns the least memory limit of the cgroups that `memberships` lists, and of their ancestors. The list has the form
/// of `/proc/self/cgroup`. A container may see only the top of that path, which is then mounted as the root.
fn cgroup_limit(memberships: &str, mount: &Path) -> Option<u64> {
    let mut limits = Vec::new();
    for line in memberships.lines() {
        let (root, files, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => (mount.to_path_buf(), &["memory.max", "memory.high"][..], group),
            [_, controllers, group] if controllers.split(',').any(|name| name == "memory") => {
                (mount.join("memory"), &["memory.limit_in_bytes"][..], group)
            }
            _ => continue,
        };
        for ancestor in Path::new(group.trim_start_matches('/')).ancestors() {
            let read = |file| fs::read_to_string(root.join(ancestor).join(file)).ok()?.trim().parse::<u64>().ok();
            limits.extend(files.iter().filter_map(read));
        }
    }
    limits.into_iter().min()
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
        let grow = |used: usize| used.checked_add(bytes).filter(|total| *total <= limit);
        if self.used.fetch_update(Relaxed, Relaxed, grow).is_ok() {
            return Ok(());
        }
        let (consumer, more) = (reservation.consumer().name(), format_bytes(bytes));
        resources_err!(
            "the memory limit was reached: {consumer} needs {more} more, with {self}. \
             Raise it with --memory-limit or SET nonesuch.memory_limit"
        )
    }

    fn reserved(&self) -> usize {
        self.used.load(Relaxed)
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.limit.load(Relaxed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_is_the_least_from_the_own_cgroup_up() {
        let mount = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("memory.max", "9000\n"),
            ("jobs/memory.max", "5000\n"),
            ("jobs/one/memory.max", "max\n"),
            ("jobs/two/memory.high", "300\n"),
            ("memory/slurm/job/memory.limit_in_bytes", "700\n"),
        ] {
            let path = mount.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(&path, text)).unwrap();
        }
        let limit = |memberships| cgroup_limit(memberships, mount.path());
        assert_eq!(limit("0::/jobs/one\n"), Some(5000));
        assert_eq!(limit("0::/jobs/two\n"), Some(300));
        assert_eq!(limit("0::/not/mounted\n"), Some(9000));
        assert_eq!(limit("5:cpu:/jobs/two\n4:memory:/slurm/job/step\n"), Some(700));
        assert_eq!(limit(""), None);
    }
}
