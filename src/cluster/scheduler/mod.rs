//! The scheduler. Ballista's divides a job into stages and tasks, and runs again what an executor's loss has undone.
//! Ours answers the calls in front of it, and decides which executor gets a task and when a job is given up.
//!
//! **Invariant.** Every job ends. A poll takes effect once, however often it is sent, so no task or result is lost on
//! the way. An executor that fails a job gets no more of its tasks, and a job fails when it has no executor left. A job
//! is cancelled when its client's lease runs out.
//!
//! | Module | Job |
//! |---|---|
//! | `members` | the executors, and whether they can be reached |
//! | `jobs` | the jobs, and the executors that each may use |
//! | `dispatch` | takes the results of tasks, and hands out new ones |

mod dispatch;
mod jobs;
mod members;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ballista_core::config::TaskSchedulingPolicy;
use ballista_core::serde::protobuf::scheduler_grpc_server::SchedulerGrpc;
use ballista_core::serde::protobuf::{
    CancelJobParams, CancelJobResult, ExecuteQueryParams, ExecuteQueryResult, ExecuteQuerySuccessResult,
    ExecutorStoppedParams, FailedJob, GetJobStatusParams, GetJobStatusResult, JobStatus, PollWorkParams,
    PollWorkResult, execute_query_result, job_status,
};
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::SchedulerConfig;
use ballista_scheduler::scheduler_process::create_scheduler;
use ballista_scheduler::scheduler_server::SchedulerServer;
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use tokio::sync::Mutex;
use tonic::service::interceptor::InterceptedService;
use tonic::{Request, Response, Status};
use tracing::{info, warn};

use self::dispatch::progress;
use self::jobs::{Job, Jobs};
use self::members::{Members, census};
use super::calls::{Calls, LEASE, Poll, Reply, Suspect, attach, attached, service};
use super::network::{Network, Security, check_version, config_producer, not_started};
use super::operator::Codec;
use crate::error::Result;

const EXPIRY_INTERVAL: Duration = Duration::from_millis(500);

type Ballista = SchedulerServer<LogicalPlanNode, PhysicalPlanNode>;

struct Server {
    ballista: Ballista,
    network: Network,
    /// A call holds this lock throughout, so calls take effect one after another.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    members: Members,
    jobs: Jobs,
}

/// Starts a scheduler, and returns its address. It serves for as long as the current runtime lives.
pub async fn start_scheduler(listen: &str, security: &Security) -> Result<SocketAddr> {
    let network = Network::new(security)?;
    let (address, incoming, mut listener) = network.listen(listen).await?;

    let config = SchedulerConfig {
        // Executors pull their work, so each process has one port: the scheduler's for calls, an executor's for rows.
        scheduling_policy: TaskSchedulingPolicy::PullStaged,
        // An executor that cannot be reached may cost one attempt for each input that it has scanned.
        stage_max_failures: 16,
        // A job's files stay until its lease ends.
        finished_job_data_clean_up_interval_seconds: 0,
        finished_job_state_clean_up_interval_seconds: 60,
        override_config_producer: Some(config_producer()),
        override_physical_codec: Some(Arc::new(Codec::default())),
        ..SchedulerConfig::default()
    };
    let cluster = BallistaCluster::new_from_config(&config).await.map_err(not_started)?;
    let ballista = create_scheduler(cluster, Arc::new(config)).await.map_err(not_started)?;

    let server = Arc::new(Server { ballista, network, state: Mutex::default() });
    let calls = InterceptedService::new(service(Arc::clone(&server)), check_version);
    tokio::spawn(listener.add_service(calls).serve_with_incoming(incoming));
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(EXPIRY_INTERVAL).await;
            server.expire().await;
        }
    });
    Ok(address)
}

impl Server {
    /// Forgets the executors and the clients that have gone silent, and has Ballista do the same.
    async fn expire(&self) {
        let State { members, jobs } = &mut *self.state.lock().await;
        for (id, member) in members.extract_if(.., |_, member| member.is_lost()).collect::<Vec<_>>() {
            let fault = member.described("was lost");
            warn!("{fault}");
            for job in jobs.values_mut() {
                job.exclude(&id, fault.clone());
            }
            let stopped = ExecutorStoppedParams { executor_id: id, reason: fault };
            let _ = self.ballista.executor_stopped(Request::new(stopped)).await;
        }

        for (id, _) in jobs.extract_if(.., |_, job| job.renewed.elapsed() > LEASE) {
            warn!("job {id} is cancelled, since its client has been silent for {} s", LEASE.as_secs());
        }
        for id in self.ballista.state.task_manager.get_running_job_cache().keys() {
            if !jobs.contains_key(id.as_str()) {
                let _ = self.ballista.cancel_job(id.clone()).await;
            }
        }
    }
}

impl Calls for Server {
    async fn poll_work(self: Arc<Self>, request: Request<PollWorkParams>) -> Reply<PollWorkResult> {
        let (Poll { number, disk_fault }, poll) = (attached(request.metadata())?, request.into_inner());
        let executor = poll.metadata.clone().ok_or_else(|| Status::invalid_argument("a poll names no executor"))?;
        let mut state = self.lock_with_member(&executor).await?;

        // A poll that is sent again is no sign of life, since the executor may never get a reply.
        let (reply, wanted) = match &state.members[&executor.id].last_reply {
            Some((last, reply)) if number <= *last => reply.clone(),
            _ => {
                let reply = dispatch::answer(&self.ballista, &mut state, &executor.id, poll, disk_fault).await?;
                if let Some(member) = state.members.get_mut(&executor.id) {
                    member.last_reply = Some((number, reply.clone()));
                }
                reply
            }
        };
        let mut reply = Response::new(reply);
        attach(reply.metadata_mut(), &wanted);
        Ok(reply)
    }

    async fn execute_query(self: Arc<Self>, request: Request<ExecuteQueryParams>) -> Reply<ExecuteQueryResult> {
        let suspects: Vec<Suspect> = attached(request.metadata())?;
        let client = request.remote_addr().map(|address| address.ip().to_string()).unwrap_or_default();
        let State { members, jobs } = &mut *self.state.lock().await;

        // A client whose reply was lost submits the same operation again.
        let operation_id = request.get_ref().operation_id.clone();
        if let Some((id, _)) = jobs.iter().find(|(_, job)| job.operation_id == operation_id) {
            let job = ExecuteQuerySuccessResult { job_id: id.clone(), ..Default::default() };
            let result = Some(execute_query_result::Result::Success(job));
            return Ok(Response::new(ExecuteQueryResult { operation_id, result }));
        }

        let reply = self.ballista.execute_query(request).await?;
        if let Some(execute_query_result::Result::Success(accepted)) = &reply.get_ref().result {
            info!("job {} came from {client}", accepted.job_id);
            let mut job = Job::new(operation_id);
            for Suspect { id, fault } in suspects {
                // The fault may have passed, so the last executor is tried again.
                if job.executors(members).any(|(other, _)| *other != id) {
                    warn!("job {} leaves out an executor: {fault}", accepted.job_id);
                    job.exclude(&id, fault);
                }
            }
            jobs.insert(accepted.job_id.clone(), job);
        }
        Ok(reply)
    }

    /// Renews the lease of the job. The reply for an empty id has the census of the cluster.
    async fn get_job_status(self: Arc<Self>, request: Request<GetJobStatusParams>) -> Reply<GetJobStatusResult> {
        let State { members, jobs } = &mut *self.state.lock().await;
        let (id, mut reply) = (request.get_ref().job_id.clone(), Response::new(GetJobStatusResult::default()));
        if id.is_empty() {
            attach(reply.metadata_mut(), &census(members));
            return Ok(reply);
        }

        let failed = |error| job_status::Status::Failed(FailedJob { error, ..Default::default() });
        let status = match jobs.get_mut(&id) {
            None => Some(failed("the scheduler has forgotten it".into())),
            Some(job) => {
                job.renewed = Instant::now();
                if job.outcome.is_none() {
                    let tasks = progress(&self.ballista, &id, "").await;
                    let known = self.ballista.get_job_status(request).await?.into_inner().status;
                    match known.and_then(|known| known.status) {
                        Some(end @ (job_status::Status::Successful(_) | job_status::Status::Failed(_))) => {
                            job.end(&id, end);
                        }
                        _ => {
                            if let Some(why) = tasks.and_then(|tasks| job.why_stuck(&tasks, members)) {
                                job.end(&id, failed(why));
                            }
                        }
                    }
                }
                job.outcome.clone()
            }
        };
        reply.get_mut().status = Some(JobStatus { job_id: id, job_name: String::new(), status });
        Ok(reply)
    }

    /// Ends the lease of the job, which stops its tasks and removes its files.
    async fn cancel_job(self: Arc<Self>, request: Request<CancelJobParams>) -> Reply<CancelJobResult> {
        let id = request.into_inner().job_id;
        if self.state.lock().await.jobs.remove(&id).is_some_and(|job| job.outcome.is_none()) {
            info!("job {id} is cancelled by its client");
        }
        Ok(Response::new(CancelJobResult { cancelled: true }))
    }
}
