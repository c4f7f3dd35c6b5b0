//! Submits a plan to the scheduler, and fetches its rows.
//!
//! Ballista's own client would leave a job running when its query is dropped, and fail if an executor is lost between
//! the end of the job and the fetch.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use ballista_core::error::BallistaError;
use ballista_core::ids::new_instance_id;
use ballista_core::serde::protobuf::execute_query_params::Query;
use ballista_core::serde::protobuf::job_status::Status;
use ballista_core::serde::protobuf::{
    CancelJobParams, ExecuteQueryParams, GetJobStatusParams, PartitionLocation, execute_query_result,
};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion_common::{DataFusionError, Result, internal_datafusion_err, internal_err};
use datafusion_proto::physical_plan::AsExecutionPlan;
use datafusion_proto::protobuf::PhysicalPlanNode;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use tokio::sync::oneshot;

use super::calls::{Suspect, request_with};
use super::network::{Network, Scheduler};
use super::operator::Codec;
use super::wire::{TaskFailure, garbled, loggable};
use crate::error::{Error, ErrorKind};
use crate::physical::sharding::{Run, Slice, cast_batch};

const MAX_TRIES: usize = 3;
/// The pause between two requests for a job's status grows from the start of this range to its end.
const POLL_INTERVAL: std::ops::Range<Duration> = Duration::from_millis(5)..Duration::from_millis(100);
/// The pause between two renewals of the lease of a job whose rows are being fetched.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);
/// A client waits this long for the scheduler to hear that a job is over. Otherwise the job's lease runs out.
const RELEASE_TIMEOUT: Duration = Duration::from_millis(200);

/// The rows of a job, on this machine's disk.
pub struct Answer {
    pub rows: Slice,
    /// The number of executors that the rows came from.
    pub executors: usize,
}

/// Where the rows of a job are, or why it failed.
type Outcome = std::result::Result<Vec<PartitionLocation>, String>;

/// Runs `plan` on the cluster, and returns all its rows under `schema`. A job is submitted again if the cluster is to
/// blame for its failure, and then avoids the executors from which rows could not be fetched.
pub async fn run_job(
    plan: Arc<dyn ExecutionPlan>,
    schema: &SchemaRef,
    scheduler: &Scheduler,
    run: &Run,
) -> Result<Answer> {
    let (shards, mut bytes) = (plan.output_partitioning().partition_count(), Vec::new());
    PhysicalPlanNode::try_from_physical_plan(plan, &Codec::default())?.try_encode(&mut bytes)?;

    let (mut suspects, mut failures) = (Vec::new(), Vec::new());
    for _ in 0..MAX_TRIES {
        let (_lease, outcome) = Lease::submit(bytes.clone(), suspects.clone(), scheduler)?;
        let locations = match outcome.await.map_err(|_| internal_datafusion_err!("the thread of a job has ended"))?? {
            Ok(locations) => latest(locations, shards)?,
            Err(failure) => match TaskFailure::within(&failure) {
                Some(failure) => return Err(failure.into()),
                None => {
                    failures.push(failure);
                    continue;
                }
            },
        };

        let (threads, suspect) = (run.context.session_config().target_partitions(), Arc::new(OnceLock::new()));
        let share = |thread| {
            let own = locations.iter().skip(thread).step_by(threads).cloned().collect();
            fetched(own, Arc::clone(schema), scheduler.network.clone(), Arc::clone(&suspect))
        };
        match (Slice::write((0..threads).map(share).collect(), schema, None, run).await, suspect.get()) {
            (Err(_), Some(suspect)) => {
                failures.push(suspect.fault.clone());
                suspects.push(suspect.clone());
            }
            (rows, _) => {
                let executors = locations.iter().filter_map(|location| location.executor_meta.as_ref());
                return Ok(Answer { rows: rows?, executors: executors.unique_by(|executor| &executor.id).count() });
            }
        }
    }
    Err(scheduler
        .failure(format!("a job failed {MAX_TRIES} times: {}", failures.iter().unique().join("; then ")))
        .into())
}

/// Returns the last of the `locations` of each of the `shards`. Ballista also lists those from before it ran a shard
/// again, whose rows would then be counted twice.
fn latest(locations: Vec<PartitionLocation>, shards: usize) -> Result<Vec<PartitionLocation>> {
    let shard = |location: &PartitionLocation| location.partition_id.as_ref().map(|id| id.partition_id);
    let by_shard: BTreeMap<_, _> = locations.into_iter().map(|location| (shard(&location), location)).collect();
    if by_shard.len() != shards {
        return internal_err!("a job of {shards} shards has the rows of {}", by_shard.len());
    }
    Ok(by_shard.into_values().collect())
}

/// Returns a stream that fetches the rows at `locations`, one after another. If it fails, it sets `suspect`.
fn fetched(
    locations: Vec<PartitionLocation>,
    schema: SchemaRef,
    network: Network,
    suspect: Arc<OnceLock<Suspect>>,
) -> SendableRecordBatchStream {
    let batches = stream::iter(locations).flat_map(move |location| {
        let (executor, suspect) = (location.executor_meta.clone().unwrap_or_default(), Arc::clone(&suspect));
        let blame = move |error: &DataFusionError| {
            let (host, port, cause) = (&executor.host, executor.port, loggable(&error.to_string()));
            let fault = format!("the executor at {host}:{port} did not deliver its rows to the client ({cause})");
            suspect.get_or_init(|| Suspect { id: executor.id.clone(), fault });
        };
        stream::once(fetch(location, network.clone())).try_flatten().inspect_err(blame)
    });
    let own = Arc::clone(&schema);
    Box::pin(RecordBatchStreamAdapter::new(schema, batches.map(move |batch| cast_batch(&batch?, &own))))
}

async fn fetch(location: PartitionLocation, network: Network) -> Result<SendableRecordBatchStream> {
    let (layout, file) = (location.layout(), location.file_id);
    let (executor, partition) = location.executor_meta.zip(location.partition_id).ok_or_else(garbled)?;
    let client = network.connect_to_executor(&executor.host, executor.port as u16).await;
    let mut client = client.map_err(BallistaError::into_datafusion)?;
    client
        .fetch_partition(&executor.id, &partition.into(), file, layout, false)
        .await
        .map_err(BallistaError::into_datafusion)
}

/// Keeps a job and its files on the cluster until it is dropped.
///
/// The lease is renewed on a thread and a connection of its own, since the database's threads may be busy or closing.
struct Lease {
    /// Dropping this tells the thread to end the job.
    held: Option<oneshot::Sender<()>>,
    /// This disconnects when the thread ends.
    released: parking_lot::Mutex<mpsc::Receiver<()>>,
}

impl Lease {
    /// Submits `plan` as a job. Returns its lease, and the channel on which its outcome will come.
    fn submit(
        plan: Vec<u8>,
        suspects: Vec<Suspect>,
        scheduler: &Scheduler,
    ) -> Result<(Self, oneshot::Receiver<Result<Outcome>>)> {
        let ((held, dropped), (report, outcome)) = (oneshot::channel::<()>(), oneshot::channel());
        let (alive, released) = mpsc::channel();
        let (address, network) = (scheduler.address.clone(), scheduler.network.clone());
        let hold = async move {
            let _alive = alive;
            let job = match async { Job::submit(plan, &suspects, Scheduler::at(&address, network)?).await }.await {
                Ok(job) => job,
                Err(error) => return drop(report.send(Err(error))),
            };
            let renewing = async {
                let _ = report.send(job.finished().await);
                loop {
                    tokio::time::sleep(RENEWAL_INTERVAL).await;
                    let _ = job.status().await;
                }
            };
            tokio::select! {
                _ = dropped => job.release().await,
                () = renewing => {}
            }
        };

        let no_thread = |error| Error::new(ErrorKind::Limit, format!("cannot start a thread for a job: {error}"));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(no_thread)?;
        std::thread::Builder::new().spawn(move || runtime.block_on(hold)).map_err(no_thread)?;
        Ok((Self { held: Some(held), released: released.into() }, outcome))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        // The process may be about to exit, so this waits a little for the thread.
        self.held = None;
        let _ = self.released.get_mut().recv_timeout(RELEASE_TIMEOUT);
    }
}

/// A job that has been submitted.
struct Job {
    id: String,
    scheduler: Scheduler,
}

impl Job {
    async fn submit(plan: Vec<u8>, suspects: &[Suspect], scheduler: Scheduler) -> Result<Self> {
        let job = ExecuteQueryParams {
            query: Some(Query::PhysicalPlan(plan)),
            session_id: "nonesuch".into(),
            operation_id: new_instance_id(),
            settings: Vec::new(),
        };
        let job = &job;
        let reply =
            scheduler.call(|mut calls| async move { calls.execute_query(request_with(job.clone(), &suspects)).await });
        match reply.await?.into_inner().result {
            Some(execute_query_result::Result::Success(job)) => Ok(Self { id: job.job_id, scheduler }),
            refusal => Err(scheduler.failure(format!("it refused a job: {refusal:?}")).into()),
        }
    }

    /// Returns the job's last status if it has ended, and renews its lease.
    async fn status(&self) -> Result<Option<Status>> {
        let job = || GetJobStatusParams { job_id: self.id.clone() };
        let reply = self.scheduler.call(|mut calls| async move { calls.get_job_status(job()).await }).await?;
        Ok(reply.into_inner().status.and_then(|job| job.status))
    }

    /// Waits for the job to end.
    async fn finished(&self) -> Result<Outcome> {
        let mut pause = POLL_INTERVAL.start;
        loop {
            tokio::time::sleep(pause).await;
            pause = POLL_INTERVAL.end.min(pause.mul_f32(1.2));
            match self.status().await? {
                Some(Status::Successful(job)) => return Ok(Ok(job.partition_location)),
                Some(Status::Failed(job)) => return Ok(Err(job.error)),
                _ => {}
            }
        }
    }

    /// Stops the job, and has its files removed.
    async fn release(&self) {
        let _ = self.scheduler.calls.clone().cancel_job(CancelJobParams { job_id: self.id.clone() }).await;
    }
}

#[cfg(test)]
mod tests {
    use ballista_core::serde::protobuf::PartitionId;

    use super::*;

    #[test]
    fn a_shard_that_ran_twice_is_fetched_once() {
        let location = |(partition_id, file)| PartitionLocation {
            partition_id: Some(PartitionId { partition_id, ..Default::default() }),
            file_id: Some(file),
            ..Default::default()
        };
        let locations = [(1, 10), (0, 11), (1, 12)].map(location).to_vec();
        assert_eq!(latest(locations.clone(), 2).unwrap(), [(0, 11), (1, 12)].map(location));
        assert!(latest(locations, 3).is_err());
    }
}
