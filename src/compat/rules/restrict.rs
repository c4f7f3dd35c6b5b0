//! Enforces the verdicts of `list` on the rules of a session.
//!
//! A *restriction* is a function that is called in place of a rule. It gets the plan and the rule, and decides what
//! the rule sees: it can skip the rule, run it on a part of the plan, or change the plan before and after.

use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use datafusion::physical_optimizer::{ConfigOnlyContext, PhysicalOptimizerContext, PhysicalOptimizerRule};
use datafusion_common::Result;
use datafusion_common::config::ConfigOptions;
use datafusion_common::tree_node::{Transformed, TreeNode};

use super::list::{self, Review, Verdict};
use super::walk::{Operator, Rewritten};
use crate::settings::Settings;

pub type LogicalRules = Vec<Arc<dyn OptimizerRule + Send + Sync>>;
pub type PhysicalRules = Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>>;

/// It gets one node at a time if the rule has an [`ApplyOrder`], and otherwise the whole plan.
pub type LogicalRestriction = fn(LogicalPlan, LogicalRule) -> Rewritten;
pub type PhysicalRestriction = fn(Operator, PhysicalRule) -> Result<Operator>;

/// Applies the verdicts to `rules`. A rule that has none is the user's own, and is kept as it is.
pub fn logical(rules: &[Arc<dyn OptimizerRule + Send + Sync>]) -> LogicalRules {
    let mut kept = LogicalRules::new();
    for rule in rules.iter().cloned() {
        match list::LOGICAL.iter().find(|review| review.name == rule.name()) {
            None => kept.push(rule),
            Some(Review { verdict: Verdict::Dropped, .. }) => {}
            Some(review) => kept.push(Arc::new(Reviewed { rule, review })),
        }
    }
    kept
}

/// Does for physical rules what [`logical`] does.
pub fn physical(rules: &[Arc<dyn PhysicalOptimizerRule + Send + Sync>]) -> PhysicalRules {
    let mut kept = PhysicalRules::new();
    for rule in rules.iter().cloned() {
        match list::PHYSICAL.iter().find(|review| review.name == rule.name()) {
            None => kept.push(rule),
            Some(Review { verdict: Verdict::Dropped, .. }) => {}
            Some(review) => kept.push(Arc::new(Reviewed { rule, review })),
        }
    }
    kept
}

/// The value of the setting `nonesuch.optional_rewrites`.
pub fn runs_optional_rewrites(config: &ConfigOptions) -> bool {
    config.extensions.get::<Settings>().is_none_or(|settings| !settings.skips_optional_rewrites)
}

/// A logical rule as a restriction sees it: inside the restrictions that are listed after that one.
#[derive(Clone, Copy)]
pub struct LogicalRule<'a> {
    rule: &'a dyn OptimizerRule,
    restrictions: &'a [LogicalRestriction],
    pub config: &'a dyn OptimizerConfig,
}

impl LogicalRule<'_> {
    pub fn run(self, plan: LogicalPlan) -> Rewritten {
        match self.restrictions {
            [] => self.rule.rewrite(plan, self.config),
            [outermost, restrictions @ ..] => outermost(plan, Self { restrictions, ..self }),
        }
    }
}

/// A physical rule as a restriction sees it: inside the restrictions that are listed after that one.
#[derive(Clone, Copy)]
pub struct PhysicalRule<'a> {
    rule: &'a dyn PhysicalOptimizerRule,
    restrictions: &'a [PhysicalRestriction],
    context: &'a dyn PhysicalOptimizerContext,
}

impl PhysicalRule<'_> {
    pub fn run(self, plan: Operator) -> Result<Operator> {
        match self.restrictions {
            [] => self.rule.optimize_with_context(plan, self.context),
            [outermost, restrictions @ ..] => outermost(plan, Self { restrictions, ..self }),
        }
    }

    /// Runs the rule on the largest subtrees of `plan` in which no operator is a hazard.
    #[recursive::recursive]
    pub fn run_below(self, plan: Operator, is_hazard: fn(&Operator) -> bool) -> Result<Operator> {
        if !plan.exists(|node| Ok(is_hazard(node)))? {
            return self.run(plan);
        }
        Ok(plan.map_children(|input| self.run_below(input, is_hazard).map(Transformed::yes))?.data)
    }
}

/// One of DataFusion's rules, which runs as its review allows.
#[derive(Debug)]
struct Reviewed<Rule: ?Sized, R: 'static> {
    rule: Arc<Rule>,
    review: &'static Review<R>,
}

impl<Rule: ?Sized, R> Reviewed<Rule, R> {
    fn is_enabled(&self, config: &ConfigOptions) -> bool {
        self.review.is_required || runs_optional_rewrites(config)
    }

    fn restrictions(&self) -> &'static [R] {
        match self.review.verdict {
            Verdict::Restricted(restrictions) => restrictions,
            Verdict::Sound | Verdict::Dropped => &[],
        }
    }
}

impl OptimizerRule for Reviewed<dyn OptimizerRule + Send + Sync, LogicalRestriction> {
    fn name(&self) -> &str {
        self.rule.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.rule.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Rewritten {
        if !self.is_enabled(&config.options()) {
            return Ok(Transformed::no(plan));
        }
        LogicalRule { rule: self.rule.as_ref(), restrictions: self.restrictions(), config }.run(plan)
    }
}

impl PhysicalOptimizerRule for Reviewed<dyn PhysicalOptimizerRule + Send + Sync, PhysicalRestriction> {
    fn name(&self) -> &str {
        self.rule.name()
    }

    fn schema_check(&self) -> bool {
        self.rule.schema_check()
    }

    fn optimize(&self, plan: Operator, config: &ConfigOptions) -> Result<Operator> {
        self.optimize_with_context(plan, &ConfigOnlyContext::new(config))
    }

    fn optimize_with_context(&self, plan: Operator, context: &dyn PhysicalOptimizerContext) -> Result<Operator> {
        if !self.is_enabled(context.config_options()) {
            return Ok(plan);
        }
        PhysicalRule { rule: self.rule.as_ref(), restrictions: self.restrictions(), context }.run(plan)
    }
}
