//! The jobs that have a client, and the executors that each may use.

use std::collections::BTreeMap;
use std::time::Instant;

use ballista_core::serde::protobuf::job_status::Status;
use itertools::Itertools;
use tracing::{info, warn};

use super::dispatch::Progress;
use super::members::{Member, Members};
use crate::cluster::calls::LEASE;
use crate::cluster::wire::{listed, loggable};

/// The jobs, by their ids.
pub type Jobs = BTreeMap<String, Job>;

pub struct Job {
    /// The client's own id for the submission.
    pub operation_id: String,
    /// When the client last asked about the job.
    pub renewed: Instant,
    /// The job's last status, once it has ended.
    pub outcome: Option<Status>,
    /// The last of our own errors for which an executor was excluded. If no executor does better, it is the statement's.
    pub last_error: Option<String>,
    /// The executors that have failed this job, by their ids, and how each did.
    excluded: BTreeMap<String, String>,
    submitted: Instant,
    /// When the job was last seen to have a task, whether running or waiting.
    had_tasks: Instant,
}

impl Job {
    pub fn new(operation_id: String) -> Self {
        let now = Instant::now();
        let excluded = BTreeMap::new();
        Self { operation_id, renewed: now, outcome: None, last_error: None, excluded, submitted: now, had_tasks: now }
    }

    /// Gives the executor `id` no more of this job's tasks. Other jobs may use it, since the fault may be this job's.
    pub fn exclude(&mut self, id: &str, fault: String) {
        self.excluded.entry(id.into()).or_insert(fault);
    }

    /// Returns the executors that may run this job's tasks, with their ids.
    pub fn executors<'a>(&'a self, members: &'a Members) -> impl Iterator<Item = (&'a String, &'a Member)> {
        members.iter().filter(|(id, member)| member.fault().is_none() && !self.excluded.contains_key(*id))
    }

    /// Says why the job will never finish, if that is so.
    pub fn why_stuck(&mut self, tasks: &Progress, members: &Members) -> Option<String> {
        if tasks.waiting + tasks.running() > 0 {
            self.had_tasks = Instant::now();
        } else if self.had_tasks.elapsed() > LEASE {
            return Some("it has no task left, and yet has not finished".into());
        }
        if tasks.waiting == 0 || tasks.running() > 0 || self.executors(members).next().is_some() {
            return None;
        }
        let others = members.iter().filter(|(id, _)| !self.excluded.contains_key(*id));
        let faults = self.excluded.values().cloned().chain(others.filter_map(|(_, member)| member.fault()));
        Some(self.last_error.clone().unwrap_or_else(|| format!("no executor is left{}", listed(&faults.collect_vec()))))
    }

    /// Records and logs that the job `id` has ended with `outcome`.
    pub fn end(&mut self, id: &str, outcome: Status) {
        let seconds = self.submitted.elapsed().as_secs_f64();
        match &outcome {
            Status::Failed(failed) => warn!("job {id} has failed after {seconds:.3} s: {}", loggable(&failed.error)),
            _ => info!("job {id} has finished in {seconds:.3} s"),
        }
        self.outcome = Some(outcome);
    }
}
