//! A task as a node of Ballista's plan.

use std::fmt;
use std::future::ready;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch, UInt64Array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt64Type};
use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PhysicalExpr, PlanProperties,
};
use datafusion_common::tree_node::TreeNodeRecursion;
use datafusion_common::{Result, exec_datafusion_err, internal_datafusion_err};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use tokio::sync::watch;

use super::calls::Wanted;
use super::task::{Task, functions};
use super::wire::{decode, decode_with, encode, garbled};
use super::worker::{Failures, Shuffled, Worker};
use crate::faq::foreign::{Blob, Foreign};
use crate::physical::sharding::Batches;

type Plan = Arc<dyn ExecutionPlan>;

/// The bytes that an encoded [`TaskExec`] starts with. They tell it apart from Ballista's own nodes.
const MAGIC: &[u8] = b"\0nonesuch";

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
    async fn run(self, partition: usize, context: Arc<TaskContext>, failures: Arc<Failures>) -> Result<Batches> {
        let worker = self.codec.worker()?;
        if !self.children.iter().map(|child| child.output_partitioning().partition_count()).all_equal() {
            return Err(internal_datafusion_err!("the inputs of a shard have different numbers of partitions"));
        }

        let tickets: Vec<_> = self.children[0].execute(partition, Arc::clone(&context))?.try_collect().await?;
        let tickets = tickets.iter().flat_map(|batch| batch.column(0).as_primitive::<UInt64Type>().values().to_vec());
        let ticket = tickets.exactly_one().map_err(|_| internal_datafusion_err!("a task needs exactly one ticket"))?;

        let task = decode_with(&self.task.0, Arc::new(functions(&worker.state)))?;
        let shuffled = Shuffled { plans: self.children[1..].to_vec(), partition, context };
        worker.run(task, ticket as usize, shuffled, failures).await
    }
}

/// Waits until the task of `context` is no longer `wanted`.
async fn until_cancelled(mut wanted: watch::Receiver<Wanted>, context: Arc<TaskContext>) {
    // Ballista's id for a task is `TID `, the task's name, a dot and a number.
    let id = context.task_id().unwrap_or_default();
    let name = id.trim_start_matches("TID ").rsplit_once('.').unwrap_or_default().0;
    let _ = wanted.wait_for(|wanted| !wanted.tasks.contains(name)).await;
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
        let worker = Arc::clone(self.codec.worker()?);
        let cancelled = until_cancelled(worker.wanted.clone(), Arc::clone(&context));
        let cancelled = stream::once(cancelled).map(|()| Some(Err(exec_datafusion_err!("the task was cancelled"))));

        let failures = Arc::new(Failures::default());
        let rows = stream::once(self.clone().run(partition, context, Arc::clone(&failures))).try_flatten();
        let rows = rows.map_err(move |error| failures.reported(error, &worker.address));

        // The stream ends with the rows, or with the error of a cancelled job, whichever comes first. A `None` marks
        // the end of the rows, at which `scan` stops without waiting for the other stream.
        let either = stream::select(rows.map(Some).chain(stream::once(ready(None))), cancelled);
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), either.scan((), |(), next| ready(next)))))
    }
}

/// Encodes Ballista's own nodes and [`TaskExec`]. On an executor it also holds what tasks run with.
#[derive(Clone, Default)]
pub struct Codec(pub Option<Arc<Worker>>);

impl Codec {
    fn worker(&self) -> Result<&Arc<Worker>> {
        self.0.as_ref().ok_or_else(|| internal_datafusion_err!("a task is run off its executor"))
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
