//! Puts a guard round one of DataFusion's rules. The guard decides what the rule gets to see.

use std::sync::Arc;

use datafusion::optimizer::{AnalyzerRule, ApplyOrder, OptimizerConfig, OptimizerRule};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::{logical_expr::LogicalPlan, physical_plan::ExecutionPlan};
use datafusion_common::Result;
use datafusion_common::config::ConfigOptions;
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};

pub type Rewritten = Result<Transformed<LogicalPlan>>;
pub type Operator = Arc<dyn ExecutionPlan>;

/// The rule that is guarded. One with an order takes a node at a time, and any other the whole plan.
pub type LogicalRule<'a> = &'a dyn Fn(LogicalPlan) -> Rewritten;
pub type PhysicalRule<'a> = &'a dyn Fn(Operator) -> Result<Operator>;

type LogicalGuard = fn(LogicalPlan, LogicalRule) -> Rewritten;
type PhysicalGuard = fn(Operator, PhysicalRule) -> Result<Operator>;

/// Puts each guard round the rules of its name.
pub fn guard_logical(rules: &mut [Arc<dyn OptimizerRule + Send + Sync>], guards: &[(&str, LogicalGuard)]) {
    for &(name, guard) in guards {
        for rule in rules.iter_mut().filter(|rule| rule.name() == name) {
            *rule = Arc::new(Logical { rule: Arc::clone(rule), guard });
        }
    }
}

pub fn guard_physical(rules: &mut [Arc<dyn PhysicalOptimizerRule + Send + Sync>], guards: &[(&str, PhysicalGuard)]) {
    for &(name, guard) in guards {
        for rule in rules.iter_mut().filter(|rule| rule.name() == name) {
            *rule = Arc::new(Physical { rule: Arc::clone(rule), guard });
        }
    }
}

/// Whether some node of `plan`, or of a subquery in it, passes `test`.
pub fn anywhere(plan: &LogicalPlan, test: &dyn Fn(&LogicalPlan) -> bool) -> bool {
    let mut found = false;
    each_node(plan, &mut |node| found = found || test(node));
    found
}

/// Visits the nodes of `plan` and of its subqueries.
pub fn each_node(plan: &LogicalPlan, visit: &mut dyn FnMut(&LogicalPlan)) {
    // The walk fails only if the closure does.
    _ = plan.apply_with_subqueries(|node| {
        visit(node);
        Ok(TreeNodeRecursion::Continue)
    });
}

/// Rewrites the nodes of `plan` and of its subqueries, inputs first.
pub fn rewrite_up(plan: LogicalPlan, rewrite: &mut dyn FnMut(LogicalPlan) -> Rewritten) -> Rewritten {
    plan.transform_up_with_subqueries(rewrite)
}

/// Runs `rule` on the largest parts of `plan` that have no `hazard`.
#[recursive::recursive]
pub fn below(hazard: fn(&Operator) -> bool, plan: Operator, rule: PhysicalRule) -> Result<Operator> {
    if !plan.exists(|node| Ok(hazard(node)))? {
        return rule(plan);
    }
    Ok(plan.map_children(|input| below(hazard, input, rule).map(Transformed::yes))?.data)
}

/// Mends of the bound plan, in order.
#[derive(Debug)]
pub struct Analysis(pub &'static [fn(LogicalPlan) -> Result<LogicalPlan>]);

impl AnalyzerRule for Analysis {
    fn name(&self) -> &str {
        "nonesuch_guards"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        self.0.iter().try_fold(plan, |plan, mend| mend(plan))
    }
}

#[derive(Debug)]
struct Logical {
    rule: Arc<dyn OptimizerRule + Send + Sync>,
    guard: LogicalGuard,
}

impl OptimizerRule for Logical {
    fn name(&self) -> &str {
        self.rule.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.rule.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Rewritten {
        (self.guard)(plan, &|plan| self.rule.rewrite(plan, config))
    }
}

#[derive(Debug)]
struct Physical {
    rule: Arc<dyn PhysicalOptimizerRule + Send + Sync>,
    guard: PhysicalGuard,
}

impl PhysicalOptimizerRule for Physical {
    fn name(&self) -> &str {
        self.rule.name()
    }

    fn schema_check(&self) -> bool {
        self.rule.schema_check()
    }

    fn optimize(&self, plan: Operator, config: &ConfigOptions) -> Result<Operator> {
        (self.guard)(plan, &|plan| self.rule.optimize(plan, config))
    }
}
