//! The operator and the join filter that check a running plan.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, Schema};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PhysicalExpr, PlanProperties};
use datafusion_common::Result;
use datafusion_common::hash_utils::{RandomState, create_hashes};
use futures::{StreamExt, stream};
use itertools::Itertools;

use super::Plan;
use super::monitor::{CardinalityMonitor, PairBudget};
use crate::faq::ReplanReason;
use crate::physical::runtime::operator;

/// How often one key may occur in the hash table of a join whose rows stream out of the statement.
const MAX_KEY_REPEATS: u8 = 8;

/// What a [`MonitorExec`] does with the rows that pass through it.
#[derive(Debug, Clone)]
pub enum Check {
    /// Counts the rows of a scan, which raises the budget of every join.
    CountRows,
    /// Counts the rows of a join that returns every pair that it meets.
    CountPairs(PairBudget),
    /// Limits how often a key occurs on the build side of a join.
    KeyRepeats(Vec<Arc<dyn PhysicalExpr>>),
    /// Waits for the first rows of an operator, which may fail for this reason until then.
    AwaitRows(ReplanReason),
    /// Waits until a join asks for the rows of its probe side, which shows that its build side fits in memory.
    AwaitBuild,
    /// Waits for the last rows of a join that has a [`CountingFilter`].
    AwaitJoin,
}

impl Check {
    /// Returns the reason to replan that this check guards against.
    pub fn reason(&self) -> Option<ReplanReason> {
        match self {
            Self::CountRows => None,
            Self::CountPairs(_) | Self::KeyRepeats(_) | Self::AwaitJoin => Some(ReplanReason::JoinGrew),
            Self::AwaitRows(reason) => Some(*reason),
            Self::AwaitBuild => Some(ReplanReason::OutOfMemory),
        }
    }
}

/// Passes the rows of its one child on, and checks them.
#[derive(Debug, Clone)]
pub struct MonitorExec {
    check: Check,
    monitor: Arc<CardinalityMonitor>,
    children: Vec<Plan>,
    properties: Arc<PlanProperties>,
}

impl MonitorExec {
    pub fn new(child: Plan, check: Check, monitor: Arc<CardinalityMonitor>) -> Self {
        Self { check, monitor, properties: Arc::clone(child.properties()), children: vec![child] }
    }
}

impl DisplayAs for MonitorExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self.check {
            Check::CountRows => "MonitorExec: counts the rows read",
            Check::CountPairs(_) | Check::AwaitJoin => "MonitorExec: limits the pairs met",
            Check::KeyRepeats(_) => "MonitorExec: limits the repeats of a key",
            Check::AwaitRows(_) => "MonitorExec: waits for an operator that may ask for a replan",
            Check::AwaitBuild => "MonitorExec: waits for the build side",
        })
    }
}

impl ExecutionPlan for MonitorExec {
    operator!("MonitorExec");

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let mut rows = self.children[0].execute(partition, context)?;
        let mut check = RunningCheck {
            check: self.check.clone(),
            monitor: Arc::clone(&self.monitor),
            open: self.check.reason(),
            repeats: Default::default(),
        };
        let batches = stream::poll_fn(move |context| {
            if matches!(check.check, Check::AwaitBuild) && check.open.is_some() {
                check.close();
            }
            rows.poll_next_unpin(context).map(|next| check.inspect(next))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

/// A check on one partition. It closes when the stream ends or is dropped.
struct RunningCheck {
    check: Check,
    monitor: Arc<CardinalityMonitor>,
    /// The reason under which the monitor counts this check as open. It is `None` once the check has closed or failed.
    open: Option<ReplanReason>,
    /// How often each hash of a key has occurred. Two keys with one hash only count as more repeats.
    repeats: hashbrown::HashMap<u64, u8>,
}

impl RunningCheck {
    /// Checks the next item of the stream, and passes it on.
    fn inspect(&mut self, next: Option<Result<RecordBatch>>) -> Option<Result<RecordBatch>> {
        let next = next.map(|batch| batch.and_then(|batch| self.check_batch(&batch).map(|()| batch)));
        match next {
            // A check that failed never closes, so that no row is returned before its error arrives.
            Some(Err(_)) => self.open = None,
            // The other checks that are still open stay so until their stream ends.
            Some(Ok(_)) if !matches!(self.check, Check::AwaitRows(_)) => {}
            _ => self.close(),
        }
        next
    }

    /// Accounts for `batch`, and fails with a reason to replan if that exceeds a limit.
    fn check_batch(&mut self, batch: &RecordBatch) -> Result<()> {
        match &self.check {
            Check::CountRows => self.monitor.count_rows(batch.num_rows()),
            Check::CountPairs(budget) => budget.spend(batch.num_rows())?,
            Check::KeyRepeats(keys) => {
                let keys: Vec<ArrayRef> =
                    keys.iter().map(|key| key.evaluate(batch)?.into_array(batch.num_rows())).try_collect()?;
                for &hash in &*create_hashes(&keys, &RandomState::default(), &mut vec![0; batch.num_rows()])? {
                    let repeats = self.repeats.entry(hash).or_default();
                    if *repeats == MAX_KEY_REPEATS {
                        return Err(ReplanReason::JoinGrew.into());
                    }
                    *repeats += 1;
                }
            }
            Check::AwaitRows(_) | Check::AwaitBuild | Check::AwaitJoin => {}
        }
        Ok(())
    }

    fn close(&mut self) {
        self.repeats = Default::default();
        if let Some(reason) = self.open.take() {
            self.monitor.close_check(reason);
        }
    }
}

impl Drop for RunningCheck {
    fn drop(&mut self) {
        self.close();
    }
}

/// A join's filter, which spends one pair of the join's budget for each row that it is given.
#[derive(Debug)]
pub struct CountingFilter {
    pub test: Arc<dyn PhysicalExpr>,
    pub budget: PairBudget,
}

impl PartialEq for CountingFilter {
    fn eq(&self, other: &Self) -> bool {
        self.budget.id() == other.budget.id()
    }
}

impl Eq for CountingFilter {}

impl Hash for CountingFilter {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.budget.id().hash(state);
    }
}

impl fmt::Display for CountingFilter {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.test.fmt(f)
    }
}

impl PhysicalExpr for CountingFilter {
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
