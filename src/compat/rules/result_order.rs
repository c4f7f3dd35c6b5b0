//! Keeps a sorted result in order through the projections and filters above its sort.
//!
//! DataFusion asks for the order right above the sort, and then spreads the batches over all threads for whatever is
//! computed further up. They come back in any order.

use datafusion::physical_optimizer::output_requirements::OutputRequirementExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{Partitioning, replace_children_if_necessary};
use datafusion_common::Result;

use super::restrict::PhysicalRule;
use super::walk::Operator;

/// Removes the round-robin repartitions above the sort, before `rule` takes away the operator that marks it.
pub fn keep_on_one_thread(plan: Operator, rule: PhysicalRule) -> Result<Operator> {
    rule.run(without_round_robin(&plan)?.unwrap_or(plan))
}

/// Returns `plan` with no round-robin repartition above its sort, or None if its result is not sorted.
#[recursive::recursive]
fn without_round_robin(plan: &Operator) -> Result<Option<Operator>> {
    if plan.is::<OutputRequirementExec>() {
        let is_sorted = plan.required_input_ordering()[0].is_some();
        return Ok(if is_sorted { Some(plan.clone()) } else { None });
    }
    let mut inputs: Vec<Operator> = plan.children().into_iter().cloned().collect();
    let Some(first) = inputs.first().map(without_round_robin).transpose()?.flatten() else { return Ok(None) };
    if let Some(Partitioning::RoundRobinBatch(_)) = plan.downcast_ref().map(RepartitionExec::partitioning) {
        return Ok(Some(first));
    }
    inputs[0] = first;
    replace_children_if_necessary(plan.clone(), inputs).map(Some)
}
