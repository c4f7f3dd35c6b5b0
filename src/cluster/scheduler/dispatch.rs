//! Answers an executor's poll: takes the results of its tasks, and hands it a new one.
//!
//! **Idea.** Ballista would fill every free slot of the first executor that polls. Here an executor gets only its share
//! of a job's tasks, in proportion to the slots that it has for that job. The job with the fewest running tasks is
//! served first, so a short job does not wait for the end of a long one.
//!
//! **Cost.** A poll looks at every task of the running stages. It gets one task, and an executor that gets one polls
//! again at once.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use ballista_core::error::Result;
use ballista_core::serde::protobuf::failed_task::FailedReason;
use ballista_core::serde::protobuf::scheduler_grpc_server::SchedulerGrpc;
use ballista_core::serde::protobuf::{
    FailedJob, PollWorkParams, PollWorkResult, TaskDefinition, TaskKilled, TaskStatus, job_status, task_status,
};
use ballista_core::serde::scheduler::ExecutorData;
use ballista_scheduler::cluster::ClusterState;
use ballista_scheduler::cluster::memory::InMemoryClusterState;
use ballista_scheduler::config::TaskDistributionPolicy;
use ballista_scheduler::state::execution_stage::ExecutionStage;
use ballista_scheduler::state::task_manager::JobInfoCache;
use tonic::{Request, Status};
use tracing::warn;

use super::jobs::Job;
use super::members::Members;
use super::{Ballista, State};
use crate::cluster::calls::{Wanted, task_name};
use crate::cluster::wire::{TaskFailure, loggable};

/// Ballista names a task's file by its id, and numbers the tasks of a stage anew when it runs the stage again. So that
/// a task which is still stopping cannot write to the file of a new one, the id that an executor sees goes up by this
/// much with each attempt at the stage.
const IDS_PER_ATTEMPT: u32 = 1_000_000;

fn unique_id(stage_attempt: u32, task: u32) -> u32 {
    stage_attempt * IDS_PER_ATTEMPT + task
}

/// The unfinished tasks in the running stages of one job.
pub struct Progress {
    graph: JobInfoCache,
    pub waiting: usize,
    /// The names of the tasks that run on the executor that was asked about.
    own: BTreeSet<String>,
    /// The number of tasks that run on each of the other executors.
    others: HashMap<String, usize>,
}

impl Progress {
    pub fn running(&self) -> usize {
        self.own.len() + self.others.values().sum::<usize>()
    }

    /// Whether `executor`, which is the one that was asked about, runs less than its share of the tasks of `job`.
    fn has_room(&self, executor: &str, job: &Job, members: &Members) -> bool {
        let (mut own_slots, mut all_slots) = (0, 0);
        for (id, member) in job.executors(members).filter(|(_, member)| !member.is_late()) {
            if id == executor {
                own_slots = member.free_slots + self.own.len();
            } else {
                all_slots += member.free_slots + self.others.get(id).unwrap_or(&0);
            }
        }
        all_slots += own_slots;
        self.waiting > 0 && self.own.len() * all_slots < (self.waiting + self.running()) * own_slots
    }
}

/// Returns the progress of `job` as `executor` sees it, or `None` if the job is not running.
pub async fn progress(ballista: &Ballista, job: &str, executor: &str) -> Option<Progress> {
    let graph = ballista.state.task_manager.get_running_job_cache().get(job)?.clone();
    let mut progress = Progress { graph: graph.clone(), waiting: 0, own: BTreeSet::new(), others: HashMap::new() };
    for stage in graph.execution_graph.read().await.stages().values() {
        let ExecutionStage::Running(stage) = stage else { continue };
        progress.waiting += stage.available_tasks();
        for (task, number, runner) in stage.running_tasks() {
            if runner == executor {
                let attempt = stage.stage_attempt_num as u32;
                progress.own.insert(task_name(job, number as u32, attempt, unique_id(attempt, task as u32)));
            } else {
                *progress.others.entry(runner).or_default() += 1;
            }
        }
    }
    Some(progress)
}

/// Returns the reply to a new `poll` of the member `executor`.
pub async fn answer(
    ballista: &Ballista,
    State { members, jobs }: &mut State,
    executor: &str,
    mut poll: PollWorkParams,
    disk_fault: Option<String>,
) -> std::result::Result<(PollWorkResult, Wanted), Status> {
    let free_slots = std::mem::take(&mut poll.num_free_vcores) as usize;
    if let Some(member) = members.get_mut(executor) {
        member.polled(free_slots, disk_fault);
    }
    let mut running = BTreeMap::new();
    for (id, _) in jobs.iter().filter(|(_, job)| job.outcome.is_none()) {
        running.extend(progress(ballista, id, executor).await.map(|tasks| (id.clone(), tasks)));
    }

    // Ballista gets the results of only those tasks that it still waits for. It hands out none, since it sees no slot.
    poll.task_status.retain_mut(|status| {
        let (Some(job), Some(tasks)) = (jobs.get_mut(&status.job_id), running.get_mut(&status.job_id)) else {
            return false;
        };
        status.stage_attempt_num = status.task_id / IDS_PER_ATTEMPT;
        if !tasks.own.remove(&task_name(&status.job_id, status.stage_id, status.stage_attempt_num, status.task_id)) {
            return false;
        }
        status.task_id %= IDS_PER_ATTEMPT;
        assign_blame(status, executor, job, members);
        true
    });
    let mut reply = ballista.poll_work(Request::new(poll)).await?.into_inner();

    let candidates = running.iter_mut().filter(|(id, tasks)| tasks.has_room(executor, &jobs[*id], members));
    if free_slots > 0
        && let Some((id, tasks)) = candidates.min_by_key(|(_, tasks)| tasks.running())
    {
        match next_task(ballista, id, &tasks.graph, executor).await {
            Ok(None) => {}
            Ok(Some(task)) => {
                tasks.own.insert(task_name(id, task.stage_id, task.stage_attempt_num, task.task_id));
                members.entry(executor.into()).and_modify(|member| member.free_slots -= 1);
                reply.tasks.push(task);
            }
            Err(error) => {
                let failed = FailedJob { error: error.to_string(), ..Default::default() };
                jobs.entry(id.clone()).and_modify(|job| job.end(id, job_status::Status::Failed(failed)));
            }
        }
    }
    let tasks = running.into_values().flat_map(|tasks| tasks.own).collect();
    Ok((reply, Wanted { jobs: jobs.keys().cloned().collect(), tasks }))
}

/// If `status` is a failure for which an executor is to blame, excludes that one from `job`, so that others repeat its
/// work. Any other failure is the statement's, and Ballista ends the job with it.
fn assign_blame(status: &mut TaskStatus, executor: &str, job: &mut Job, members: &Members) {
    let Some(task_status::Status::Failed(failed)) = &mut status.status else { return };
    let cause = loggable(&failed.error);
    let (culprit, fault) = match (&failed.failed_reason, TaskFailure::within(&failed.error)) {
        // Ballista itself runs the scans of that executor again.
        (Some(FailedReason::FetchPartitionError(fetch)), _) => {
            (fetch.executor_id.clone(), format!("did not deliver its rows ({cause})"))
        }
        (_, Some(failure)) if !failure.blames_executor() => return,
        (_, failure) => {
            if failure.is_some() {
                job.last_error = Some(failed.error.clone());
            }
            (failed.retryable, failed.count_to_failures) = (true, false);
            failed.failed_reason = Some(FailedReason::TaskKilled(TaskKilled {}));
            (executor.into(), format!("failed a task ({cause})"))
        }
    };
    if let Some(member) = members.get(&culprit) {
        let fault = member.described(&fault);
        warn!("job {} leaves out an executor: {fault}", status.job_id);
        job.exclude(&culprit, fault);
    }
}

/// Assigns the next task of `job` to `executor`, and returns it.
async fn next_task(
    ballista: &Ballista,
    job: &str,
    graph: &JobInfoCache,
    executor: &str,
) -> Result<Option<TaskDefinition>> {
    // Ballista assigns tasks only through the state of a cluster, so it is shown one that has a single slot.
    let cluster = InMemoryClusterState::default();
    let slot = ExecutorData { executor_id: executor.into(), total_vcores: 1, available_vcores: 1 };
    cluster.register_executor(ballista.state.executor_manager.get_executor_metadata(executor).await?, slot).await?;
    let jobs = Arc::new(HashMap::from([(job.into(), graph.clone())]));
    let Some((_, task)) = cluster.bind_schedulable_tasks(TaskDistributionPolicy::Bias, jobs, None).await?.pop() else {
        return Ok(None);
    };
    let mut task = ballista.state.task_manager.prepare_task_definition(task)?;
    task.task_id = unique_id(task.stage_attempt_num, task.task_id);
    Ok(Some(task))
}
