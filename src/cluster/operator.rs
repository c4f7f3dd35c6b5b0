//! A task as a node of Ballista's plan, and its errors on their way to the client.

use std::fmt;
use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use arrow::array::{AsArray, RecordBatch, UInt64Array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt64Type};
use ballista_core::serde::BallistaPhysicalExtensionCodec;
use ballista_core::serde::protobuf::GetJobStatusParams;
use ballista_core::serde::protobuf::job_status::Status;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PhysicalExpr, PlanProperties,
};
use datafusion_common::tree_node::TreeNodeRecursion;
use datafusion_common::{DataFusionError, Result, exec_datafusion_err, internal_datafusion_err};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::network::Scheduler;
use super::task::{Task, functions};
use super::wire::{TaskFailure, decode, decode_with, encode, garbled};
use super::worker::{Shuffled, Worker};
use crate::error::Error;
use crate::faq::ReplanReason;
use crate::faq::foreign::{Blob, Foreign};
use crate::physical::sharding::Batches;

type Plan = Arc<dyn ExecutionPlan>;

/// The bytes that an encoded [`TaskExec`] starts with. They tell it apart from Ballista's own nodes.
const MAGIC: &[u8] = b"\0nonesuch";
/// Ballista passes an error on only as text. This mark stands before and after an encoded error of ours in that text.
const MARK: &str = "@nonesuch@";
const CANCEL_POLL_INTERVAL: Duration = Duration::from_millis(300);

/// The operator that runs a [`Task`] on an executor, once for each partition.
///
/// Ballista renumbers the partitions for every executor, so a partition's number does not say which share or shard is
/// meant. Instead each partition of the first child has one row with that number, its *ticket*. The other children are
/// the shuffled inputs.
#[derive(Clone)]
pub struct TaskExec {
    task: Arc<Blob>,
    children: Vec<Plan>,
    properties: Arc<PlanProperties>,
    codec: Codec,
}

impl TaskExec {
    /// Returns a plan that runs `task` once for each of `count` tickets, over the `shuffled` inputs.
    pub fn plan(task: &Task, count: usize, shuffled: Vec<Plan>) -> Result<Plan> {
        let schema = Arc::new(Schema::new(vec![Field::new("ticket", DataType::UInt64, false)]));
        let ticket =
            |number| RecordBatch::try_new(Arc::clone(&schema), vec![Arc::new(UInt64Array::from(vec![number]))]);
        let tickets: Vec<_> = (0..count as u64).map(ticket).map_ok(|ticket| vec![ticket]).try_collect()?;
        let tickets: Plan = MemorySourceConfig::try_new_exec(&tickets, schema, None)?;
        Self::over(
            [vec![tickets], shuffled].concat(),
            Arc::new(Blob(encode(task)?)),
            task.work.output(),
            Codec::default(),
        )
    }

    /// Builds the operator over `children`. It has as many partitions as the first of them, which holds the tickets.
    fn over(children: Vec<Plan>, task: Arc<Blob>, schema: SchemaRef, codec: Codec) -> Result<Plan> {
        let count = children.first().ok_or_else(garbled)?.output_partitioning().partition_count();
        let (equivalences, partitions) = (EquivalenceProperties::new(schema), Partitioning::UnknownPartitioning(count));
        let properties =
            Arc::new(PlanProperties::new(equivalences, partitions, EmissionType::Final, Boundedness::Bounded));
        Ok(Arc::new(Self { task, children, properties, codec }))
    }

    /// Reads the ticket of `partition`, and runs the task for it.
    async fn run(self, partition: usize, context: Arc<TaskContext>, fetch_failed: Arc<AtomicBool>) -> Result<Batches> {
        let (worker, _) = self.codec.executor()?;
        if !self.children.iter().map(|child| child.output_partitioning().partition_count()).all_equal() {
            return Err(internal_datafusion_err!("the inputs of a shard have different numbers of partitions"));
        }

        let tickets: Vec<_> = self.children[0].execute(partition, Arc::clone(&context))?.try_collect().await?;
        let tickets = tickets.iter().flat_map(|batch| batch.column(0).as_primitive::<UInt64Type>().values().to_vec());
        let ticket = tickets.exactly_one().map_err(|_| internal_datafusion_err!("a task needs exactly one ticket"))?;

        let task = decode_with(&self.task.0, Arc::new(functions(&worker.state)))?;
        let shuffled = Shuffled { plans: self.children[1..].to_vec(), partition, context, fetch_failed };
        worker.run(task, ticket as usize, shuffled).await
    }
}

/// Waits until the job of the task in `context` is over. It must poll, since Ballista does not tell an executor that
/// pulls its work.
async fn until_cancelled(mut scheduler: Scheduler, context: Arc<TaskContext>) {
    // Ballista's id for a task is `TID `, the job's id, a slash, and more.
    let task = context.task_id().unwrap_or_default();
    let job_id = task.trim_start_matches("TID ").split('/').next().unwrap_or_default().to_string();
    loop {
        tokio::time::sleep(CANCEL_POLL_INTERVAL).await;
        if let Ok(answer) = scheduler.calls.get_job_status(GetJobStatusParams { job_id: job_id.clone() }).await
            && !matches!(answer.into_inner().status.and_then(|job| job.status), Some(Status::Running(_)))
        {
            return;
        }
    }
}

/// Wraps an error of the statement in text that [`unpacked`] turns back into it.
fn packed(error: DataFusionError) -> DataFusionError {
    let failure = match ReplanReason::within(&error) {
        Some(reason) => TaskFailure::Replan(reason),
        None => {
            let error = Error::from(error);
            TaskFailure::Error { kind: error.kind(), message: error.to_string() }
        }
    };
    let bytes = encode(&failure).unwrap_or_default();
    exec_datafusion_err!("{MARK}{}{MARK}", percent_encode(&bytes, NON_ALPHANUMERIC))
}

/// Returns the statement's error in Ballista's message `text`, or `None` if the cluster itself made the job fail.
pub fn unpacked(text: &str) -> Option<DataFusionError> {
    let bytes = percent_decode_str(text.split(MARK).nth(1)?).collect_vec();
    Some(match decode(&bytes).ok()? {
        TaskFailure::Replan(reason) => reason.into(),
        TaskFailure::Error { kind, message } => Error::new(kind, message).into(),
    })
}

impl fmt::Debug for TaskExec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for TaskExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for TaskExec {
    fn name(&self) -> &str {
        "NonesuchTaskExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        self.children.iter().collect()
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.children.len()]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        Self::over(children, Arc::clone(&self.task), self.schema(), self.codec.clone())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let cancelled = until_cancelled(self.codec.executor()?.1.clone(), Arc::clone(&context));
        let cancelled = stream::once(cancelled).map(|()| Some(Err(exec_datafusion_err!("the job was cancelled"))));

        // Ballista must see a failure to fetch shuffled rows as it is, so that it runs their stage again.
        let fetch_failed = Arc::new(AtomicBool::new(false));
        let rows = stream::once(self.clone().run(partition, context, Arc::clone(&fetch_failed))).try_flatten();
        let rows = rows.map_err(move |error| if fetch_failed.load(SeqCst) { error } else { packed(error) });

        // The stream ends with the rows, or with the error of a cancelled job, whichever comes first. A `None` marks
        // the end of the rows, at which `scan` stops without waiting for the other stream.
        let either = stream::select(rows.map(Some).chain(stream::once(ready(None))), cancelled);
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), either.scan((), |(), next| ready(next)))))
    }
}

/// Encodes Ballista's own nodes and [`TaskExec`]. On an executor it also holds what tasks run with.
#[derive(Clone, Default)]
pub struct Codec(pub Option<Arc<(Worker, Scheduler)>>);

impl Codec {
    fn executor(&self) -> Result<&(Worker, Scheduler)> {
        self.0.as_deref().ok_or_else(|| internal_datafusion_err!("a task is run off its executor"))
    }
}

impl fmt::Debug for Codec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Codec")
    }
}

impl PhysicalExtensionCodec for Codec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Plan],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Plan> {
        let Some(bytes) = bytes.strip_prefix(MAGIC) else {
            return BallistaPhysicalExtensionCodec::default().try_decode(bytes, inputs, context, converter);
        };
        let (schema, task) = decode(bytes)?;
        TaskExec::over(inputs.to_vec(), Arc::new(task), SchemaRef::from_proxy(schema)?, self.clone())
    }

    fn try_encode(
        &self,
        node: Plan,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let Some(own) = node.downcast_ref::<TaskExec>() else {
            return BallistaPhysicalExtensionCodec::default().try_encode(node, bytes, converter);
        };
        bytes.extend(MAGIC);
        bytes.extend(encode(&(own.schema().to_proxy()?, &*own.task))?);
        Ok(())
    }
}
