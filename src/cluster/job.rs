//! Submits a plan to the scheduler, and fetches its rows.
//!
//! Ballista's own client would leave a job running when its query is dropped, and fail if an executor is lost between
//! the end of the job and the fetch.

use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use ballista_core::client::BallistaClient;
use ballista_core::error::BallistaError;
use ballista_core::extension::BallistaConfigGrpcEndpoint;
use ballista_core::serde::protobuf::execute_query_params::Query;
use ballista_core::serde::protobuf::job_status::Status;
use ballista_core::serde::protobuf::{
    CancelJobParams, CleanJobDataParams, ExecuteQueryParams, GetJobStatusParams, PartitionLocation,
    execute_query_result,
};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion_common::Result;
use datafusion_proto::physical_plan::AsExecutionPlan;
use datafusion_proto::protobuf::PhysicalPlanNode;
use futures::{StreamExt, TryStreamExt, stream};

use super::network::{MAX_MESSAGE_BYTES, Network, Scheduler};
use super::operator::{Codec, unpacked};
use super::wire::garbled;
use crate::error::Error;
use crate::physical::sharding::{Run, Slice, cast_batch};

const MAX_TRIES: usize = 3;
/// The pause between two requests for a job's status grows from the start of this range to its end.
const POLL_INTERVAL: std::ops::Range<Duration> = Duration::from_millis(5)..Duration::from_millis(100);

/// Runs `plan` on the cluster, and returns all its rows on this machine's disk, under `schema`. A job is submitted
/// again if the cluster is to blame for its failure, as when an executor is lost.
pub async fn run_job(
    plan: Arc<dyn ExecutionPlan>,
    schema: &SchemaRef,
    scheduler: &Scheduler,
    run: &Run,
) -> Result<Slice> {
    let (mut bytes, mut last_failure) = (Vec::new(), String::new());
    PhysicalPlanNode::try_from_physical_plan(plan, &Codec::default())?.try_encode(&mut bytes)?;
    for _ in 0..MAX_TRIES {
        let mut job = Job::submit(bytes.clone(), scheduler.clone()).await?;

        // `Ok` is final, with the rows or an error of the statement. `Err` is a failure that is worth another try.
        let outcome = match job.finished().await? {
            Ok(locations) => {
                let threads = run.context.session_config().target_partitions();
                let share = |thread| {
                    let own = locations.iter().skip(thread).step_by(threads).cloned().collect();
                    fetched(own, Arc::clone(schema), scheduler.network.clone())
                };
                match Slice::write((0..threads).map(share).collect(), schema, None, run).await {
                    Err(error) if Error::within(&error).is_none() => Err(error.to_string()),
                    rows => Ok(rows),
                }
            }
            Err(failure) => match unpacked(&failure) {
                Some(error) => Ok(Err(error)),
                None => Err(failure),
            },
        };
        job.end().await;
        match outcome {
            Ok(rows) => return rows,
            Err(failure) => last_failure = failure,
        }
    }
    Err(scheduler.failure(format!("a job failed {MAX_TRIES} times: {last_failure}")).into())
}

/// Returns a stream that fetches the rows at `locations`, one after another.
fn fetched(locations: Vec<PartitionLocation>, schema: SchemaRef, network: Network) -> SendableRecordBatchStream {
    let own = Arc::clone(&schema);
    let batches = stream::iter(locations).then(move |location| fetch(location, network.clone())).try_flatten();
    Box::pin(RecordBatchStreamAdapter::new(schema, batches.map(move |batch| cast_batch(&batch?, &own))))
}

async fn fetch(location: PartitionLocation, network: Network) -> Result<SendableRecordBatchStream> {
    let (layout, file) = (location.layout(), location.file_id);
    let (executor, partition) = location.executor_meta.zip(location.partition_id).ok_or_else(garbled)?;
    let (port, endpoints) =
        (executor.port as u16, Some(Arc::new(BallistaConfigGrpcEndpoint::new(network.endpoints()))));
    let client =
        BallistaClient::try_new(&executor.host, port, MAX_MESSAGE_BYTES, network.has_tls(), endpoints, 1, 0, 0, 0);
    let mut client = client.await.map_err(BallistaError::into_datafusion)?;
    client
        .fetch_partition(&executor.id, &partition.into(), file, layout, false)
        .await
        .map_err(BallistaError::into_datafusion)
}

/// A job that has been submitted. Dropping it cancels it.
struct Job {
    /// The scheduler's id for the job, or `None` once the job has been ended.
    id: Option<String>,
    is_running: bool,
    scheduler: Scheduler,
}

impl Job {
    async fn submit(plan: Vec<u8>, mut scheduler: Scheduler) -> Result<Self> {
        let request = ExecuteQueryParams {
            query: Some(Query::PhysicalPlan(plan)),
            session_id: "nonesuch".into(),
            ..Default::default()
        };
        let answer = scheduler.calls.execute_query(request).await;
        match answer.map_err(|status| scheduler.refusal(status))?.into_inner().result {
            Some(execute_query_result::Result::Success(job)) => {
                Ok(Self { id: Some(job.job_id), is_running: true, scheduler })
            }
            refusal => Err(scheduler.failure(format!("it refused a job: {refusal:?}")).into()),
        }
    }

    /// Waits for the job to end. Returns where its rows are, or why it failed.
    async fn finished(&mut self) -> Result<std::result::Result<Vec<PartitionLocation>, String>> {
        let (job_id, mut pause) = (self.id.clone().unwrap_or_default(), POLL_INTERVAL.start);
        let outcome = loop {
            tokio::time::sleep(pause).await;
            pause = POLL_INTERVAL.end.min(pause.mul_f32(1.2));
            let answer = self.scheduler.calls.get_job_status(GetJobStatusParams { job_id: job_id.clone() }).await;
            match answer
                .map_err(|status| self.scheduler.refusal(status))?
                .into_inner()
                .status
                .and_then(|job| job.status)
            {
                Some(Status::Successful(job)) => break Ok(job.partition_location),
                Some(Status::Failed(job)) => break Err(job.error),
                _ if self.scheduler.executors().await? == 0 => {
                    return Err(self.scheduler.failure("it has lost all its executors").into());
                }
                None if pause == POLL_INTERVAL.end => break Err("the scheduler has forgotten it".into()),
                _ => {}
            }
        };
        self.is_running = false;
        Ok(outcome)
    }

    /// Stops the job, and has its files removed. If that fails, the scheduler removes them later.
    async fn end(&mut self) {
        let Some(job_id) = self.id.take() else { return };
        if self.is_running {
            let _ = self.scheduler.calls.cancel_job(CancelJobParams { job_id: job_id.clone() }).await;
        }
        let _ = self.scheduler.calls.clean_job_data(CleanJobDataParams { job_id, remove_stage_ids: Vec::new() }).await;
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        let Some(id) = self.id.take() else { return };
        let (address, network, is_running) =
            (self.scheduler.address.clone(), self.scheduler.network.clone(), self.is_running);
        let end = async move {
            if let Ok(scheduler) = Scheduler::at(&address, network) {
                Self { id: Some(id), is_running, scheduler }.end().await;
            }
        };

        // It is ended on a thread and a connection of its own, since the database may be closing.
        let _ = std::thread::Builder::new()
            .spawn(|| tokio::runtime::Builder::new_current_thread().enable_all().build().map(|own| own.block_on(end)));
    }
}
