//! The analyzer rule: finds each block, plans it, and puts our node in its place.
//!
//! | Module | Job |
//! |---|---|
//! | `walk` | goes down the plan, and decides what runs each block |
//! | `ranked` | decides whether a block picks the rows that are asked of it |
//! | `place` | what the nodes above mean for a block |
//! | `findings` | the steps that are not linear, for the verdict |

mod findings;
mod place;
mod ranked;
mod walk;

use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::AnalyzerRule;
use datafusion_common::Result;
use datafusion_common::config::ConfigOptions;
use itertools::Itertools;

use self::walk::Walk;
use crate::compat::functions::with_exact_operations;
use crate::error::{Error, ErrorKind};
use crate::faq::{AdaptiveNode, Engine, ReplanReason, Report, Verdict, is_read_once};
use crate::frontend::{DataHazards, canonicalize, normalize, sink_bounds};
use crate::logical::{any_node_with_subqueries, map_inputs, rewrite_expressions};
use crate::settings::Settings;

/// Runs after type coercion, and before DataFusion would decorrelate anything.
#[derive(Debug)]
pub struct Rewrite;

impl Rewrite {
    pub const NAME: &str = "nonesuch";
}

impl AnalyzerRule for Rewrite {
    fn name(&self) -> &str {
        Self::NAME
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        Ok(rewrite(plan, config, &[])?.0)
    }
}

/// What the settings, and the attempts that came before, allow.
#[derive(Clone, Copy)]
struct Policy {
    engine: Engine,
    /// Whether DataFusion's joins may be tried on a block that is in the class.
    tries_joins: bool,
    caution: DataHazards,
    rewords: bool,
    /// Whether a block may pick rows, and whether it may jump to them.
    ranks: bool,
    jumps: bool,
    is_seeded: bool,
}

impl Policy {
    fn new(plan: &LogicalPlan, config: &ConfigOptions, setbacks: &[ReplanReason]) -> Self {
        let Settings { engine, setbacks: earlier, seed, .. } = Settings::of(config);
        let cannot_retry = any_node_with_subqueries(plan, &is_read_once);
        let met = |setback| cannot_retry || earlier.contains(&setback) || setbacks.contains(&setback);
        Self {
            engine,
            // Only hash joins and nested loops can be watched.
            tries_joins: engine == Engine::Auto && !met(ReplanReason::JoinGrew) && config.optimizer.prefer_hash_join,
            caution: DataHazards {
                has_infinities: met(ReplanReason::Infinity),
                has_failures: met(ReplanReason::Failure),
            },
            rewords: matches!(engine, Engine::Auto | Engine::Linear),
            ranks: matches!(engine, Engine::Auto | Engine::Linear) && !met(ReplanReason::NoRanking),
            jumps: !met(ReplanReason::NoJump),
            is_seeded: seed.is_some(),
        }
    }

    /// For a recursion, which cannot start again halfway.
    fn without_attempts(self) -> Self {
        Self {
            tries_joins: false,
            caution: DataHazards { has_infinities: true, has_failures: true },
            ranks: false,
            ..self
        }
    }
}

/// The plan with our nodes in it, as it is after `setbacks`, and a report on each block. Rewriting it again changes
/// no answer.
pub fn rewrite(
    plan: LogicalPlan,
    config: &ConfigOptions,
    setbacks: &[ReplanReason],
) -> Result<(LogicalPlan, Vec<Report>)> {
    let mut walk = Walk::new(Policy::new(&plan, config, setbacks));
    Ok((statement(plan, &mut walk)?, walk.reports))
}

/// What `plan` costs at worst. An attempt is given up after linear work, so that is the cost of the plan after it.
pub fn verdict(plan: LogicalPlan, config: &ConfigOptions) -> Result<Verdict> {
    let mut walk = Walk::new(Policy::new(&plan, config, &[ReplanReason::JoinGrew]));
    statement(plan, &mut walk)?;
    Ok(walk.verdict)
}

fn statement(plan: LogicalPlan, walk: &mut Walk) -> Result<LogicalPlan> {
    // What has effects must not be attempted twice, so only the query below it is.
    if let LogicalPlan::Analyze(_) | LogicalPlan::Copy(_) | LogicalPlan::Ddl(_) | LogicalPlan::Statement(_) = plan {
        return map_inputs(plan, &mut |query| statement(query, walk));
    }
    if matches!(&plan, LogicalPlan::Dml(change) if matches!(change.op, datafusion::logical_expr::WriteOp::Insert(_))) {
        return map_inputs(plan, &mut |query| statement(query, walk));
    }
    let original = Arc::new(plan);
    let rewritten = match query(&original, walk) {
        // A rewording must not make `linear` refuse what it takes as written.
        Err(error)
            if walk.policy.rewords
                && Error::within(&error).is_some_and(|error| error.kind() == ErrorKind::OutsideClass) =>
        {
            *walk = Walk::new(Policy { rewords: false, ..walk.policy });
            query(&original, walk).map_err(|_| error)?
        }
        outcome => outcome?,
    };
    let setbacks = walk.setbacks.iter().copied().unique().collect_vec();
    Ok(if setbacks.is_empty() { rewritten } else { AdaptiveNode::new(rewritten, original, setbacks).into() })
}

fn query(plan: &LogicalPlan, walk: &mut Walk) -> Result<LogicalPlan> {
    let plan = if walk.policy.rewords { canonicalize(plan.clone())? } else { plan.clone() };
    let plan = if walk.policy.ranks { sink_bounds(plan)? } else { plan };
    let plan = walk.node(normalize(plan)?, Default::default())?;
    Ok(plan.transform_up_with_subqueries(|node| rewrite_expressions(node, &mut with_exact_operations))?.data)
}
