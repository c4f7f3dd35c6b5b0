//! Keeps a sorted result in order through the projections and filters above its sort.
//!
//! DataFusion asks for the order right above the sort, and then deals the batches out to all threads for whatever is
//! computed further up. They come back in any order.

use datafusion::physical_optimizer::output_requirements::OutputRequirementExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{Partitioning, replace_children_if_necessary};
use datafusion_common::Result;

use super::wrap::{Operator, PhysicalRule};

/// Before `rule`, which takes away the operator that marks the sort.
pub fn stay_on_one_thread(plan: Operator, rule: PhysicalRule) -> Result<Operator> {
    rule(undealt(&plan)?.unwrap_or(plan))
}

/// `plan` with no batches dealt out above its sort, or None if its result is not sorted.
#[recursive::recursive]
fn undealt(plan: &Operator) -> Result<Option<Operator>> {
    if plan.is::<OutputRequirementExec>() {
        return Ok(plan.required_input_ordering()[0].is_some().then(|| plan.clone()));
    }
    let mut inputs: Vec<Operator> = plan.children().into_iter().cloned().collect();
    let Some(first) = inputs.first().map(undealt).transpose()?.flatten() else { return Ok(None) };
    if let Some(Partitioning::RoundRobinBatch(_)) = plan.downcast_ref().map(RepartitionExec::partitioning) {
        return Ok(Some(first));
    }
    inputs[0] = first;
    replace_children_if_necessary(plan.clone(), inputs).map(Some)
}
