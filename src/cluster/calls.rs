//! What we add to the calls of Ballista's scheduler, and the way to answer those calls in its place.
//!
//! Ballista's messages have no room for fields of ours, so those travel as a *note* in a header.

use std::collections::BTreeSet;
use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use ballista_core::serde::protobuf::scheduler_grpc_server::{SchedulerGrpc, SchedulerGrpcServer};
use ballista_core::serde::protobuf::{self as messages, GetJobStatusResult};
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::{Request, Response, Status};

use super::wire::{decode, encode};

pub const MAX_MESSAGE_BYTES: usize = 1 << 30;
/// A job is cancelled if its client has not asked about it for this long.
pub const LEASE: Duration = Duration::from_secs(10);
/// An executor that has not polled for this long is taken to be lost.
pub const EXECUTOR_TIMEOUT: Duration = Duration::from_secs(12);
const NOTE_HEADER: &str = "nonesuch-note-bin";

/// The note on an executor's poll.
#[derive(Serialize, Deserialize)]
pub struct Poll {
    /// The polls of an executor are numbered. One that is sent again keeps its number, and gets the same reply.
    pub number: u64,
    /// Why the executor cannot write its files, if it cannot.
    pub disk_fault: Option<String>,
}

/// The note on the reply to a poll. The executor stops every other task, and removes the files of every other job.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Wanted {
    pub jobs: BTreeSet<String>,
    /// The executor's own tasks, by their [`task_name`].
    pub tasks: BTreeSet<String>,
}

/// The note on the reply to a request for the status of no job.
#[derive(Serialize, Deserialize)]
pub struct Census {
    /// The number of executors that take tasks.
    pub executors: usize,
    /// The number of tasks that they run at once, which is one for each thread.
    pub slots: usize,
    /// What is wrong with each of the other executors.
    pub faults: Vec<String>,
}

/// An executor from which a client could not fetch rows. A list of these is the note on a job that is submitted again.
#[derive(Clone, Serialize, Deserialize)]
pub struct Suspect {
    pub id: String,
    pub fault: String,
}

/// Returns the name of one attempt at a task. Ballista's `TaskContext::task_id` contains it.
pub fn task_name(job: &str, stage: u32, stage_attempt: u32, task: u32) -> String {
    format!("{job}/{stage}.{stage_attempt}/{task}")
}

pub fn attach(headers: &mut MetadataMap, note: &impl Serialize) {
    // A note has only numbers and strings, which can always be encoded.
    headers.insert_bin(NOTE_HEADER, MetadataValue::from_bytes(&encode(note).unwrap_or_default()));
}

pub fn attached<T: DeserializeOwned>(headers: &MetadataMap) -> Result<T, Status> {
    let note = headers.get_bin(NOTE_HEADER).and_then(|note| decode(&note.to_bytes().ok()?).ok());
    note.ok_or_else(|| Status::failed_precondition("it is not Nonesuch, or of another version"))
}

pub fn request_with<T>(message: T, note: &impl Serialize) -> Request<T> {
    let mut request = Request::new(message);
    attach(request.metadata_mut(), note);
    request
}

pub type Reply<T> = Result<Response<T>, Status>;

/// Answers the calls of Ballista's scheduler with a [`Calls`].
pub struct Service<T>(Arc<T>);

pub fn service<T: Calls>(calls: Arc<T>) -> SchedulerGrpcServer<Service<T>> {
    SchedulerGrpcServer::new(Service(calls))
        .max_encoding_message_size(MAX_MESSAGE_BYTES)
        .max_decoding_message_size(MAX_MESSAGE_BYTES)
}

type Statuses = BoxStream<'static, Result<GetJobStatusResult, Status>>;

macro_rules! calls {
    ($($name:ident($params:ident) -> $result:ty;)*) => {
        /// The calls of Ballista's scheduler. Those that are not implemented are refused.
        pub trait Calls: Send + Sync + 'static {
            $(fn $name(
                self: Arc<Self>,
                _: Request<messages::$params>,
            ) -> impl Future<Output = Reply<$result>> + Send + 'static {
                ready(Err(Status::unimplemented(stringify!($name))))
            })*
        }

        impl<T: Calls> SchedulerGrpc for Service<T> {
            type ExecuteQueryPushStream = Statuses;

            $(fn $name<'this, 'future>(
                &'this self,
                request: Request<messages::$params>,
            ) -> BoxFuture<'future, Reply<$result>>
            where
                'this: 'future,
                Self: 'future,
            {
                // A call runs as a task of its own, so that a lost connection cannot leave it half done.
                let call = tokio::spawn(Arc::clone(&self.0).$name(request));
                Box::pin(async { call.await.map_err(|error| Status::internal(error.to_string()))? })
            })*
        }
    };
}

calls! {
    poll_work(PollWorkParams) -> messages::PollWorkResult;
    register_executor(RegisterExecutorParams) -> messages::RegisterExecutorResult;
    heart_beat_from_executor(HeartBeatParams) -> messages::HeartBeatResult;
    update_task_status(UpdateTaskStatusParams) -> messages::UpdateTaskStatusResult;
    create_update_session(CreateUpdateSessionParams) -> messages::CreateUpdateSessionResult;
    remove_session(RemoveSessionParams) -> messages::RemoveSessionResult;
    execute_query_push(ExecuteQueryParams) -> Statuses;
    execute_query(ExecuteQueryParams) -> messages::ExecuteQueryResult;
    get_job_status(GetJobStatusParams) -> GetJobStatusResult;
    get_job_metrics(GetJobMetricsParams) -> messages::GetJobMetricsResult;
    executor_stopped(ExecutorStoppedParams) -> messages::ExecutorStoppedResult;
    cancel_job(CancelJobParams) -> messages::CancelJobResult;
    clean_job_data(CleanJobDataParams) -> messages::CleanJobDataResult;
}
