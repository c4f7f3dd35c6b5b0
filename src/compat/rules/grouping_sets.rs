//! Hides from grouping sets what is known of their input's values and order.
//!
//! After `WHERE z = 1 GROUP BY ROLLUP (z)` DataFusion still takes `z` for a constant, though it is NULL in the total,
//! and so does not sort by it.

use std::fmt;
use std::sync::Arc;

use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PhysicalExpr, PlanProperties,
};
use datafusion_common::Result;
use datafusion_common::config::ConfigOptions;
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};

use super::wrap::Operator;

#[derive(Debug)]
pub struct ForgetBelowGroupingSets;

impl PhysicalOptimizerRule for ForgetBelowGroupingSets {
    fn name(&self) -> &str {
        "ForgetBelowGroupingSets"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Operator, _: &ConfigOptions) -> Result<Operator> {
        let hidden = plan.transform_up(|node| match node.downcast_ref::<AggregateExec>() {
            Some(first) if *first.mode() == AggregateMode::Partial && first.group_expr().has_grouping_set() => {
                let input = Forgetting::over(Arc::clone(first.input()));
                replace_children_if_necessary(node, vec![input]).map(Transformed::yes)
            }
            _ => Ok(Transformed::no(node)),
        });
        Ok(hidden?.data)
    }
}

/// Passes its input on.
#[derive(Debug)]
struct Forgetting {
    input: Operator,
    properties: Arc<PlanProperties>,
}

impl Forgetting {
    fn over(input: Operator) -> Operator {
        let partitions = Partitioning::UnknownPartitioning(input.properties().partitioning.partition_count());
        let properties =
            input.properties().as_ref().clone().with_eq_properties(EquivalenceProperties::new(input.schema()));
        Arc::new(Self { input, properties: Arc::new(properties.with_partitioning(partitions)) })
    }
}

impl DisplayAs for Forgetting {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Forgetting {
    fn name(&self) -> &str {
        "ForgettingExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Operator> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Operator>) -> Result<Operator> {
        Ok(Self::over(children.remove(0)))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.input.execute(partition, context)
    }
}
