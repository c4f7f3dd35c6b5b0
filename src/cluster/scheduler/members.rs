//! The executors of a cluster. One joins only if the scheduler can reach it, and gets tasks only while it can be
//! reached and can write its files.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow_flight::Empty;
use arrow_flight::flight_service_client::FlightServiceClient;
use ballista_core::serde::protobuf::{ExecutorRegistration, PollWorkResult};
use ballista_core::serde::scheduler::ExecutorSpecification;
use datafusion::common::runtime::SpawnedTask;
use tokio::sync::MutexGuard;
use tonic::Status;
use tracing::{info, warn};

use super::{Server, State};
use crate::cluster::calls::{Census, EXECUTOR_TIMEOUT, Wanted};
use crate::cluster::network::{EXECUTOR_HEADER, Network, causes};

const PROBE_INTERVAL: Duration = Duration::from_secs(2);
const PROBE_TIMEOUT: Duration = Duration::from_secs(8);
/// An executor polls many times a second. One that has been silent for this long is not counted on.
const LATE: Duration = Duration::from_secs(2);

/// The executors, by their ids.
pub type Members = BTreeMap<String, Member>;

pub struct Member {
    address: String,
    slots: usize,
    pub free_slots: usize,
    heard: Instant,
    /// The number of its last poll, and the reply to that.
    pub last_reply: Option<(u64, (PollWorkResult, Wanted))>,
    disk_fault: Option<String>,
    network_fault: Option<String>,
    _probing: SpawnedTask<()>,
}

impl Member {
    /// Returns a sentence that has this executor as its subject.
    pub fn described(&self, predicate: &str) -> String {
        format!("the executor at {} {predicate}", self.address)
    }

    /// Says why the executor is left out of all jobs, if it is.
    pub fn fault(&self) -> Option<String> {
        self.network_fault.as_ref().or(self.disk_fault.as_ref()).map(|fault| self.described(fault))
    }

    pub fn is_late(&self) -> bool {
        self.heard.elapsed() > LATE
    }

    pub fn is_lost(&self) -> bool {
        self.heard.elapsed() > EXECUTOR_TIMEOUT || self.is_late() && self.network_fault.is_some()
    }

    /// Records what the executor has said in a poll.
    pub fn polled(&mut self, free_slots: usize, disk_fault: Option<String>) {
        (self.heard, self.free_slots) = (Instant::now(), free_slots);
        self.change_fault(|member| member.disk_fault = disk_fault);
    }

    /// Applies `change`, and logs if that leaves the executor out or takes it back.
    fn change_fault(&mut self, change: impl FnOnce(&mut Self)) {
        let was_sound = self.fault().is_none();
        change(self);
        match self.fault() {
            Some(fault) if was_sound => warn!("{fault}, and is left out"),
            None if !was_sound => info!("{}", self.described("takes tasks again")),
            _ => {}
        }
    }
}

pub fn census(members: &Members) -> Census {
    let sound = || members.values().filter(|member| member.fault().is_none());
    let faults = members.values().filter_map(Member::fault).collect();
    Census { executors: sound().count(), slots: sound().map(|member| member.slots).sum(), faults }
}

impl Server {
    /// Locks the state, in which `executor` is then a member. A new executor is refused if it cannot be reached.
    pub async fn lock_with_member(
        self: &Arc<Self>,
        executor: &ExecutorRegistration,
    ) -> Result<MutexGuard<'_, State>, Status> {
        let state = self.state.lock().await;
        if state.members.contains_key(&executor.id) {
            return Ok(state);
        }
        drop(state);

        let (id, address) = (executor.id.clone(), format!("{}:{}", executor.host(), executor.port));
        if let Some(fault) = probe(&self.network, &address, &id).await {
            warn!("the executor at {address} {fault}, and is refused");
            let advice = advice(executor.host(), &self.network);
            return Err(Status::failed_precondition(format!("the executor at {address} {fault}. {advice}")));
        }

        let mut state = self.state.lock().await;
        state.members.entry(id.clone()).or_insert_with(|| {
            let specification: ExecutorSpecification = executor.specification.clone().unwrap_or_default().into();
            let slots = specification.vcores.max(1) as usize;
            info!(threads = slots, "the executor at {address} has joined");
            let _probing = SpawnedTask::spawn(Arc::clone(self).keep_probing(address.clone(), id));
            let heard = Instant::now();
            Member {
                address,
                slots,
                free_slots: 0,
                heard,
                last_reply: None,
                disk_fault: None,
                network_fault: None,
                _probing,
            }
        });
        Ok(state)
    }

    async fn keep_probing(self: Arc<Self>, address: String, id: String) {
        loop {
            tokio::time::sleep(PROBE_INTERVAL).await;
            let fault = probe(&self.network, &address, &id).await;
            if let Some(member) = self.state.lock().await.members.get_mut(&id) {
                member.change_fault(|member| member.network_fault = fault);
            }
        }
    }
}

/// Connects to the executor `id` as those who fetch its rows would. Returns what is wrong, if that fails.
async fn probe(network: &Network, address: &str, id: &str) -> Option<String> {
    let call = async {
        let endpoint = network.endpoint(address).map_err(|error| error.to_string())?;
        let channel = endpoint.connect().await.map_err(|error| causes(&error))?;
        let reply = FlightServiceClient::new(channel).list_actions(Empty {}).await.map_err(|error| causes(&error))?;
        match reply.metadata().get(EXECUTOR_HEADER) {
            Some(theirs) if theirs == id => Ok(()),
            _ => Err("another server answers there".to_string()),
        }
    };
    let timed_out = |_| Err(format!("no answer in {} s", PROBE_TIMEOUT.as_secs()));
    let cause = tokio::time::timeout(PROBE_TIMEOUT, call).await.unwrap_or_else(timed_out).err()?;
    Some(format!("cannot be reached ({cause})"))
}

/// Says what to check if an executor on `host` cannot be reached.
fn advice(host: &str, network: &Network) -> String {
    let is_loopback = host.trim_matches(['[', ']']).parse().map_or(host == "localhost", |ip: IpAddr| ip.is_loopback());
    let address = if is_loopback {
        "On another machine than the scheduler's, it needs --listen with an address that is not loopback"
    } else {
        "The scheduler, the other executors and the clients must all reach that port"
    };
    if network.has_tls() { format!("Its certificate must name {host}. {address}") } else { address.into() }
}
