//! Adds to a physical plan the checks that keep it linear and right.
//!
//! | Operator | Check |
//! |---|---|
//! | a join whose rows are all read before the statement returns any | It meets no more pairs than a constant times the rows read so far. |
//! | a join whose rows stream out of the statement | No key occurs more than a few times in its hash table. |
//! | a block that assumes something about its data | It has returned its first rows, and so has checked that itself. |
//! | a sort or an aggregate, if something is evaluated early | It has returned its first rows, and so has evaluated all below it. |
//! | an operator that could be replaced by one that spills | It has taken all the memory that it needs. |

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use arrow::datatypes::Schema;
use datafusion::physical_expr::expressions::lit;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec, NestedLoopJoinExecBuilder};
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::scalar_subquery::ScalarSubqueryExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::{ExecutionPlanProperties, PhysicalExpr};
use datafusion_common::{DataFusionError, JoinType, Result};
use parking_lot::Mutex;

use super::Plan;
use super::check::{Check, CountingFilter, MonitorExec};
use crate::faq::{ReplanReason, ReplanReasons};
use crate::physical::operators::apply::ApplyExec;
use crate::physical::operators::block::BlockExec;
use crate::physical::operators::materialized_cte::MaterializedCteExec;
use crate::physical::operators::spilling::{could_spill, fills_memory_before_first_row, is_join};
use crate::physical::runtime::is_exhausted;

/// A join may meet this many pairs for each row that the plan has read, and [`SPARE_BATCHES`] more.
const PAIRS_PER_ROW: usize = 4;
const SPARE_BATCHES: usize = 8;

/// The state that all the checks on one run of a plan share.
#[derive(Debug, Default)]
pub struct CardinalityMonitor {
    /// The reasons for which the plan may be abandoned.
    reasons: ReplanReasons,
    spare_pairs: usize,
    rows_read: AtomicUsize,
    pairs: AtomicUsize,
    /// For each reason, the number of streams on which a check for it can still fail.
    open_checks: Mutex<BTreeMap<ReplanReason, usize>>,
    /// The checked plan of each materialized input, while the checks are being added.
    materialized: Mutex<BTreeMap<usize, Plan>>,
}

impl CardinalityMonitor {
    /// Returns `plan` with the checks for `reasons`, and their monitor.
    pub fn over(mut plan: Plan, reasons: ReplanReasons, batch_size: usize) -> Result<(Plan, Arc<Self>)> {
        let monitor = Arc::new(Self { reasons, spare_pairs: SPARE_BATCHES * batch_size, ..Self::default() });
        if monitor.reasons.iter().any(|reason| *reason != ReplanReason::OutOfMemory) {
            let checked = monitor.add_checks(plan, false);
            monitor.materialized.lock().clear();
            plan = checked?;
        }
        if monitor.reasons.contains(&ReplanReason::OutOfMemory) {
            plan = monitor.add_memory_checks(plan)?;
        }
        Ok((plan, monitor))
    }

    /// Returns the reason of a check that can still fail. Of several, it is the one that is cheapest to do without.
    pub fn open_check(&self) -> Option<ReplanReason> {
        self.open_checks.lock().iter().find(|(_, streams)| **streams > 0).map(|(reason, _)| *reason)
    }

    /// Notes that one stream has passed its check for `reason`.
    pub fn close_check(&self, reason: ReplanReason) {
        self.open_checks.lock().entry(reason).and_modify(|streams| *streams = streams.saturating_sub(1));
    }

    /// Returns why to plan again after `error`, or `None` if the error is the query's own.
    pub fn replan_reason(&self, error: &DataFusionError) -> Option<ReplanReason> {
        if let Some(reason) = ReplanReason::within(error) {
            return Some(reason);
        }
        // DataFusion's hash joins do not spill, and our blocks do. Any other error may come from a row that SQL would
        // not have evaluated. If it does not, the next plan raises it again.
        let suspects: &[_] = if is_exhausted(error) {
            &[ReplanReason::JoinGrew, ReplanReason::OutOfMemory]
        } else {
            &[ReplanReason::EarlyEvaluationFailed]
        };
        suspects.iter().copied().find(|suspect| self.reasons.contains(suspect))
    }

    pub fn count_rows(&self, rows: usize) {
        self.rows_read.fetch_add(rows, SeqCst);
    }

    /// Returns the rows that the plan has read, plus the pairs that its joins have met.
    pub fn steps(&self) -> usize {
        self.rows_read.load(SeqCst) + self.pairs.load(SeqCst)
    }

    /// Adds the checks to `plan`. `is_read_whole` says that all its rows are read before the statement returns any, as
    /// they are under a sort.
    #[recursive::recursive]
    fn add_checks(self: &Arc<Self>, plan: Plan, is_read_whole: bool) -> Result<Plan> {
        if plan.children().is_empty() || plan.is::<RecursiveQueryExec>() {
            return Ok(self.checked(plan, Check::CountRows));
        }
        // Only one reader of a materialized input runs it. So they all get the same plan, whose checks then close.
        if let Some(reader) = plan.downcast_ref::<MaterializedCteExec>() {
            let known = self.materialized.lock().get(&reader.number).cloned();
            let input = known.map_or_else(|| self.add_checks(Arc::clone(&reader.children[0]), true), Ok)?;
            self.materialized.lock().insert(reader.number, Arc::clone(&input));
            return Ok(Arc::new(MaterializedCteExec { children: vec![input], ..reader.clone() }));
        }
        let mut children = Vec::new();
        for (index, child) in plan.children().into_iter().enumerate() {
            children.push(self.add_checks(Arc::clone(child), is_read_whole || reads_whole_child(&plan, index))?);
        }

        // A join that is read whole can be abandoned at any time, so its pairs are counted. Any other may already have
        // returned rows by then, so its build side is checked before it starts.
        if self.reasons.contains(&ReplanReason::JoinGrew)
            && let Some(keys) = build_keys(&plan)
        {
            if is_read_whole {
                return self.with_pair_budget(replace_children_if_necessary(plan, children)?);
            }
            children[0] = self.checked(Arc::clone(&children[0]), Check::KeyRepeats(keys));
        }

        // No row may be returned before a block has checked its own assumptions.
        let block_reasons = plan.downcast_ref::<BlockExec>().map(|block| block.compiled.query.replan_reasons());
        let is_blocking = plan.is::<SortExec>() || plan.is::<AggregateExec>();
        let early = if is_blocking { self.reasons.get(&ReplanReason::EarlyEvaluationFailed).copied() } else { None };
        let mut plan = replace_children_if_necessary(plan, children)?;
        if let Some(cheapest) = block_reasons.into_iter().flatten().chain(early).min() {
            plan = self.checked(plan, Check::AwaitRows(cheapest));
        }
        Ok(plan)
    }

    /// Adds the checks that stay open while an operator of `plan` may yet run out of memory where another would spill.
    #[recursive::recursive]
    fn add_memory_checks(self: &Arc<Self>, plan: Plan) -> Result<Plan> {
        let first_rows = Check::AwaitRows(ReplanReason::OutOfMemory);
        // These may run an input many times or never, so no check can be placed on it.
        if plan.is::<BlockExec>()
            || plan.is::<ApplyExec>()
            || plan.is::<MaterializedCteExec>()
            || plan.is::<RecursiveQueryExec>()
        {
            return Ok(if could_spill(&plan) { self.checked(plan, first_rows) } else { plan });
        }
        let children = plan.children().into_iter().map(|child| self.add_memory_checks(Arc::clone(child)));
        let mut children = children.collect::<Result<Vec<_>>>()?;
        if is_join(&plan) {
            children[1] = self.checked(Arc::clone(&children[1]), Check::AwaitBuild);
        }
        let plan = replace_children_if_necessary(plan, children)?;
        Ok(if fills_memory_before_first_row(&plan) { self.checked(plan, first_rows) } else { plan })
    }

    /// Limits the pairs of rows that `join` examines. A plain inner or outer join returns them all, so its output is
    /// counted. A semi join, or a join with a filter, may return few of them, so they are counted in its filter.
    fn with_pair_budget(self: &Arc<Self>, join: Plan) -> Result<Plan> {
        let budget = PairBudget { monitor: Arc::clone(self), spent: Arc::default() };
        let counting = |filter: Option<&JoinFilter>| {
            let always_true = JoinFilter::new(lit(true), Vec::new(), Arc::new(Schema::empty()));
            let filter = filter.unwrap_or(&always_true);
            let test = CountingFilter { test: Arc::clone(filter.expression()), budget: budget.clone() };
            Some(JoinFilter::new(Arc::new(test), filter.column_indices().to_vec(), Arc::clone(filter.schema())))
        };
        let returns_pairs =
            |kind: &JoinType| matches!(kind, JoinType::Inner | JoinType::Left | JoinType::Right | JoinType::Full);

        if let Some(hash) = join.downcast_ref::<HashJoinExec>()
            && (hash.filter().is_some() || !returns_pairs(hash.join_type()))
        {
            let counted = hash.builder().with_filter(counting(hash.filter())).build_exec()?;
            return Ok(self.checked(counted, Check::AwaitJoin));
        }
        if let Some(nested) = join.downcast_ref::<NestedLoopJoinExec>() {
            let counted = NestedLoopJoinExecBuilder::new(
                Arc::clone(nested.left()),
                Arc::clone(nested.right()),
                *nested.join_type(),
            )
            .with_filter(counting(nested.filter()))
            .with_projection_ref(nested.projection().clone())
            .build()?;
            return Ok(self.checked(Arc::new(counted), Check::AwaitJoin));
        }
        Ok(self.checked(join, Check::CountPairs(budget)))
    }

    /// Puts `check` on each partition of the output of `plan`.
    fn checked(self: &Arc<Self>, plan: Plan, check: Check) -> Plan {
        if let Some(reason) = check.reason() {
            *self.open_checks.lock().entry(reason).or_default() += plan.output_partitioning().partition_count();
        }
        Arc::new(MonitorExec::new(plan, check, Arc::clone(self)))
    }
}

/// If `plan` is a join, returns the keys of its build side. A join without a hash table has none.
fn build_keys(plan: &Plan) -> Option<Vec<Arc<dyn PhysicalExpr>>> {
    if let Some(join) = plan.downcast_ref::<HashJoinExec>() {
        return Some(join.on().iter().map(|(build, _)| Arc::clone(build)).collect());
    }
    if plan.is::<NestedLoopJoinExec>() || plan.is::<CrossJoinExec>() { Some(Vec::new()) } else { None }
}

/// Whether `plan` reads all the rows of its child number `index` before it returns any.
fn reads_whole_child(plan: &Plan, index: usize) -> bool {
    if build_keys(plan).is_some() {
        index == 0
    } else if plan.is::<ScalarSubqueryExec>() {
        index > 0
    } else {
        plan.is::<AggregateExec>() || plan.is::<SortExec>() || plan.is::<BlockExec>() || plan.is::<ApplyExec>()
    }
}

/// Counts the pairs that one join has met. Its clones share the count.
#[derive(Debug, Clone)]
pub struct PairBudget {
    monitor: Arc<CardinalityMonitor>,
    spent: Arc<AtomicUsize>,
}

impl PairBudget {
    /// Counts `pairs` more, and fails with [`ReplanReason::JoinGrew`] if that is too many.
    pub fn spend(&self, pairs: usize) -> Result<()> {
        self.monitor.pairs.fetch_add(pairs, SeqCst);
        let allowed = PAIRS_PER_ROW * self.monitor.rows_read.load(SeqCst) + self.monitor.spare_pairs;
        if self.spent.fetch_add(pairs, SeqCst) + pairs > allowed { Err(ReplanReason::JoinGrew.into()) } else { Ok(()) }
    }

    /// Returns an address that tells this join's budget from any other.
    pub fn id(&self) -> *const AtomicUsize {
        Arc::as_ptr(&self.spent)
    }
}
