//! Carries the polls of Ballista's executor to the scheduler.
//!
//! A poll reports the tasks that have ended, and its reply has new ones. Ballista would drop both if the connection
//! failed, and their job would never end. So its executor polls this relay, which sends each poll until it is answered.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use ballista_core::serde::protobuf::{PollWorkParams, PollWorkResult, TaskStatus, task_status};
use tokio::sync::watch;
use tonic::{Code, Request, Response, Status};
use tracing::{info, warn};

use super::folder::Folder;
use crate::cluster::calls::{Calls, EXECUTOR_TIMEOUT, Poll, Reply, Wanted, attached, request_with, task_name};
use crate::cluster::network::Scheduler;
use crate::cluster::wire::loggable;
use crate::error::Result;

/// Ballista's executor polls seldom while all its slots are taken, and would be slow to hear that a job is cancelled.
/// So it has this many more, which the scheduler is not told about.
pub const SPARE_SLOTS: u32 = 1;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(100);
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(5);

pub struct Relay {
    scheduler: Scheduler,
    folder: Arc<Folder>,
    wanted: watch::Sender<Wanted>,
    polls: AtomicU64,
}

impl Relay {
    /// Returns a relay that publishes in `wanted` what the scheduler last wanted.
    pub fn new(scheduler: Scheduler, folder: Arc<Folder>, wanted: watch::Sender<Wanted>) -> Self {
        Self { scheduler, folder, wanted, polls: AtomicU64::new(0) }
    }

    /// Sends the first poll, and fails if the scheduler refuses this executor.
    pub async fn join(&self, poll: PollWorkParams) -> Result<()> {
        self.scheduler.call(|_| self.send(&poll)).await.map(drop)
    }

    /// Sends `poll` once, under the current number.
    async fn send(&self, poll: &PollWorkParams) -> std::result::Result<PollWorkResult, Status> {
        let note = Poll { number: self.polls.load(SeqCst), disk_fault: self.folder.fault() };
        let reply = self.scheduler.calls.clone().poll_work(request_with(poll.clone(), &note)).await?;
        let wanted: Wanted = attached(reply.metadata())?;
        if *self.wanted.borrow() != wanted {
            self.wanted.send_replace(wanted);
        }
        Ok(reply.into_inner())
    }

    fn log_end(&self, task: &TaskStatus) {
        let name = task_name(&task.job_id, task.stage_id, task.stage_attempt_num, task.task_id);
        let seconds = task.end_exec_time.saturating_sub(task.start_exec_time) as f64 / 1000.0;
        match &task.status {
            _ if !self.wanted.borrow().tasks.contains(&name) => info!("task {name} was stopped after {seconds:.3} s"),
            Some(task_status::Status::Failed(failed)) => warn!("task {name} has failed: {}", loggable(&failed.error)),
            _ => info!("task {name} has finished in {seconds:.3} s"),
        }
    }
}

impl Calls for Relay {
    async fn poll_work(self: Arc<Self>, request: Request<PollWorkParams>) -> Reply<PollWorkResult> {
        let mut poll = request.into_inner();
        poll.num_free_vcores = poll.num_free_vcores.saturating_sub(SPARE_SLOTS);
        poll.task_status.iter().for_each(|task| self.log_end(task));
        self.polls.fetch_add(1, SeqCst);

        let mut failing_since = None;
        let reply = loop {
            let status = match self.send(&poll).await {
                Ok(reply) => break reply,
                Err(status) => status,
            };
            let is_refusal = status.code() == Code::FailedPrecondition;
            if failing_since.is_none() || is_refusal {
                warn!("{}", self.scheduler.refusal(&status));
            }
            // By now the scheduler is gone, or has given this executor's work to others.
            if failing_since.get_or_insert_with(Instant::now).elapsed() > 2 * EXECUTOR_TIMEOUT {
                self.wanted.send_replace(Wanted::default());
            }
            tokio::time::sleep(if is_refusal { PAUSE_AFTER_REFUSAL } else { PAUSE_AFTER_FAILURE }).await;
        };
        if failing_since.is_some() {
            info!("the scheduler at {} answers again", self.scheduler.address);
        }
        for task in &reply.tasks {
            info!("task {} has begun", task_name(&task.job_id, task.stage_id, task.stage_attempt_num, task.task_id));
        }
        Ok(Response::new(reply))
    }
}
