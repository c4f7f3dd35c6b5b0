//! The analyzer rule that finds each block of a statement, plans it, and puts our node in its place.
//!
//! A query goes through the [`PASSES`] in order. The main one, [`plan_blocks`], walks the plan from the top.
//!
//! | Module | Job |
//! |---|---|
//! | `policy` | what the settings, and the plans that were abandoned before, allow |
//! | `walk` | the steps that are tried at each node, and the last of them, which assigns an engine |
//! | `ranking` | the steps that push a top-k, a page, a quantile or a sample into a block |
//! | `decompose` | the steps that split a block outside the linear class into blocks inside it, and push HAVING down |
//! | `search`, `budget` | look for such a split, with bounded work |
//! | `shared` | computes an input once for all the parts |
//! | `windows` | the pass that replaces an aggregate over whole partitions by a GROUP BY |
//! | `blocks` | lowers and plans a block once, however many steps ask about it |
//! | `position` | what the operators above a node do with its rows |
//! | `findings` | the steps that are not linear, for the verdict |
//! | `unique` | the columns whose uniqueness would make such a step linear |

mod blocks;
mod budget;
mod decompose;
mod findings;
mod policy;
mod position;
mod ranking;
mod search;
mod shared;
mod unique;
mod walk;
mod windows;

use std::sync::Arc;

use datafusion::execution::SessionState;
use datafusion::logical_expr::{Limit, LogicalPlan, WriteOp};
use datafusion::optimizer::AnalyzerRule;
use datafusion_common::Result;
use datafusion_common::config::ConfigOptions;
use datafusion_common::tree_node::Transformed;

use self::policy::Policy;
use self::position::Position;
use self::walk::Planner;
use crate::compat::functions::with_exact_operations;
use crate::error::{Error, ErrorKind};
use crate::faq::{AdaptiveNode, ReplanReason, ReplanReasons, Report, Verdict};
use crate::frontend::{canonicalize, normalize, note_slices, push_down_rank_bounds, without_note};
use crate::logical::{map_inputs, rewrite_expressions};

/// Our analyzer rule. It runs after type coercion, and before DataFusion would decorrelate anything.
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
        Ok(rewrite(plan, config, &ReplanReasons::new())?.plan)
    }
}

/// Takes the place of [`Rewrite`] when a query is planned again.
#[derive(Debug)]
struct Replan {
    ruled_out: ReplanReasons,
}

impl AnalyzerRule for Replan {
    fn name(&self) -> &str {
        Rewrite::NAME
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        Ok(rewrite(plan, config, &self.ruled_out)?.plan)
    }
}

/// Analyzes and optimizes `original` as `state` would, into a plan that cannot be abandoned for a reason in `ruled_out`.
pub fn replan(original: &LogicalPlan, state: &SessionState, ruled_out: &ReplanReasons) -> Result<LogicalPlan> {
    let mut analyzer = state.analyzer().clone();
    for rule in analyzer.rules.iter_mut().filter(|rule| rule.name() == Rewrite::NAME) {
        *rule = Arc::new(Replan { ruled_out: ruled_out.clone() });
    }
    let analyzed = analyzer.execute_and_check(original.clone(), state.config_options(), |_, _| {})?;
    state.optimizer().optimize(analyzed, state, |_, _| {})
}

/// A plan with our nodes in it, and what EXPLAIN says about it.
pub struct Rewritten {
    /// Rewriting it again changes no answer.
    pub plan: LogicalPlan,
    /// A report on each block, in the order of their numbers.
    pub reports: Vec<Report>,
}

/// Rewrites a statement, making no assumption that a reason in `ruled_out` has proved false.
pub fn rewrite(statement: LogicalPlan, config: &ConfigOptions, ruled_out: &ReplanReasons) -> Result<Rewritten> {
    let mut planner = Planner::default();
    let plan = rewrite_statement(statement, config, ruled_out, &mut planner)?;
    Ok(Rewritten { plan, reports: planner.reports })
}

/// Returns what `statement` costs at worst. DataFusion's joins are abandoned after linear work, so that is the cost of
/// the plan that replaces them.
pub fn verdict(statement: LogicalPlan, config: &ConfigOptions) -> Result<Verdict> {
    let mut planner = Planner::default();
    planner.verdict = Some(Verdict::default());
    rewrite_statement(statement, config, &[ReplanReason::JoinGrew].into(), &mut planner)?;
    Ok(planner.verdict.unwrap_or_default())
}

/// Rewrites the query of `statement`, and leaves the planner that did so in `planner`.
fn rewrite_statement(
    statement: LogicalPlan,
    config: &ConfigOptions,
    ruled_out: &ReplanReasons,
    planner: &mut Planner,
) -> Result<LogicalPlan> {
    if wraps_query(&statement) {
        return map_inputs(statement, &mut |query| rewrite_statement(query, config, ruled_out, planner));
    }

    let verdict = planner.verdict.take().map(|_| Verdict::default());
    *planner = Planner::new(&statement, Policy::new(&statement, config, ruled_out));
    planner.verdict = verdict;
    match PASSES.iter().try_fold(statement.clone(), |plan, pass| pass(plan, planner)) {
        Ok(plan) if planner.checks.is_empty() => Ok(plan),
        Ok(plan) => Ok(AdaptiveNode::new(plan, Arc::new(statement), planner.checks.clone(), ruled_out.clone()).into()),
        // The engine `linear` must not refuse a decomposed query that it would accept as written.
        Err(refusal) if planner.policy.decomposes && is_outside_class(&refusal) => {
            let ruled_out = ruled_out | &[ReplanReason::PartRefused].into();
            rewrite_statement(statement, config, &ruled_out, planner).map_err(|_| refusal)
        }
        Err(error) => Err(error),
    }
}

/// Whether `statement` does something with the rows of a query. Its effects must not happen twice, so only the query
/// below it may be planned again.
fn wraps_query(statement: &LogicalPlan) -> bool {
    match statement {
        LogicalPlan::Analyze(_) | LogicalPlan::Copy(_) | LogicalPlan::Ddl(_) | LogicalPlan::Statement(_) => true,
        LogicalPlan::Dml(change) => matches!(change.op, WriteOp::Insert(_)),
        _ => false,
    }
}

fn is_outside_class(error: &datafusion_common::DataFusionError) -> bool {
    Error::within(error).is_some_and(|error| error.kind() == ErrorKind::OutsideClass)
}

type Pass = fn(LogicalPlan, &mut Planner) -> Result<LogicalPlan>;

/// Each pass rewrites the whole query.
const PASSES: [Pass; 6] = [
    canonicalize_negations,
    bound_rows,
    normalize_subqueries,
    join_back_partitions,
    plan_blocks,
    finish_for_datafusion,
];

/// Turns other spellings of a negation, such as `(SELECT count(*) …) = 0`, into NOT EXISTS.
fn canonicalize_negations(plan: LogicalPlan, planner: &mut Planner) -> Result<LogicalPlan> {
    if planner.policy.decomposes { canonicalize(plan) } else { Ok(plan) }
}

/// Copies each filter such as `rank <= 3` down to its window function, and each slice such as `[1:3]` down to its
/// `array_agg`, where [`plan_blocks`] looks for them.
fn bound_rows(plan: LogicalPlan, planner: &mut Planner) -> Result<LogicalPlan> {
    if planner.policy.ranks { note_slices(push_down_rank_bounds(plan)?) } else { Ok(plan) }
}

/// Turns IN, ANY, ALL, EXCEPT and similar forms into EXISTS, and every subquery into a call with explicit arguments.
fn normalize_subqueries(plan: LogicalPlan, _: &mut Planner) -> Result<LogicalPlan> {
    normalize(plan)
}

/// Replaces a window such as `count(*) OVER (PARTITION BY k)` on a large join by a GROUP BY, which is joined back.
fn join_back_partitions(plan: LogicalPlan, planner: &mut Planner) -> Result<LogicalPlan> {
    planner.join_back_partitions(plan)
}

/// Replaces each block by our node, splits it into simpler blocks, or leaves it for DataFusion to run.
fn plan_blocks(plan: LogicalPlan, planner: &mut Planner) -> Result<LogicalPlan> {
    let plan = planner.visit(plan, Position::default())?;
    planner.settle_shared_inputs(plan)
}

/// Makes the arithmetic and the sums that are left to DataFusion fail on overflow, as ours do. It also removes what only
/// the planner needs, which is the notes on sliced arrays and the [fences](crate::logical::fence).
fn finish_for_datafusion(plan: LogicalPlan, _: &mut Planner) -> Result<LogicalPlan> {
    let finish = &mut |expr, schema: &_| without_note(expr)?.transform_data(|expr| with_exact_operations(expr, schema));
    let finished = plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::Limit(Limit { skip: None, fetch: None, input }) => {
            Ok(Transformed::yes(Arc::unwrap_or_clone(input)))
        }
        other => rewrite_expressions(other, finish),
    });
    Ok(finished?.data)
}
