//! Keeps DataFusion's operators within the memory limit.
//!
//! **Idea.** A query first runs with DataFusion's fastest operators, which fail at the limit. If one does, the adaptive
//! operator plans the query again under [`with_spilling`], where slower operators that spill take their places.
//!
//! | Operator | At first | After memory ran out |
//! |---|---|---|
//! | a join | It holds one side in memory. | It partitions both sides on disk. |
//! | a sort with a large LIMIT | It holds its top k rows. | It is an external sort, of which k rows are read. |
//! | an aggregation that collects values, as `median` does | It may not spill. | It spills in short batches. |
//! | a window | It holds a few partitions at a time, and reserves them. | The same. |
//!
//! **Cost.** A query that fits pays nothing. Any other loses the work that it did before it reached the limit.
//!
//! | Module | Job |
//! |---|---|
//! | `join` | the join that spills |
//! | `scope` | changes how one of DataFusion's operators uses memory |
//! | `window` | reserves the rows that a window holds |
//! | `write` | bounds the open files of a partitioned COPY |

mod join;
mod scope;
mod window;
mod write;

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec};
use datafusion::physical_plan::limit::LocalLimitExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{ExecutionPlan, InputOrderMode};
use datafusion_common::Result;
use datafusion_common::config::ConfigOptions;
use datafusion_common::tree_node::{Transformed, TreeNode};

use self::join::SpillingJoinExec;
use self::scope::{Restraint, restrained};
pub use self::write::with_few_open_files;

type Plan = Arc<dyn ExecutionPlan>;

/// A top-k sort of up to this many rows is never worth replacing by a full sort.
const MAX_SMALL_LIMIT: usize = 1 << 10;
/// Each thread of an operator that spills needs room for a few batches, so a small limit allows only a few threads.
const BYTES_PER_THREAD: usize = 8 << 20;

/// A physical rule that replaces single operators.
#[derive(Debug)]
pub struct MemoryRule {
    name: &'static str,
    replace: fn(&Plan) -> Result<Option<Plan>>,
}

impl MemoryRule {
    /// Makes the operators that would pass the limit fail at it. It must be a session's last rule.
    pub const FAIL_AT_LIMIT: Self = Self { name: "FailAtMemoryLimit", replace: failing_at_limit };
}

impl PhysicalOptimizerRule for MemoryRule {
    fn name(&self) -> &str {
        self.name
    }

    fn schema_check(&self) -> bool {
        false
    }

    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        let replace = |node: Plan| Ok((self.replace)(&node)?.map_or(Transformed::no(node), Transformed::yes));
        Ok(plan.transform_up(replace)?.data)
    }
}

/// Returns a copy of `state` whose plans have the operators that spill, and suit `memory_limit`.
pub fn with_spilling(state: &SessionState, memory_limit: usize) -> SessionState {
    let mut rules = state.physical_optimizers().to_vec();
    rules.retain(|rule| rule.name() != MemoryRule::FAIL_AT_LIMIT.name);
    // The joins are replaced first, before any rule relies on the order or the partitioning of their rows.
    rules.insert(0, Arc::new(MemoryRule { name: "SpillJoins", replace: SpillingJoinExec::replacing }));
    rules.push(Arc::new(MemoryRule { name: "SpillAtMemoryLimit", replace: spilling_at_limit }));
    let builder = SessionStateBuilder::new_from_existing(state.clone()).with_session_id(state.session_id().into());
    let threads = (memory_limit / BYTES_PER_THREAD).clamp(1, state.config().target_partitions());
    let mut state = builder.with_physical_optimizer_rules(rules).build();
    state.config_mut().options_mut().execution.target_partitions = threads;
    state
}

/// Whether [`with_spilling`] would change `plan` or an operator below it.
pub fn could_spill(plan: &Plan) -> bool {
    plan.exists(|node| Ok(is_join(node) || fills_memory_before_first_row(node))).unwrap_or(false)
}

/// Whether `plan` is a join that holds its first child in memory before it reads the second.
pub fn is_join(plan: &Plan) -> bool {
    plan.is::<HashJoinExec>() || plan.is::<NestedLoopJoinExec>() || plan.is::<CrossJoinExec>()
}

/// Whether `plan` is one of the other operators that [`with_spilling`] changes.
pub fn fills_memory_before_first_row(plan: &Plan) -> bool {
    as_large_top_k(plan).is_some() || collects_values(plan)
}

fn failing_at_limit(plan: &Plan) -> Result<Option<Plan>> {
    // DataFusion's nested loop would spill by running its left input a second time, which operators do not allow, and
    // would then repeat the unmatched rows of an outer join on each thread.
    if plan.is::<NestedLoopJoinExec>() {
        return restrained(plan, Restraint::NoSpilling).map(Some);
    }
    if collects_values(plan) {
        return restrained_aggregation(plan, Restraint::NoSpilling).map(Some);
    }
    reserving_window(plan)
}

fn spilling_at_limit(plan: &Plan) -> Result<Option<Plan>> {
    if let Some((sort, rows)) = as_large_top_k(plan) {
        return Ok(Some(Arc::new(LocalLimitExec::new(Arc::new(sort.with_fetch(None)), rows))));
    }
    if collects_values(plan) {
        return restrained_aggregation(plan, Restraint::ShortBatches).map(Some);
    }
    reserving_window(plan)
}

/// Also keeps the repartitioning below `aggregation` from gathering many of its partial states into one batch.
fn restrained_aggregation(aggregation: &Plan, restraint: Restraint) -> Result<Plan> {
    let mut input = Arc::clone(aggregation.children()[0]);
    if input.is::<RepartitionExec>() && input.children()[0].is::<AggregateExec>() {
        input = restrained(&input, Restraint::ShortBatches)?;
    }
    restrained(&replace_children_if_necessary(Arc::clone(aggregation), vec![input])?, restraint)
}

fn reserving_window(plan: &Plan) -> Result<Option<Plan>> {
    let is_window = plan.is::<WindowAggExec>() || plan.is::<BoundedWindowAggExec>();
    if is_window { restrained(plan, Restraint::ReserveHeldRows).map(Some) } else { Ok(None) }
}

fn as_large_top_k(plan: &Plan) -> Option<(&SortExec, usize)> {
    let sort = plan.downcast_ref::<SortExec>()?;
    Some((sort, sort.fetch().filter(|&rows| rows > MAX_SMALL_LIMIT)?))
}

/// Whether `plan` is the last phase of a hash aggregation in which the state of a group grows with its rows.
fn collects_values(plan: &Plan) -> bool {
    let Some(aggregate) = plan.downcast_ref::<AggregateExec>() else { return false };
    let is_list = |data_type: &DataType| matches!(data_type, DataType::List(_) | DataType::LargeList(_));
    *aggregate.mode() != AggregateMode::Partial
        && *aggregate.input_order_mode() == InputOrderMode::Linear
        && !aggregate.group_expr().is_empty()
        && aggregate.aggr_expr().iter().any(|call| {
            call.fun().name() == "string_agg"
                || call.state_fields().is_ok_and(|state| state.iter().any(|field| is_list(field.data_type())))
        })
}
