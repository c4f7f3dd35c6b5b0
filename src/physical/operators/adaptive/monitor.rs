//! The checks that keep DataFusion's joins linear.
//!
//! | A join whose rows | Must |
//! |---|---|
//! | are all read before the statement gives any | meet no more pairs than a constant times the rows read so far |
//! | stream out of the statement | repeat no key in its hash table more than a few times |

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, Schema};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::expressions::lit;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec, NestedLoopJoinExecBuilder};
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::scalar_subquery::ScalarSubqueryExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PhysicalExpr, PlanProperties,
};
use datafusion_common::hash_utils::{RandomState, create_hashes};
use datafusion_common::{JoinType, Result};
use futures::{StreamExt, stream};
use itertools::Itertools;

use super::Plan;
use crate::faq::ReplanReason;
use crate::physical::operators::apply::ApplyExec;
use crate::physical::operators::block::BlockExec;
use crate::physical::runtime::operator;

/// A join may meet this many pairs for each row that the plan has read, and some batches more.
const PAIRS_PER_ROW: usize = 4;
const SPARE_BATCHES: usize = 8;
const MOST_REPEATS: u8 = 8;

/// What one run of a plan has done.
#[derive(Debug, Default)]
pub struct CardinalityMonitor {
    /// What it may meet.
    setbacks: Vec<ReplanReason>,
    spare_pairs: usize,
    rows_read: AtomicUsize,
    pairs: AtomicUsize,
    /// The streams on which a check can still fail.
    open: AtomicUsize,
}

impl CardinalityMonitor {
    /// `plan` with its checks.
    pub fn over(plan: Plan, setbacks: Vec<ReplanReason>, batch_size: usize) -> Result<(Plan, Arc<Self>)> {
        let watch = Arc::new(Self { setbacks, spare_pairs: SPARE_BATCHES * batch_size, ..Self::default() });
        Ok((watch.checked(plan, false)?, watch))
    }

    pub fn is_open(&self) -> bool {
        self.open.load(SeqCst) > 0
    }

    pub fn has_joins(&self) -> bool {
        self.setbacks.contains(&ReplanReason::JoinGrew)
    }

    pub fn steps(&self) -> usize {
        self.rows_read.load(SeqCst) + self.pairs.load(SeqCst)
    }

    /// What to give up for, if the checks cannot be waited for.
    pub fn likeliest_setback(&self) -> ReplanReason {
        self.setbacks[0]
    }

    /// `absorbed` says that every row of `plan` is read before the statement gives any.
    #[recursive::recursive]
    fn checked(self: &Arc<Self>, plan: Plan, absorbed: bool) -> Result<Plan> {
        if plan.children().is_empty() || plan.is::<RecursiveQueryExec>() {
            return Ok(self.on(plan, Duty::CountRows));
        }
        let keys = match plan.downcast_ref::<HashJoinExec>() {
            Some(join) => Some(join.on().iter().map(|(built, _)| Arc::clone(built)).collect_vec()),
            None => (plan.is::<NestedLoopJoinExec>() || plan.is::<CrossJoinExec>()).then(Vec::new),
        };
        let absorbs = |child: usize| match keys {
            Some(_) => child == 0,
            None if plan.is::<ScalarSubqueryExec>() => child > 0,
            None => {
                plan.is::<AggregateExec>() || plan.is::<SortExec>() || plan.is::<BlockExec>() || plan.is::<ApplyExec>()
            }
        };
        let children = plan.children().into_iter().enumerate();
        let mut children: Vec<_> =
            children.map(|(i, child)| self.checked(Arc::clone(child), absorbed || absorbs(i))).try_collect()?;
        match keys.filter(|_| self.has_joins()) {
            Some(_) if absorbed => return self.budgeted(replace_children_if_necessary(plan, children)?),
            Some(keys) => children[0] = self.on(Arc::clone(&children[0]), Duty::CheckKeys(keys)),
            None => {}
        }
        let may_give_up =
            plan.downcast_ref::<BlockExec>().is_some_and(|block| !block.compiled.query.setbacks().is_empty());
        let plan = replace_children_if_necessary(plan, children)?;
        Ok(if may_give_up { self.on(plan, Duty::AwaitFirst) } else { plan })
    }

    /// A join that may give fewer rows than it meets pairs counts them in its filter, which sees each.
    fn budgeted(self: &Arc<Self>, join: Plan) -> Result<Plan> {
        let budget = Budget { watch: Arc::clone(self), spent: Arc::default() };
        let counting = |filter: Option<&JoinFilter>| {
            let everything = JoinFilter::new(lit(true), Vec::new(), Arc::new(Schema::empty()));
            let filter = filter.unwrap_or(&everything);
            let test = CountedTest { test: Arc::clone(filter.expression()), budget: budget.clone() };
            Some(JoinFilter::new(Arc::new(test), filter.column_indices().to_vec(), Arc::clone(filter.schema())))
        };
        let gives_pairs =
            |kind: &JoinType| matches!(kind, JoinType::Inner | JoinType::Left | JoinType::Right | JoinType::Full);
        let counted = match (join.downcast_ref::<HashJoinExec>(), join.downcast_ref::<NestedLoopJoinExec>()) {
            (Some(hash), _) if hash.filter().is_some() || !gives_pairs(hash.join_type()) => {
                hash.builder().with_filter(counting(hash.filter())).build_exec()?
            }
            (_, Some(nested)) => {
                let builder = NestedLoopJoinExecBuilder::new(
                    Arc::clone(nested.left()),
                    Arc::clone(nested.right()),
                    *nested.join_type(),
                );
                Arc::new(
                    builder
                        .with_filter(counting(nested.filter()))
                        .with_projection_ref(nested.projection().clone())
                        .build()?,
                )
            }
            _ => return Ok(self.on(join, Duty::CountPairs(budget))),
        };
        Ok(self.on(counted, Duty::AwaitLast))
    }

    fn on(self: &Arc<Self>, plan: Plan, duty: Duty) -> Plan {
        if !matches!(duty, Duty::CountRows) {
            self.open.fetch_add(plan.output_partitioning().partition_count(), SeqCst);
        }
        Arc::new(MonitorExec {
            duty,
            watch: Arc::clone(self),
            properties: Arc::clone(plan.properties()),
            children: vec![plan],
        })
    }
}

/// The pairs that one join has met.
#[derive(Debug, Clone)]
struct Budget {
    watch: Arc<CardinalityMonitor>,
    spent: Arc<AtomicUsize>,
}

impl Budget {
    fn spend(&self, pairs: usize) -> Result<()> {
        self.watch.pairs.fetch_add(pairs, SeqCst);
        let allowed = PAIRS_PER_ROW * self.watch.rows_read.load(SeqCst) + self.watch.spare_pairs;
        if self.spent.fetch_add(pairs, SeqCst) + pairs > allowed { Err(ReplanReason::JoinGrew.into()) } else { Ok(()) }
    }
}

#[derive(Debug, Clone)]
enum Duty {
    CountRows,
    CountPairs(Budget),
    CheckKeys(Vec<Arc<dyn PhysicalExpr>>),
    /// The operator checks itself, until it gives its first rows or its last.
    AwaitFirst,
    AwaitLast,
}

/// Passes its input on.
#[derive(Debug, Clone)]
struct MonitorExec {
    duty: Duty,
    watch: Arc<CardinalityMonitor>,
    children: Vec<Plan>,
    properties: Arc<PlanProperties>,
}

impl DisplayAs for MonitorExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self.duty {
            Duty::CountRows => "WatchExec: counts the rows read",
            Duty::CountPairs(_) | Duty::AwaitLast => "WatchExec: limits the pairs met",
            Duty::CheckKeys(_) => "WatchExec: limits the repeats of a key",
            Duty::AwaitFirst => "WatchExec: waits for a block that may give up",
        })
    }
}

impl ExecutionPlan for MonitorExec {
    operator!("WatchExec");

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let mut rows = self.children[0].execute(partition, context)?;
        let is_open = !matches!(self.duty, Duty::CountRows);
        let mut check =
            Check { duty: self.duty.clone(), watch: Arc::clone(&self.watch), is_open, repeats: Default::default() };
        let batches = stream::poll_fn(move |context| {
            rows.poll_next_unpin(context).map(|next| check.see(next.transpose()).transpose())
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

/// A duty on one stream. It is done when the stream ends or is dropped, unless it failed.
struct Check {
    duty: Duty,
    watch: Arc<CardinalityMonitor>,
    is_open: bool,
    /// By the hash of a key. Two keys with one hash only count as more repeats.
    repeats: hashbrown::HashMap<u64, u8>,
}

impl Check {
    fn see(&mut self, next: Result<Option<RecordBatch>>) -> Result<Option<RecordBatch>> {
        let next = next.and_then(|batch| batch.iter().try_for_each(|batch| self.check(batch)).map(|()| batch));
        match (&next, &self.duty) {
            (Err(_), _) => self.is_open = false,
            (Ok(None), _) | (_, Duty::AwaitFirst) => self.close(),
            _ => {}
        }
        next
    }

    fn check(&mut self, batch: &RecordBatch) -> Result<()> {
        match &self.duty {
            Duty::CountRows => _ = self.watch.rows_read.fetch_add(batch.num_rows(), SeqCst),
            Duty::CountPairs(budget) => budget.spend(batch.num_rows())?,
            Duty::CheckKeys(keys) => {
                let keys: Vec<ArrayRef> =
                    keys.iter().map(|key| key.evaluate(batch)?.into_array(batch.num_rows())).try_collect()?;
                for &hash in &*create_hashes(&keys, &RandomState::default(), &mut vec![0; batch.num_rows()])? {
                    let repeats = self.repeats.entry(hash).or_default();
                    *repeats =
                        Some(*repeats + 1).filter(|&repeats| repeats <= MOST_REPEATS).ok_or(ReplanReason::JoinGrew)?;
                }
            }
            Duty::AwaitFirst | Duty::AwaitLast => {}
        }
        Ok(())
    }

    fn close(&mut self) {
        self.repeats = Default::default();
        self.watch.open.fetch_sub(std::mem::take(&mut self.is_open).into(), SeqCst);
    }
}

impl Drop for Check {
    fn drop(&mut self) {
        self.close();
    }
}

/// A join's filter, which spends a pair for each row that it is given.
#[derive(Debug)]
struct CountedTest {
    test: Arc<dyn PhysicalExpr>,
    budget: Budget,
}

impl PartialEq for CountedTest {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.budget.spent, &other.budget.spent)
    }
}

impl Eq for CountedTest {}

impl Hash for CountedTest {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.budget.spent).hash(state);
    }
}

impl fmt::Display for CountedTest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.test.fmt(f)
    }
}

impl PhysicalExpr for CountedTest {
    fn data_type(&self, _: &Schema) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn nullable(&self, schema: &Schema) -> Result<bool> {
        self.test.nullable(schema)
    }

    fn evaluate(&self, pairs: &RecordBatch) -> Result<ColumnarValue> {
        self.budget.spend(pairs.num_rows())?;
        self.test.evaluate(pairs)
    }

    fn children(&self) -> Vec<&Arc<dyn PhysicalExpr>> {
        vec![&self.test]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Arc<dyn PhysicalExpr>>) -> Result<Arc<dyn PhysicalExpr>> {
        Ok(Arc::new(Self { test: children.remove(0), budget: self.budget.clone() }))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.test.fmt_sql(f)
    }
}
