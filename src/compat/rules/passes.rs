//! Makes DataFusion rules of plain functions, for the passes that we add.

use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{AnalyzerRule, ApplyOrder, OptimizerConfig, OptimizerRule};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion_common::Result;
use datafusion_common::config::ConfigOptions;

use super::walk::{Operator, Rewritten};

/// Passes over the bound plan, which run once and in order.
#[derive(Debug)]
pub struct AnalyzerPasses(pub &'static [fn(LogicalPlan) -> Result<LogicalPlan>]);

impl AnalyzerRule for AnalyzerPasses {
    fn name(&self) -> &str {
        "nonesuch_workarounds"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        self.0.iter().try_fold(plan, |plan, pass| pass(plan))
    }
}

/// A pass that runs in every round of the optimizer, and so must leave its own result unchanged.
#[derive(Debug)]
pub struct LogicalPass {
    pub name: &'static str,
    /// The order in which `rewrite` gets the nodes, or None if it gets the whole plan.
    pub order: Option<ApplyOrder>,
    pub rewrite: fn(LogicalPlan, &dyn OptimizerConfig) -> Rewritten,
}

impl OptimizerRule for LogicalPass {
    fn name(&self) -> &str {
        self.name
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.order
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Rewritten {
        (self.rewrite)(plan, config)
    }
}

#[derive(Debug)]
pub struct PhysicalPass {
    pub name: &'static str,
    pub rewrite: fn(Operator) -> Result<Operator>,
}

impl PhysicalOptimizerRule for PhysicalPass {
    fn name(&self) -> &str {
        self.name
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Operator, _: &ConfigOptions) -> Result<Operator> {
        (self.rewrite)(plan)
    }
}
