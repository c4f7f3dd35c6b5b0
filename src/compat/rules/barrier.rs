//! An operator that passes its input on, and that DataFusion's rules do not look through.
//!
//! It claims nothing about the order, the constants or the partitioning of its rows, and no sort moves below it.

use std::fmt;
use std::sync::Arc;

use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PhysicalExpr, PlanProperties,
};
use datafusion_common::Result;
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};

use super::walk::Operator;

#[derive(Debug)]
pub struct BarrierExec {
    input: Operator,
    properties: Arc<PlanProperties>,
}

impl BarrierExec {
    pub fn over(input: Operator) -> Operator {
        let partitions = Partitioning::UnknownPartitioning(input.properties().partitioning.partition_count());
        let properties =
            input.properties().as_ref().clone().with_eq_properties(EquivalenceProperties::new(input.schema()));
        Arc::new(Self { input, properties: Arc::new(properties.with_partitioning(partitions)) })
    }

    /// Puts a barrier over each operator of `plan` that passes `test`.
    pub fn over_each(plan: Operator, test: fn(&Operator) -> bool) -> Result<Operator> {
        let protected = plan.transform_up(|node| {
            Ok(if test(&node) { Transformed::yes(Self::over(node)) } else { Transformed::no(node) })
        });
        Ok(protected?.data)
    }
}

impl DisplayAs for BarrierExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for BarrierExec {
    fn name(&self) -> &str {
        "BarrierExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Operator> {
        vec![&self.input]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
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
