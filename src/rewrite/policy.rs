//! What the planner may do, given the settings and the plans that were abandoned before.

use datafusion::logical_expr::LogicalPlan;
use datafusion_common::config::ConfigOptions;

use crate::faq::{Engine, ReplanReason, ReplanReasons, is_read_once};
use crate::frontend::DataHazards;
use crate::logical::any_node_with_subqueries;
use crate::settings::Settings;

/// Each [`ReplanReason`] turns one of these freedoms off, so a query is planned again at most once for each.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Policy {
    pub engine: Engine,
    /// Whether DataFusion's joins may be tried first on a block of the linear class.
    pub tries_joins: bool,
    pub hazards: DataHazards,
    /// Whether a block may be split into several.
    pub decomposes: bool,
    /// Whether a block may select its top k, a quantile or a sample.
    pub ranks: bool,
    /// Whether a block may skip the rows of an OFFSET without enumerating them.
    pub uses_direct_access: bool,
    /// Whether samples must be repeatable.
    pub is_seeded: bool,
}

impl Policy {
    pub fn new(query: &LogicalPlan, config: &ConfigOptions, ruled_out: &ReplanReasons) -> Self {
        let Settings { engine, seed, cluster, .. } = Settings::of(config);
        let may_risk = |reason| !ruled_out.contains(&reason);
        let seeks_linear_plan = matches!(engine, Engine::Auto | Engine::Linear);

        // Only hash joins and nested loops can be monitored. On a cluster they would run on the client.
        let can_try_joins = engine == Engine::Auto && config.optimizer.prefer_hash_join && cluster.is_none();
        let tries_joins = can_try_joins && may_risk(ReplanReason::JoinGrew);
        let decomposes = seeks_linear_plan && may_risk(ReplanReason::PartRefused);
        let policy = Self {
            engine,
            tries_joins,
            hazards: DataHazards {
                has_infinities: !may_risk(ReplanReason::Infinity),
                comparisons_fail: !may_risk(ReplanReason::ComparisonFailed),
                early_evaluation_fails: !may_risk(ReplanReason::EarlyEvaluationFailed),
                // A seed must draw the same sample whichever plan is tried first.
                joins_grow: !tries_joins || seed.is_some(),
                keeps_outer_joins: !decomposes,
            },
            decomposes,
            ranks: seeks_linear_plan && may_risk(ReplanReason::NoRanking),
            uses_direct_access: may_risk(ReplanReason::NoDirectAccess),
            is_seeded: seed.is_some(),
        };
        if any_node_with_subqueries(query, &is_read_once) { policy.without_replanning() } else { policy }
    }

    /// Assumes nothing about the data. A query over a stream, and a recursion that is under way, cannot start again.
    pub fn without_replanning(self) -> Self {
        Self { tries_joins: false, hazards: self.hazards.worst(), ranks: false, uses_direct_access: false, ..self }
    }
}
