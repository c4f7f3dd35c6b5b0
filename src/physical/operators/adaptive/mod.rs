//! Adaptive execution: runs a plan with checks on its assumptions, and plans its query again if one fails.
//!
//! **Idea.** Every check ends before the rows that depend on it are returned. A join under an aggregate or a sort has
//! finished by then, and any other join has built its hash table. So no row need be taken back.
//!
//! **Invariant.** No row is returned while a check is open. Rows that come early, as from one side of a union, are buffered.
//!
//! **Cost.** The work that is abandoned is a constant times the rows that were read.
//!
//! | Module | Job |
//! |---|---|
//! | `monitor` | decides which checks a plan needs, and counts its work |
//! | `check` | the operator and the join filter that make those checks |

mod check;
mod monitor;

use std::fmt;
use std::sync::{Arc, OnceLock};

use arrow::array::RecordBatch;
use arrow::datatypes::{FieldRef, Fields, Schema, SchemaRef};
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
use parking_lot::Mutex;

use self::monitor::CardinalityMonitor;
use crate::async_method::async_method;
use crate::faq::{AdaptiveNode, ReplanReason, ReplanReasons};
use crate::physical::batch::conformed;
use crate::physical::footprint::Footprint;
use crate::physical::runtime::{CatalogLock, state_of};
use crate::rewrite::replan;

type Plan = Arc<dyn ExecutionPlan>;
type Batches = BoxStream<'static, Result<RecordBatch>>;

/// The operator for an [`AdaptiveNode`]. It shows no child until it has run, so that DataFusion's optimizer leaves the
/// monitored plan alone.
#[derive(Clone)]
pub struct AdaptiveExec(Arc<AdaptiveRun>);

struct AdaptiveRun {
    /// The first plan. It is taken when it runs, so that its hash tables are freed if it is abandoned.
    first: Mutex<Option<(Plan, Arc<CardinalityMonitor>)>>,
    /// The plan that returned the rows, and why the first was abandoned if it was.
    outcome: OnceLock<(Plan, Option<ReplanReason>)>,
    original: Arc<LogicalPlan>,
    ruled_out: ReplanReasons,
    state: SessionState,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl AdaptiveExec {
    /// `first` is the optimized physical plan for the input of `node`.
    pub fn new(
        node: &AdaptiveNode,
        first: Plan,
        properties: Arc<PlanProperties>,
        session: &dyn Session,
    ) -> Result<Self> {
        let monitored = CardinalityMonitor::over(first, node.checks.clone(), session.config().batch_size())?;
        Ok(Self(Arc::new(AdaptiveRun {
            first: Mutex::new(Some(monitored)),
            outcome: OnceLock::new(),
            original: Arc::clone(&node.original),
            ruled_out: node.ruled_out.clone(),
            state: state_of(session)?,
            properties,
            metrics: ExecutionPlanMetricsSet::new(),
        })))
    }

    /// Returns this operator as the scan of its own table. The planner asks for no projection, filter or limit.
    async fn scan_whole(&self, _: &dyn Session, _: Option<&Vec<usize>>, _: &[Expr], _: Option<usize>) -> Result<Plan> {
        Ok(Arc::new(self.clone()))
    }

    /// Returns why the first plan was abandoned, if it was.
    fn replan_reason(&self) -> Option<ReplanReason> {
        self.0.outcome.get()?.1
    }
}

/// Returns the reasons for which `plan`, which has run, was planned again.
pub fn replan_reasons(plan: &Plan) -> ReplanReasons {
    let own = plan.downcast_ref::<AdaptiveExec>().and_then(AdaptiveExec::replan_reason);
    own.into_iter().chain(plan.children().into_iter().flat_map(replan_reasons)).collect()
}

impl AdaptiveRun {
    async fn run(self: Arc<Self>, context: Arc<TaskContext>) -> Result<Batches> {
        // An operator that is executed a second time has no first plan left, and plans its query as it did before.
        let first = self.first.lock().take();
        let mut reason = None;
        if let Some((plan, monitor)) = first {
            match run_until_checked(&plan, &monitor, &context).await {
                Ok(rows) => {
                    let _ = self.outcome.set((plan, None));
                    return Ok(rows);
                }
                Err(error) => reason = Some(monitor.replan_reason(&error).ok_or(error)?),
            }
            let metric = MetricBuilder::new(&self.metrics).with_type(MetricType::Summary);
            metric.counter("abandoned_steps", 0).add(monitor.steps());
        }

        // Plan the query again, without the assumption that failed.
        let ruled_out = self.ruled_out.iter().copied().chain(reason).collect();
        let planning = async {
            let logical = replan(&self.original, &self.state, &ruled_out)?;
            self.state.query_planner().create_physical_plan(&logical, &self.state).await
        };
        let plan = CatalogLock::during(&self.state, planning).await?;
        let _ = self.outcome.set((Arc::clone(&plan), reason));
        let schema = Arc::clone(self.properties.eq_properties.schema());
        Ok(execute_stream(plan, context)?.map(move |batch| conformed(&batch?, &schema)).boxed())
    }
}

/// Runs `plan` until no check on it can fail any more, and returns all its rows.
async fn run_until_checked(plan: &Plan, monitor: &CardinalityMonitor, context: &Arc<TaskContext>) -> Result<Batches> {
    let mut rows = execute_stream(Arc::clone(plan), Arc::clone(context))?;
    let mut buffered = Vec::new();
    let reservation = MemoryConsumer::new("the first rows of a query").register(context.memory_pool());
    while let Some(batch) = rows.try_next().await? {
        let bytes = Footprint::default().add(&batch)?;
        buffered.push(Ok(batch));
        let Some(open_check) = monitor.open_check() else { return Ok(stream::iter(buffered).chain(rows).boxed()) };
        // If there is no memory to wait for a check, the next plan does without it.
        reservation.try_grow(bytes).map_err(|_| open_check)?;
    }
    Ok(stream::iter(buffered).boxed())
}

impl fmt::Debug for AdaptiveExec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for AdaptiveExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        match self.replan_reason() {
            Some(reason) => write!(f, "AdaptiveExec: planned again, since {reason}"),
            None => f.write_str("AdaptiveExec"),
        }
    }
}

impl ExecutionPlan for AdaptiveExec {
    fn name(&self) -> &str {
        "AdaptiveExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.0.properties
    }

    fn children(&self) -> Vec<&Plan> {
        self.0.outcome.get().map(|(plan, _)| plan).into_iter().collect()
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

/// As a table, the operator can stand below COPY or INSERT in a plan that any planner understands.
impl TableProvider for AdaptiveExec {
    /// The columns of a query may share a name, and those of a table may not. So they are numbered.
    fn schema(&self) -> SchemaRef {
        let numbered = |(number, field): (usize, &FieldRef)| field.as_ref().clone().with_name(number.to_string());
        Arc::new(Schema::new(ExecutionPlan::schema(self).fields().iter().enumerate().map(numbered).collect::<Fields>()))
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async_method! {
        fn scan<'a, 'b, 'c>(
            session: &'a dyn Session,
            projection: Option<&'b Vec<usize>>,
            filters: &'c [Expr],
            limit: Option<usize>,
        ) -> Result<Plan> = AdaptiveExec::scan_whole
    }
}
