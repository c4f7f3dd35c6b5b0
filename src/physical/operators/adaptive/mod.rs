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
use std::time::{Duration, Instant};

use arrow::datatypes::{FieldRef, Fields, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::runtime::SpawnedTask;
use datafusion::datasource::sink::DataSinkExec;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool};
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan, TableType};
use datafusion::physical_plan::analyze::AnalyzeExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricType, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PhysicalExpr, PlanProperties, execute_stream,
};
use datafusion_common::Result;
use datafusion_common::tree_node::TreeNodeRecursion;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use self::monitor::CardinalityMonitor;
use super::planner::properties;
use super::spilling::{could_spill, with_few_open_files, with_spilling};
use crate::async_method::async_method;
use crate::faq::{AdaptiveNode, ReplanReason, ReplanReasons, is_read_once};
use crate::logical::any_node_with_subqueries;
use crate::physical::batch::conformed;
use crate::physical::footprint::Footprint;
use crate::physical::run::Batches;
use crate::physical::runtime::{CatalogLock, is_exhausted, memory_limit, state_of, with_config};
use crate::rewrite::replan;

type Plan = Arc<dyn ExecutionPlan>;

/// Other queries may keep the pool full, so the wait for an abandoned plan's memory has an end.
const MAX_WAIT_FOR_MEMORY: Duration = Duration::from_secs(1);

/// The operator for an [`AdaptiveNode`], or for a query that assumes only that it fits in memory. It shows no child until
/// it has run, so that DataFusion's optimizer leaves the monitored plan alone.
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
    pub fn new(node: &AdaptiveNode, first: Plan, session: &dyn Session) -> Result<Self> {
        let (schema, state) = (Arc::clone(node.input.schema().inner()), state_of(session)?);
        Self::over(first, schema, node.checks.clone(), Arc::clone(&node.original), node.ruled_out.clone(), state)
    }

    fn over(
        first: Plan,
        schema: SchemaRef,
        mut checks: ReplanReasons,
        original: Arc<LogicalPlan>,
        ruled_out: ReplanReasons,
        state: SessionState,
    ) -> Result<Self> {
        if could_replan_to_spill(&first, &original, &ruled_out) {
            checks.insert(ReplanReason::OutOfMemory);
        }
        let monitored = CardinalityMonitor::over(first, checks, state.config().batch_size())?;
        Ok(Self(Arc::new(AdaptiveRun {
            first: Mutex::new(Some(monitored)),
            outcome: OnceLock::new(),
            original,
            ruled_out,
            state,
            properties: properties(schema),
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

/// Takes the `plan` of a `statement`, and returns one that spills where it would otherwise exceed the memory limit.
pub fn within_memory_limit(statement: &LogicalPlan, plan: Plan, state: &SessionState) -> Result<Plan> {
    if !has_effects(&plan) {
        return restartable(plan, statement, ReplanReasons::new(), state);
    }
    let below = if let LogicalPlan::Analyze(analyze) = statement { &analyze.input } else { statement };
    let query = within_memory_limit(below, Arc::clone(plan.children()[0]), state)?;
    let plan = replace_children_if_necessary(plan, vec![query])?;
    if let LogicalPlan::Copy(copy) = statement { with_few_open_files(plan, &copy.partition_by) } else { Ok(plan) }
}

/// Whether `plan` does something with the rows of the query below it that must not happen twice.
fn has_effects(plan: &Plan) -> bool {
    plan.is::<DataSinkExec>() || plan.is::<AnalyzeExec>()
}

/// Returns `plan` under an operator that plans `original` again if memory runs out, where that could help.
fn restartable(plan: Plan, original: &LogicalPlan, ruled_out: ReplanReasons, state: &SessionState) -> Result<Plan> {
    if !could_replan_to_spill(&plan, original, &ruled_out) {
        return Ok(plan);
    }
    let (schema, original) = (plan.schema(), Arc::new(original.clone()));
    Ok(Arc::new(AdaptiveExec::over(plan, schema, ReplanReasons::new(), original, ruled_out, state.clone())?))
}

/// Whether `plan` has an operator that could spill if its query, `original`, were planned again.
fn could_replan_to_spill(plan: &Plan, original: &LogicalPlan, ruled_out: &ReplanReasons) -> bool {
    !ruled_out.contains(&ReplanReason::OutOfMemory)
        && could_spill(plan)
        && !any_node_with_subqueries(original, &is_read_once)
}

/// Returns the reasons for which `plan`, which has run, was planned again.
pub fn replan_reasons(plan: &Plan) -> ReplanReasons {
    let own = plan.downcast_ref::<AdaptiveExec>().and_then(AdaptiveExec::replan_reason);
    own.into_iter().flat_map(ruled_out_by).chain(plan.children().into_iter().flat_map(replan_reasons)).collect()
}

/// Returns the reasons that the next plan may not be abandoned for. A join that spills cannot be monitored for growth.
fn ruled_out_by(reason: ReplanReason) -> ReplanReasons {
    if reason == ReplanReason::OutOfMemory { [reason, ReplanReason::JoinGrew].into() } else { [reason].into() }
}

impl AdaptiveRun {
    async fn run(self: Arc<Self>, context: Arc<TaskContext>) -> Result<Batches> {
        // An operator that is executed a second time has no first plan left, and plans its query as it did before.
        let first = self.first.lock().take();
        let (mut reason, reserved) = (None, context.memory_pool().reserved());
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
        let ruled_out = &self.ruled_out | &reason.map(ruled_out_by).unwrap_or_default();
        let second = if reason == Some(ReplanReason::OutOfMemory) {
            self.start_spilling(ruled_out.clone(), &context, reserved).await
        } else {
            start(self.plan_again(&self.state, ruled_out.clone()).await?, Arc::clone(&context)).await
        };

        // The parts of a decomposed query run at the same time, and may leave each other too little memory. The query
        // as it is written has only joins that can spill.
        let (plan, rows) = match second {
            Err(error)
                if is_exhausted(&error) && reason.is_some() && !ruled_out.contains(&ReplanReason::PartRefused) =>
            {
                let mut ruled_out = &ruled_out | &ruled_out_by(ReplanReason::OutOfMemory);
                ruled_out.insert(ReplanReason::PartRefused);
                self.start_spilling(ruled_out, &context, reserved).await.map_err(|_| error)?
            }
            second => second?,
        };
        let _ = self.outcome.set((plan, reason));
        let schema = Arc::clone(self.properties.eq_properties.schema());
        Ok(rows.map(move |batch| conformed(&batch?, &schema)).boxed())
    }

    async fn plan_again(&self, state: &SessionState, ruled_out: ReplanReasons) -> Result<Plan> {
        let planning = async {
            let logical = replan(&self.original, state, &ruled_out)?;
            state.query_planner().create_physical_plan(&logical, state).await
        };
        let mut plan = CatalogLock::during(state, planning).await?;
        while has_effects(&plan) {
            plan = Arc::clone(plan.children()[0]);
        }
        restartable(plan, &self.original, ruled_out, state)
    }

    /// Starts a plan whose operators spill, once the memory pool is down to `reserved` again.
    async fn start_spilling(
        &self,
        ruled_out: ReplanReasons,
        context: &Arc<TaskContext>,
        reserved: usize,
    ) -> Result<(Plan, Batches)> {
        let state = with_spilling(&self.state, memory_limit(context));
        let threads = state.config().target_partitions();
        let context = with_config(context, context.session_config().clone().with_target_partitions(threads));
        let plan = self.plan_again(&state, ruled_out).await?;
        wait_for_memory(Arc::clone(context.memory_pool()), reserved).await;
        start(plan, context).await
    }
}

/// Runs `plan` up to its first batch, and returns it with all its rows.
async fn start(plan: Plan, context: Arc<TaskContext>) -> Result<(Plan, Batches)> {
    let mut rows = execute_stream(Arc::clone(&plan), context)?;
    let rows = match rows.try_next().await? {
        Some(first) => stream::iter([Ok(first)]).chain(rows).boxed(),
        None => stream::empty().boxed(),
    };
    Ok((plan, rows))
}

/// Waits until `pool` is no fuller than `reserved`. The tasks of an abandoned plan free their memory as they stop.
async fn wait_for_memory(pool: Arc<dyn MemoryPool>, reserved: usize) {
    let start = Instant::now();
    let waiting = SpawnedTask::spawn_blocking(move || {
        while pool.reserved() > reserved && start.elapsed() < MAX_WAIT_FOR_MEMORY {
            std::thread::sleep(Duration::from_millis(1));
        }
    });
    let _ = waiting.join().await;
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
