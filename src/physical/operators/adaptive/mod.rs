//! Runs a plan under watch, and if a check fails, plans its query again.
//!
//! **Idea.** Every check ends before the rows that depend on it leave: a join under an aggregate or a sort has
//! finished by then, and any other has built its hash table. So nothing need be taken back.
//!
//! **Invariant.** No row is given while a check is open. Those that come early, as from one side of a union, are held.
//!
//! **Cost.** What is abandoned is a constant times the rows that were read.

mod monitor;

use std::fmt;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use arrow::array::RecordBatch;
use arrow::datatypes::{FieldRef, Fields, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan, TableType};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricType, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PhysicalExpr, PlanProperties, execute_stream,
};
use datafusion_common::Result;
use datafusion_common::tree_node::TreeNodeRecursion;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

use self::monitor::CardinalityMonitor;
use crate::faq::{AdaptiveNode, ReplanReason};
use crate::physical::batch::conformed;
use crate::physical::footprint::Footprint;
use crate::physical::runtime::{CatalogLock, is_exhausted, state_of};
use crate::settings::Settings;

type Plan = Arc<dyn ExecutionPlan>;

/// It shows no child until it has run, so that DataFusion's rules leave the watched plan alone.
#[derive(Clone)]
pub struct AdaptiveExec(Arc<AdaptiveRun>);

struct AdaptiveRun {
    /// Taken when it runs, so that its hash tables are freed if it is given up.
    first: Mutex<Option<(Plan, Arc<CardinalityMonitor>)>>,
    /// The plan that gave the rows, and the setback that led to it.
    ran: OnceLock<(Plan, Option<ReplanReason>)>,
    original: Arc<LogicalPlan>,
    state: SessionState,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl AdaptiveExec {
    /// `first` is the finished plan for the input of `node`.
    pub fn new(
        node: &AdaptiveNode,
        first: Plan,
        properties: Arc<PlanProperties>,
        session: &dyn Session,
    ) -> Result<Self> {
        let state = state_of(session)?;
        let first =
            Mutex::new(Some(CardinalityMonitor::over(first, node.setbacks.clone(), session.config().batch_size())?));
        let (original, ran, metrics) = (Arc::clone(&node.original), OnceLock::new(), Default::default());
        Ok(Self(Arc::new(AdaptiveRun { first, ran, original, state, properties, metrics })))
    }

    /// Why the first plan was given up, if it was.
    fn setback(&self) -> Option<ReplanReason> {
        self.0.ran.get()?.1
    }
}

/// What the attempts in `plan`, which has run, were given up for.
pub fn setbacks(plan: &Plan) -> Vec<ReplanReason> {
    let own = plan.downcast_ref::<AdaptiveExec>().and_then(AdaptiveExec::setback);
    own.into_iter().chain(plan.children().into_iter().flat_map(setbacks)).collect()
}

impl AdaptiveRun {
    async fn run(self: Arc<Self>, context: Arc<TaskContext>) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let (mut state, mut setback) = (self.state.clone(), None);
        let first = self.first.lock().unwrap_or_else(PoisonError::into_inner).take();
        if let Some((plan, watch)) = first {
            match until_checked(&plan, &watch, &context).await {
                Ok(rows) => {
                    let _ = self.ran.set((plan, None));
                    return Ok(rows);
                }
                // DataFusion's hash joins do not spill, and our blocks do.
                Err(error) if is_exhausted(&error) && watch.has_joins() => setback = Some(ReplanReason::JoinGrew),
                Err(error) => setback = Some(ReplanReason::behind(&error).ok_or(error)?),
            }
            let metric = MetricBuilder::new(&self.metrics).with_type(MetricType::Summary);
            metric.counter("abandoned_steps", 0).add(watch.steps());
        }
        if let Some(settings) = state.config_mut().options_mut().extensions.get_mut::<Settings>() {
            settings.setbacks.extend(setback);
        }
        let plan = CatalogLock::during(&state, state.create_physical_plan(&self.original)).await?;
        let _ = self.ran.set((Arc::clone(&plan), setback));
        let schema = Arc::clone(self.properties.eq_properties.schema());
        Ok(execute_stream(plan, context)?.map(move |batch| conformed(&batch?, &schema)).boxed())
    }
}

/// The rows of `plan`, once no check on it can fail.
async fn until_checked(
    plan: &Plan,
    watch: &CardinalityMonitor,
    context: &Arc<TaskContext>,
) -> Result<BoxStream<'static, Result<RecordBatch>>> {
    let (mut rows, mut held) = (execute_stream(Arc::clone(plan), Arc::clone(context))?, Vec::new());
    let reservation = MemoryConsumer::new("the first rows of a query").register(context.memory_pool());
    while let Some(batch) = rows.try_next().await? {
        let bytes = Footprint::default().add(&batch)?;
        held.push(Ok(batch));
        if !watch.is_open() {
            return Ok(stream::iter(held).chain(rows).boxed());
        }
        reservation.try_grow(bytes).map_err(|_| watch.likeliest_setback())?;
    }
    Ok(stream::iter(held).boxed())
}

impl fmt::Debug for AdaptiveExec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for AdaptiveExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("AttemptExec")?;
        self.setback().map_or(Ok(()), |setback| write!(f, ": planned again, since {setback}"))
    }
}

impl ExecutionPlan for AdaptiveExec {
    fn name(&self) -> &str {
        "AttemptExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.0.properties
    }

    fn children(&self) -> Vec<&Plan> {
        self.0.ran.get().map(|(plan, _)| plan).into_iter().collect()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> Result<Plan> {
        Ok(self)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.0.metrics.clone_inner())
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let batches = stream::once(Arc::clone(&self.0).run(context)).try_flatten();
        Ok(Box::pin(RecordBatchStreamAdapter::new(ExecutionPlan::schema(self), batches)))
    }
}

/// As a table, it can stand below COPY or INSERT in a plan for any planner.
#[async_trait]
impl TableProvider for AdaptiveExec {
    /// The columns of a query may share a name, and those of a table may not.
    fn schema(&self) -> SchemaRef {
        let numbered = |(number, field): (usize, &FieldRef)| field.as_ref().clone().with_name(number.to_string());
        Arc::new(Schema::new(ExecutionPlan::schema(self).fields().iter().enumerate().map(numbered).collect::<Fields>()))
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(&self, _: &dyn Session, _: Option<&Vec<usize>>, _: &[Expr], _: Option<usize>) -> Result<Plan> {
        Ok(Arc::new(self.clone()))
    }
}
